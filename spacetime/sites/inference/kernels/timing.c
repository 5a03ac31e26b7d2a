/* What each rate of a source would cost in each step, and the cheapest sequence. Level 0 is off. */

/* Errors last for some steps and have long tails. A step that is taken on its own therefore counts
   half, with Student's tails of two degrees of freedom. The evidence then judges what that proposes. */
INLINE float student(float square, float variance)
{
  const float tail = 1 + square / (2 * variance);
  return tail * tail * tail * variance;
}

/* `costs` is (steps, levels). `known` and `unit` are the values and the plume edge: of the other
   sources, and of this one at a unit rate. `of_signal` and `of_edge` are the errors' squared shares. */
void step_costs(int64_t steps, int64_t sensors, const double *table, const double *known, const double *unit,
                double of_signal, double of_edge, double spike_cost, int64_t levels, const double *rates,
                float *costs)
{
  enum { BASE, BASE_EDGE, OWN, OWN_EDGE, LEAST, GROWTH, QUIET, SEEN, TOP, PEAK, USED, COST, ROWS_OF_WORK };
  const int64_t count = steps * sensors;
  float *work = malloc(ROWS_OF_WORK * count * sizeof(float));
#define WORK(row) work[(row) * count + i]
  EACH_READING {
    const double scale = 1 / READ(WIDTH), clean = READ(CLEAN_AIR) * scale, offset = READ(OFFSET) * scale;
    WORK(BASE) = known[i] * scale, WORK(BASE_EDGE) = known[count + i] * scale;
    WORK(OWN) = unit[i] * scale, WORK(OWN_EDGE) = unit[count + i] * scale;
    WORK(LEAST) = clean * clean + offset * offset / 4;
    WORK(GROWTH) = READ(UNSTEADINESS) * READ(UNSTEADINESS);
    WORK(QUIET) = READ(EXCESS) * scale < CLEAN * clean ? CLEAN * clean : -1;
    WORK(SEEN) = READ(TRANSFORMED), WORK(TOP) = READ(CEILING), WORK(PEAK) = READ(IS_PEAK), WORK(USED) = READ(EXISTS);
  }
  const float signal_share = of_signal, edge_share = of_edge, spike = spike_cost;
  for (int64_t level = 0; level < levels; level++) {
    const float rate = rates[level];
    EACH_READING {
      const float value = WORK(BASE) + rate * WORK(OWN), outer = WORK(BASE_EDGE) + rate * WORK(OWN_EDGE);
      const float square = value * value, least = WORK(LEAST), seen = WORK(SEEN), top = WORK(TOP);
      const float modelled = single_logarithm(value + sqrtf(1 + square));
      const float edge = single_logarithm(outer + sqrtf(1 + outer * outer)) - modelled;
      const float variance = (least + signal_share * WORK(GROWTH) * square) / (1 + square)
                             + edge_share * WORK(GROWTH) * edge * edge;
      const float left = RESIDUAL(seen, top, modelled), odds = ODDS_OF_A_MISS(edge);
      const float usual = student(left * left, variance), missed = student(left * left, least) * odds * odds;
      const float cost = single_logarithm((value < WORK(QUIET)) & (missed < usual) ? missed : usual) * WORK(USED) / 4;
      const float as_peak = left > (float)SPIKE ? spike : 2 * cost + 1;
      WORK(COST) = WORK(PEAK) > 0 ? as_peak : cost;
    }
    for (int64_t t = 0, i = 0; t < steps; t++) {
      float total = 0;
      for (; i < (t + 1) * sensors; i++) total += WORK(COST);
      costs[t * levels + level] = total;
    }
  }
  free(work);
}

/* `costs` is (steps, levels). `before` and `after` are the levels around these steps, or -1 where
   the record begins or ends. `origins` is (steps, levels) of work. Returns the path's cost. */
double cheapest_path(int64_t steps, int64_t levels, const float *costs, double switching,
                     double changing, int64_t before, int64_t after, int32_t *origins, int64_t *path)
{
  double totals[levels];
  for (int l = 0; l < levels; l++) totals[l] = before < 0 || l == before ? 0 : 1e30;
  for (int64_t t = 0; t < steps; t++) {
    int best = 1;
    for (int l = 2; l < levels; l++) if (totals[l] < totals[best]) best = l;
    const double off = totals[0], on = totals[best];
    for (int l = 0; l < levels; l++) {
      const double from_on = on + (l ? changing : switching), from_off = off + switching;
      int origin = l;
      if (from_on < totals[l]) totals[l] = from_on, origin = best;
      if (from_off < totals[l]) totals[l] = from_off, origin = 0;
      origins[t * levels + l] = origin;
      totals[l] += costs[t * levels + l];
    }
  }
  int last = 0;
  for (int l = 0; l < levels; l++) {
    if (after >= 0 && l != after) totals[l] += l && after ? changing : switching;
    if (totals[l] < totals[last]) last = l;
  }
  const double total = totals[last];
  for (int64_t t = steps - 1; t >= 0; t--) path[t] = last, last = origins[t * levels + last];
  return total;
}
