/* The shapes of the errors, and the likelihood of their innovations. See docs/model.md. */

#define PATCH 10 /* steps of one sensor that share the scale of their errors */
#define FREEDOM 20.0 /* of the tails of that scale */

/* The rows of `shapes`. First come the variances of the parts that last for a step, then the
   deviations of those that last longer, each for a size of 1. */
enum { DERIVATIVE, MISSED, SCATTER, PLUME_EDGE, TIMING, SENSOR_NOISE, SENSOR_OFFSET, SENSOR_DRIFT, WANDERING };
#define SHAPE(row) shapes[(row) * count + i]
/* The rows of `patches`: the readings in each, and what each counts for. */
enum { READINGS, WORTH };

/* `out` gets the residuals, and the derivatives by which those fall as the values rise. */
void compare(int64_t count, const double *table, const double *values, double *restrict out)
{
  EACH_READING {
    const double width = READ(WIDTH), ceiling = READ(CEILING), read = READ(TRANSFORMED);
    const double modelled = area_sine(values[i] / width);
    const double derivative = 1 / sqrt(values[i] * values[i] + width * width);
    out[i] = RESIDUAL(read, ceiling, modelled);
    out[count + i] = ceiling == INFINITY || modelled > ceiling ? derivative : 0;
  }
}

/* `further` is a signal whose errors do not last. With `from_rest`, the first step rose from 0. */
void find_shapes(int64_t steps, int64_t sensors, const double *table, const double *values,
                 const double *plume_edge, const double *further, const double *exists,
                 int64_t from_rest, int64_t is_skewed, double *restrict shapes, double *restrict patches)
{
  const int64_t count = steps * sensors, cells = (steps + PATCH - 1) / PATCH * sensors;
  double *changes = calloc(count + sensors, sizeof(double));
#define WHOLE(i) (values[i] + further[i] + table[GIVEN * count + (i)])
  for (int64_t i = 0; from_rest && i < sensors; i++) changes[i] = values[i] + further[i];
  for (int64_t i = sensors; i < count; i++) changes[i] = WHOLE(i) - WHOLE(i - sensors);
  const double may_miss = is_skewed;
  EACH_READING {
    const double width = READ(WIDTH), value = values[i] + further[i], whole = WHOLE(i);
    const double square = 1 / (value * value + width * width), derivative = sqrt(square);
    const double edge = area_sine((plume_edge[i] + further[i]) / width) - area_sine(value / width);
    const double timing = (changes[i] * changes[i] + changes[i + sensors] * changes[i + sensors]) * square / 2;
    const double relative = READ(RELATIVE) * (whole + READ(BACKGROUND));
    const double growth = exists[i] * READ(UNSTEADINESS) * READ(UNSTEADINESS), clean = READ(CLEAN_AIR);
    const double known = 1 - further[i] / (fabs(plume_edge[i]) + fabs(READ(GIVEN)) + further[i] + 1e-300);
    const double highest = value > READ(EXCESS) ? value : READ(EXCESS);
    const double missed = may_miss * exists[i] / (ODDS_OF_A_MISS(edge) * clean * derivative);
    SHAPE(DERIVATIVE) = derivative;
    SHAPE(MISSED) = highest < CLEAN * clean ? missed : 0;
    SHAPE(SCATTER) = growth * whole * whole * square;
    SHAPE(PLUME_EDGE) = growth * edge * edge;
    SHAPE(TIMING) = exists[i] * (timing < SPIKE * SPIKE ? timing : SPIKE * SPIKE);
    SHAPE(SENSOR_NOISE) = exists[i] * (READ(NOISE) * READ(NOISE) + relative * relative) * square;
    SHAPE(SENSOR_OFFSET) = READ(OFFSET) * derivative;
    SHAPE(SENSOR_DRIFT) = READ(DRIFT) * derivative;
    SHAPE(WANDERING) = sqrt(growth * (whole * whole * square + edge * edge)) * known;
  }
  free(changes);

  for (int64_t cell = 0; cell < cells; cell++) {
    const int64_t first = cell / sensors * PATCH * sensors + cell % sensors;
    double readings = 0;
    for (int64_t i = first; i < count && i < first + PATCH * sensors; i += sensors) readings += exists[i];
    patches[READINGS * cells + cell] = readings, patches[WORTH * cells + cell] = 1;
  }
}

