/* The passes of a minimal residual iteration that stores no vector of its own.
 *
 * The residual and the step live in the preconditioner's columns, in single precision.
 */

INLINE double sum_of(vec values)
{
  double sum = 0;
  for (int t = 0; t < LANES; t++) sum += values[t];
  return sum;
}

#if REAL_BYTES == 8
/* columns = scale * (b - A x), in the free rows. Returns the squared norm of b - A x.
 * A block of the columns holds two of ours. Without x, that is zero. */
double residual(const Operator *op, const Ring *ring, const Level *x, const Level *ghosts,
                const Level *b, double scale, float (*columns)[FIELDS][2][LANES])
{
  const Layout *layout = op->layout;
  const ptrdiff_t blocks = layout->blocks, levels = layout->levels;
  Block rows[blocks];
  vec squares = {0};
  memset(rows, 0, sizeof rows);
  if (x) load_ghosts(layout, ring, ghosts, 0);
  for (ptrdiff_t i = 0, next = 0; i < layout->owned; i++, columns += (blocks + 1) / 2) {
    prefetch(b + (i + 1) * levels, levels * sizeof *b);
    if (x) next_rows(op, ring, x, i, &next, 0);
    load_column(layout, b + i * levels, rows);
    if (x) EACH_VECTOR(k, f) rows[k][f] -= op->column[k][f];
    zero_constrained(layout, i, rows);
    EACH_VECTOR(k, f) {
      squares += rows[k][f] * rows[k][f];
      for (int t = 0; t < LANES; t++) columns[k / 2][f][k % 2][t] = scale * rows[k][f][t];
    }
  }
  return sum_of(squares);
}
#endif

/* sums = (r . A s, A s . A s) */
void step_products(const Operator *op, const Block *r, const Block *s, double *sums)
{
  const ptrdiff_t blocks = op->layout->blocks;
  for (ptrdiff_t i = 0; i < op->layout->owned; i++) {
    vec mixed = {0}, squares = {0};
    prefetch(r + (i + 2) * blocks, blocks * sizeof *r);
    apply_rows(op, i, s, IN_ORDER, op->column);
    EACH_VECTOR(b, f) {
      mixed += r[i * blocks + b][f] * op->column[b][f];
      squares += op->column[b][f] * op->column[b][f];
    }
    sums[0] += sum_of(mixed);
    sums[1] += sum_of(squares);
  }
}

/* x += length * s */
void advance(const Layout *layout, double length, const Block *s, Level *x)
{
  const ptrdiff_t levels = layout->levels;
  Level step[levels];
  for (ptrdiff_t i = 0; i < layout->owned; i++, x += levels) {
    prefetch(x + 2 * levels, levels * sizeof *x);
    store_column(layout, 0, s + i * layout->blocks, NULL, step);
    double *restrict to = (double *)x;
    for (ptrdiff_t k = 0; k < levels * FIELDS; k++) to[k] += length * ((double *)step)[k];
  }
}
