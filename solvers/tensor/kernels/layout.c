/* Between PETSc's order, [vertex][level][field], and the kernels' columns, [vertex][block][field].
 *
 * A block is as many levels as fill a vector. Padding and constrained unknowns hold zero in every
 * array of columns, which is what removes them from the operator. The number of levels is no
 * constant, so that one compilation serves them all.
 */

typedef vec Block[FIELDS];
typedef double Level[FIELDS];

typedef struct {
  int64_t owned, levels, blocks;
  const real (*free_vertices)[FIELDS]; /* 1 or 0 */
  const Block *free_levels;            /* 1 or 0, and 0 in the padding */
  int64_t fixed_count;
  const int32_t (*fixed)[2]; /* the level and field of each unknown that is fixed everywhere */
  const vec *freedom; /* by vertex and block, for BOUNDED_FIELD; 0 in the active set. NULL if there are none */
} Layout;

#define HAS_ACTIVE_SET (BOUNDED_FIELD >= 0)
#define BOUNDED (HAS_ACTIVE_SET ? BOUNDED_FIELD : 0)

#define EACH_FIELD(f) UNROLLED for (int f = 0; f < FIELDS; f++)
#define EACH_VECTOR(b, f) for (ptrdiff_t b = 0; b < blocks; b++) EACH_FIELD(f)

INLINE void zero_active(const Layout *layout, ptrdiff_t vertex, Block *column)
{
  const ptrdiff_t blocks = layout->blocks;
  if (HAS_ACTIVE_SET && layout->freedom)
    for (ptrdiff_t b = 0; b < blocks; b++)
      column[b][BOUNDED] = kept_where_positive(column[b][BOUNDED], layout->freedom[vertex * blocks + b]);
}

INLINE void zero_constrained(const Layout *layout, ptrdiff_t vertex, Block *restrict column)
{
  const ptrdiff_t blocks = layout->blocks;
  const real *is_free = layout->free_vertices[vertex];
  EACH_VECTOR(b, f) column[b][f] *= is_free[f] * layout->free_levels[b][f];
  zero_active(layout, vertex, column);
}

INLINE void load_column(const Layout *layout, const Level *restrict from, Block *column)
{
  real(*restrict to)[FIELDS][LANES] = (real(*)[FIELDS][LANES])column;
  const ptrdiff_t whole = layout->levels / LANES, rest = layout->levels % LANES;
  for (ptrdiff_t b = 0; b < whole; b++, from += LANES)
    for (int t = 0; t < LANES; t++) EACH_FIELD(f) to[b][f][t] = from[t][f];
  for (int t = 0; t < rest; t++) EACH_FIELD(f) to[whole][f][t] = from[t][f];
}

/* Constrained unknowns are copied from `input`, if given: their rows are the identity's. */
INLINE void store_column(const Layout *layout, ptrdiff_t vertex, const Block *column,
                         const Level *input, Level *output)
{
  const real(*restrict from)[FIELDS][LANES] = (const real(*)[FIELDS][LANES])column;
  const ptrdiff_t levels = layout->levels, whole = levels / LANES, rest = levels % LANES;
  Level *restrict to = output + vertex * levels;
  for (ptrdiff_t b = 0; b < whole; b++)
    for (int t = 0; t < LANES; t++) EACH_FIELD(f) to[b * LANES + t][f] = from[b][f][t];
  for (int t = 0; t < rest; t++) EACH_FIELD(f) to[whole * LANES + t][f] = from[whole][f][t];
  if (!input) return;
  input += vertex * levels;
  for (ptrdiff_t k = 0; k < layout->fixed_count; k++) {
    const int t = layout->fixed[k][0], f = layout->fixed[k][1];
    to[t][f] = input[t][f];
  }
  for (int f = 0; f < FIELDS; f++)
    if (!layout->free_vertices[vertex][f])
      for (ptrdiff_t t = 0; t < levels; t++) to[t][f] = input[t][f];
  for (ptrdiff_t t = 0; HAS_ACTIVE_SET && t < levels; t++)
    if (!((const real *)(layout->freedom + vertex * layout->blocks))[t]) to[t][BOUNDED] = input[t][BOUNDED];
}

INLINE void prefetch(const void *start, size_t bytes)
{
  for (size_t k = 0; k < bytes; k += CACHE_LINE) __builtin_prefetch((const char *)start + k, 0, 2);
}

INLINE void prefetch_fixed(const Layout *layout, const Level *column)
{
  for (ptrdiff_t k = 0; k < layout->fixed_count; k++) prefetch(column[layout->fixed[k][0]], 1);
}

void load(const Layout *layout, const Level *values, Block *columns)
{
  for (ptrdiff_t i = 0; i < layout->owned; i++) {
    load_column(layout, values + i * layout->levels, columns + i * layout->blocks);
    zero_constrained(layout, i, columns + i * layout->blocks);
  }
}

void store(const Layout *layout, const Block *columns, const Level *input, Level *output)
{
  for (ptrdiff_t i = 0; i < layout->owned; i++) {
    if (input) prefetch_fixed(layout, input + (i + 4) * layout->levels);
    store_column(layout, i, columns + i * layout->blocks, input, output);
  }
}