/* Fills `filter` for these sizes of the shapes from SCATTER on, of which `n` last. Returns minus the
   log-likelihood of residuals that are 0. */
double resize(int64_t steps, int64_t sensors, int64_t n, const double *shapes, const double *patches,
              const double *sizes, const double *memories, double *filter)
{
  const int64_t count = steps * sensors, cells = (steps + PATCH - 1) / PATCH * sensors;
  double *white = malloc(2 * count * sizeof(double)), *inverses = white + count, cost = 0;
  const double *size = sizes - SCATTER, noise = size[SENSOR_NOISE];
#define VARIANCE(row) size[row] * size[row] * SHAPE(row)
  EACH_READING white[i] = VARIANCE(SCATTER) + VARIANCE(PLUME_EDGE) + VARIANCE(TIMING) + VARIANCE(SENSOR_NOISE);
  find_gains(steps, sensors, n, shapes + SENSOR_OFFSET * count, size + SENSOR_OFFSET, memories, white,
             filter, inverses);
  /* A plume that might have strayed to a sensor mostly has not, so clean air stays likely. */
  EACH_READING {
    const double missed = SHAPE(MISSED) / noise, density = inverses[i] > missed ? inverses[i] : missed;
    const double own = logarithm(2 * M_PI) / 2 - logarithm(density);
    inverses[i] = white[i] == 0 ? 0 : own;
  }
  for (int64_t s = 0; s < sensors; s++) {
    double own = 0;
    for (int64_t t = 0; t < steps; t++) own += patches[WORTH * cells + t / PATCH * sensors + s] * inverses[t * sensors + s];
    cost += own;
  }
  free(white);
  return cost;
}

/* What innovations add to that cost. In each patch it is Gaussian up to their expected size, and has
   Student's tails beyond. `weights` get the roots of the precisions that this implies. */
double weigh(int64_t steps, int64_t sensors, const double *patches, const double *innovations,
             double *weights)
{
  const int64_t count = steps * sensors, cells = (steps + PATCH - 1) / PATCH * sensors;
  double cost = 0;
  for (int64_t start = 0, cell = 0; start < count; start += PATCH * sensors) {
    const int64_t stop = start + PATCH * sensors < count ? start + PATCH * sensors : count;
    for (int64_t first = start; first < start + sensors; first++, cell++) {
      const double freedom = FREEDOM + patches[READINGS * cells + cell], worth = patches[WORTH * cells + cell];
      double squares = 0, weight = worth;
      for (int64_t i = first; i < stop; i += sensors) squares += innovations[i] * innovations[i];
      const double beyond = squares - patches[READINGS * cells + cell];
      if (beyond > 0) squares = patches[READINGS * cells + cell] + freedom * logarithm(1 + beyond / freedom);
      if (beyond > 0) weight /= 1 + beyond / freedom;
      cost += worth * squares / 2, weight = sqrt(weight);
      for (int64_t i = first; i < stop; i += sensors) weights[i] = weight;
    }
  }
  return cost;
}

/* Row 0 of `system` gets the residuals, and the others their derivatives, all whitened and weighed.
   A derivative is a sum of terms, which are in the order of their rows of `system`. Each has that row;
   a source, and the row of its response; and the pattern that multiplies it. Returns as `weigh` does. */
double linearise(int64_t steps, int64_t sensors, int64_t n, const double *filter, const double *memories,
                 const double *patches, const double *compared, int64_t many, const int64_t *terms,
                 const double *patterns, const double *spreads, int64_t rows, double *restrict system,
                 double *restrict weights, const double *const *responses)
{
  const int64_t count = steps * sensors;
  memcpy(system, compared, count * sizeof(double));
  for (const int64_t *term = terms; term < terms + 4 * many; term += 4) {
    const double *from = responses[term[1]] + term[2] * count, *pattern = patterns + term[3] * count;
    const double *derivatives = compared + count, spread = spreads[term[0] - 1];
    double *to = system + term[0] * count;
    if (term > terms && term[0] == term[-4]) { EACH_READING to[i] += spread * derivatives[i] * pattern[i] * from[i]; }
    else { EACH_READING to[i] = spread * derivatives[i] * pattern[i] * from[i]; }
  }
  whiten(steps, sensors, n, filter, memories, rows, system, NULL);
  const double cost = weigh(steps, sensors, patches, system, weights);
  for (double *row = system; row < system + rows * count; row += count) { EACH_READING row[i] *= weights[i]; }
  return cost;
}
