/* Between PETSc's order, [vertex][level][field], and the kernels' columns, [vertex][field][level].
 *
 * Padding and constrained unknowns hold zero in every array of columns, which is what removes
 * them from the operator.
 */

typedef vec Column[FIELDS][BLOCKS];
typedef double Interleaved[LEVELS][FIELDS];

typedef struct {
  int64_t owned;
  const real (*free_vertices)[FIELDS]; /* 1 or 0 */
  const vec (*free_levels)[BLOCKS];    /* by field; 1 or 0, and 0 in the padding */
  int64_t fixed_count;
  const int32_t (*fixed)[2]; /* the level and field of each unknown that is fixed everywhere */
  const vec (*freedom)[BLOCKS]; /* by vertex, for PINNED_FIELD; 0 at a pin. NULL if there are no pins */
} Layout;

#define HAS_PINS (PINNED_FIELD >= 0)
#define PINNED (HAS_PINS ? PINNED_FIELD : 0)

#define EACH_VECTOR(f, b) for (int f = 0; f < FIELDS; f++) for (int b = 0; b < BLOCKS; b++)

INLINE void zero_pinned(const Layout *layout, ptrdiff_t vertex, Column column)
{
  if (HAS_PINS && layout->freedom)
    for (int b = 0; b < BLOCKS; b++)
      column[PINNED][b] = kept_where_positive(column[PINNED][b], layout->freedom[vertex][b]);
}

INLINE void zero_constrained(const Layout *layout, ptrdiff_t vertex, Column column)
{
  for (int f = 0; f < FIELDS; f++) {
    const real is_free = layout->free_vertices[vertex][f];
    for (int b = 0; b < BLOCKS; b++) column[f][b] *= is_free * layout->free_levels[f][b];
  }
  zero_pinned(layout, vertex, column);
}

INLINE void load_column(const double (*restrict from)[FIELDS], Column column)
{
  real(*restrict to)[PADDED] = (real(*)[PADDED])column;
  for (int t = 0; t < LEVELS; t++)
    UNROLLED for (int f = 0; f < FIELDS; f++) to[f][t] = from[t][f];
}

/* Constrained unknowns are copied from `input`, if given: their rows are the identity's. */
INLINE void store_column(const Layout *layout, ptrdiff_t vertex, const Column column,
                         const Interleaved *input, Interleaved *output)
{
  const real(*restrict from)[PADDED] = (const real(*)[PADDED])column;
  double(*restrict to)[FIELDS] = output[vertex];
  for (int t = 0; t < LEVELS; t++)
    UNROLLED for (int f = 0; f < FIELDS; f++) to[t][f] = from[f][t];
  if (!input) return;
  for (ptrdiff_t k = 0; k < layout->fixed_count; k++) {
    const int t = layout->fixed[k][0], f = layout->fixed[k][1];
    to[t][f] = input[vertex][t][f];
  }
  for (int f = 0; f < FIELDS; f++)
    if (!layout->free_vertices[vertex][f])
      for (int t = 0; t < LEVELS; t++) to[t][f] = input[vertex][t][f];
  for (int t = 0; HAS_PINS && t < LEVELS; t++)
    if (!((const real *)layout->freedom[vertex])[t]) to[t][PINNED] = input[vertex][t][PINNED];
}

void load(const Layout *layout, const Interleaved *values, Column *columns, int64_t keep_constrained)
{
  for (ptrdiff_t i = 0; i < layout->owned; i++) {
    load_column(values[i], columns[i]);
    if (!keep_constrained) zero_constrained(layout, i, columns[i]);
  }
}

void store(const Layout *layout, const Column *columns, const Interleaved *input, Interleaved *output)
{
  for (ptrdiff_t i = 0; i < layout->owned; i++) store_column(layout, i, columns[i], input, output);
}
