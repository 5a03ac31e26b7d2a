/* Between PETSc's order, [vertex][level][field], and the kernels' columns, [vertex][field][level].
 *
 * A column's time axis is padded to `blocks` whole vectors. Padding and constrained unknowns
 * hold zero in every array of columns, which is what removes them from the operator.
 */

typedef struct {
  int64_t owned, levels, blocks;
  const real *free_vertices; /* [owned][FIELDS], 1 or 0 */
  const vec *free_levels;    /* [FIELDS][blocks], 1 or 0, and 0 in the padding */
  int64_t fixed_count;
  const int32_t *fixed;      /* level * FIELDS + field, of the unknowns fixed at every vertex */
} Layout;

INLINE ptrdiff_t column_size(const Layout *layout) { return FIELDS * layout->blocks; }

INLINE void zero_constrained(const Layout *layout, ptrdiff_t vertex, vec *column)
{
  const ptrdiff_t blocks = layout->blocks;
  UNROLLED for (int f = 0; f < FIELDS; f++) {
    const real is_free = layout->free_vertices[vertex * FIELDS + f];
    for (ptrdiff_t b = f * blocks; b < (f + 1) * blocks; b++)
      column[b] *= is_free * layout->free_levels[b];
  }
}

/* Constrained unknowns are copied from `input`: their rows are rows of the identity. */
INLINE void store_column(const Layout *layout, ptrdiff_t vertex, const vec *column,
                         const double *input, double *output)
{
  const ptrdiff_t levels = layout->levels, padded = layout->blocks * LANES;
  const real *restrict from = (const real *)column;
  double *restrict to = output + vertex * levels * FIELDS;
  for (ptrdiff_t t = 0; t < levels; t++)
    UNROLLED for (int f = 0; f < FIELDS; f++) to[t * FIELDS + f] = from[f * padded + t];
  if (!input) return;
  input += vertex * levels * FIELDS;
  for (ptrdiff_t k = 0; k < layout->fixed_count; k++) to[layout->fixed[k]] = input[layout->fixed[k]];
  for (int f = 0; f < FIELDS; f++)
    if (!layout->free_vertices[vertex * FIELDS + f])
      for (ptrdiff_t t = 0; t < levels; t++) to[t * FIELDS + f] = input[t * FIELDS + f];
}

void load(const Layout *layout, const double *values, vec *columns, int64_t keep_constrained)
{
  const ptrdiff_t levels = layout->levels, padded = layout->blocks * LANES;
  for (ptrdiff_t i = 0; i < layout->owned; i++) {
    const double *restrict from = values + i * levels * FIELDS;
    vec *column = columns + i * column_size(layout);
    real *to = (real *)column;
#pragma GCC ivdep
    for (ptrdiff_t t = 0; t < levels; t++)
      UNROLLED for (int f = 0; f < FIELDS; f++) to[f * padded + t] = from[t * FIELDS + f];
    if (!keep_constrained) zero_constrained(layout, i, column);
  }
}

void store(const Layout *layout, const vec *columns, const double *input, double *output)
{
  for (ptrdiff_t i = 0; i < layout->owned; i++)
    store_column(layout, i, columns + i * column_size(layout), input, output);
}
