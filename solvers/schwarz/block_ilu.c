/* ILU(k) in point blocks on one space-time subdomain, straight from the system's factors.
 *
 * A node is a vertex at a level, numbered level by level. The factors are `real`, but a solve's
 * sums are in double precision, so that it is exactly linear.
 *
 * A generated header gives term[], each with its row, column and matrix. The sensors' is number TERMS.
 */

#if defined(__SSE__)
#include <xmmintrin.h>
#endif

#if FIELDS > 4
#error "a block's column must fit four lanes"
#endif

typedef double Sums __attribute__((vector_size(32)));
typedef real Stored __attribute__((vector_size(4 * sizeof(real))));
typedef real Block[FIELDS][FIELDS]; /* by column. Reading one runs a little beyond its end */

#define EACH_FIELD(f) UNROLLED for (int f = 0; f < FIELDS; f++)

typedef struct {
  int64_t vertices, levels;
  const int32_t *starts, *neighbours;
} Graph;

/* Sorted rows. Each of the upper one starts with its diagonal, whose block is inverted. */
typedef struct {
  int64_t nodes;
  int64_t *lower_starts, *upper_starts;
  int32_t *lower, *upper;
} Pattern;

typedef struct {
  int64_t matrices;
  const double *values; /* by entry of the graph and matrix */
  const double *bands;  /* by level, band and term */
  const int32_t *sensor_of_entry; /* -1 for none */
  const double *sensor_series;    /* by that number and level */
  const uint8_t (*is_free)[FIELDS], (*is_read)[FIELDS]; /* by node: its row, and its column */
} Factors;

/* One level's blocks, which other subdomains may share. */
typedef struct {
  Block *lower, *upper;
} Level;

/* The same, but numbered as in the whole pattern. */
INLINE Level numbered(const Pattern *pattern, const Level *levels, int64_t level, int64_t vertices)
{
  return (Level){levels[level].lower - pattern->lower_starts[level * vertices],
                 levels[level].upper - pattern->upper_starts[level * vertices]};
}

#define EACH_ENTRY(graph, node, band, e, other)                                                    \
  for (int64_t band = 0, level = (node) / (graph)->vertices, vertex = (node) % (graph)->vertices;  \
       band < 3; band++)                                                                           \
    if (level + band >= 1 && level + band <= (graph)->levels)                                      \
      for (int64_t e = (graph)->starts[vertex], other;                                             \
           e < (graph)->starts[vertex + 1] &&                                                      \
           (other = (level + band - 1) * (graph)->vertices + (graph)->neighbours[e], 1); e++)

/* Fills in the pattern, or returns 0 if either half needs more than `room` entries.
 * `next` and `depth` have a place for each node and one more; `depths` one for each upper entry. */
int find_pattern(const Graph *graph, int64_t fill, const Pattern *pattern, int64_t room,
                 int32_t *next, int32_t *depth, uint8_t *depths)
{
  const int32_t end = pattern->nodes; /* the head of the row's sorted list, and its end */
  int64_t lower = 0, upper = 0;
  for (int32_t i = 0; i < end; i++) {
    int32_t last = end;
    EACH_ENTRY(graph, i, band, e, j) last = next[last] = j, depth[j] = 0;
    next[last] = end;
    for (int32_t k = next[end]; fill && k < i; k = next[k]) {
      int32_t before = k;
      for (int64_t e = pattern->upper_starts[k] + 1; e < pattern->upper_starts[k + 1]; e++) {
        const int32_t j = pattern->upper[e], reached = depth[k] + depths[e] + 1;
        if (reached > fill) continue;
        while (next[before] < j) before = next[before];
        if (next[before] != j) next[j] = next[before], next[before] = j, depth[j] = reached;
        else if (reached < depth[j]) depth[j] = reached;
      }
    }
    for (int32_t j = next[end]; j < end; j = next[j]) {
      if (lower == room || upper == room) return 0;
      if (j < i) pattern->lower[lower++] = j;
      else depths[upper] = depth[j], pattern->upper[upper++] = j;
    }
    pattern->lower_starts[i + 1] = lower, pattern->upper_starts[i + 1] = upper;
  }
  return 1;
}

INLINE void add_column(Sums *sum, const real *column, double factor)
{
  Stored stored;
  memcpy(&stored, column, sizeof stored);
  *sum += factor * __builtin_convertvector(stored, Sums);
}

INLINE void store_block(const Stored *columns, Block block)
{
  EACH_FIELD(c) EACH_FIELD(r) block[c][r] = columns[c][r];
}

/* Gauss-Jordan by columns, with pivoting. */
static void invert(const Stored *given, Block block)
{
  Sums columns[FIELDS], inverse[FIELDS] = {{0}}, spare;
  EACH_FIELD(c) inverse[c][c] = 1, columns[c] = __builtin_convertvector(given[c], Sums);
  for (int p = 0; p < FIELDS; p++) {
    int best = p;
    for (int c = p + 1; c < FIELDS; c++)
      if (__builtin_fabs(columns[c][p]) > __builtin_fabs(columns[best][p])) best = c;
    spare = columns[best], columns[best] = columns[p], columns[p] = spare;
    spare = inverse[best], inverse[best] = inverse[p], inverse[p] = spare;
    const double scale = 1 / columns[p][p];
    columns[p] *= scale, inverse[p] *= scale;
    for (int c = 0; c < FIELDS; c++) {
      const double factor = c == p ? 0 : columns[c][p];
      columns[c] -= factor * columns[p], inverse[c] -= factor * inverse[p];
    }
  }
  EACH_FIELD(c) EACH_FIELD(r) block[c][r] = inverse[c][r];
}

/* Constrained unknowns get the identity's rows. */
INLINE void assemble_row(const Graph *graph, const Factors *factors, int64_t i, const int32_t *slot,
                         Stored (*row)[FIELDS])
{
  Sums is_free = {0};
  EACH_FIELD(r) is_free[r] = factors->is_free[i][r];
  EACH_ENTRY(graph, i, band, e, j) {
    const double *in_time = factors->bands + (level * 3 + band) * (TERMS + 1);
    const int64_t sensor = factors->sensor_of_entry[e];
    Sums block[FIELDS] = {{0}};
    UNROLLED for (int k = 0; k <= TERMS; k++) {
      const double in_space = k < TERMS    ? factors->values[e * factors->matrices + term[k][2]]
                              : sensor < 0 ? 0
                                           : factors->sensor_series[sensor * graph->levels + level];
      const int r = term[k][0];
      block[term[k][1]] += in_time[k] * in_space * (Sums){r == 0, r == 1, r == 2, r == 3};
    }
    EACH_FIELD(c)
      row[slot[j]][c] = __builtin_convertvector(block[c] * is_free * (double)factors->is_read[j][c], Stored);
  }
  EACH_FIELD(f) row[slot[i]][f][f] += !factors->is_free[i][f];
}

/* One level, after the one before it. `slot` has a zero for each node, and `row` room for the
 * longest row and one block more. */
void factorise(const Graph *graph, const Factors *factors, const Pattern *pattern,
               const Level *levels, int64_t level, int32_t *slot, Stored (*row)[FIELDS])
{
#if defined(__SSE__)
  /* Far from the sensors their coupling underflows, and denormal numbers are very slow. */
  const unsigned int mode = _mm_getcsr();
  _mm_setcsr(mode | 0x8040);
#endif
  const int64_t begin = level * graph->vertices;
  const Level own = numbered(pattern, levels, level, graph->vertices);
  const Level earlier = numbered(pattern, levels, level - !!level, graph->vertices);
  for (int64_t i = begin; i < begin + graph->vertices; i++) {
    const int64_t first = pattern->lower_starts[i], below = pattern->lower_starts[i + 1] - first;
    const int64_t diagonal = pattern->upper_starts[i], above = pattern->upper_starts[i + 1] - diagonal;
    for (int64_t k = 0; k < below; k++) slot[pattern->lower[first + k]] = 1 + k;
    for (int64_t k = 0; k < above; k++) slot[pattern->upper[diagonal + k]] = 1 + below + k;
    memset(row, 0, (1 + below + above) * sizeof *row);
    assemble_row(graph, factors, i, slot, row);

    for (int64_t k = 0; k < below; k++) {
      const int32_t j = pattern->lower[first + k];
      const int64_t start = pattern->upper_starts[j], count = pattern->upper_starts[j + 1] - start;
      const Block *upper = (j < begin ? earlier : own).upper + start;
      Stored multiplier[FIELDS] = {{0}};
      EACH_FIELD(c) EACH_FIELD(m) multiplier[c] += upper[0][c][m] * row[1 + k][m];
      store_block(multiplier, own.lower[first + k]);
      /* Listing the entries that the row has spares a branch that cannot be predicted. */
      int32_t entries[count], targets[count], hits = 0;
      for (int32_t e = 1; e < count; e++) {
        entries[hits] = e, targets[hits] = slot[pattern->upper[start + e]];
        hits += targets[hits] != 0;
      }
      for (int32_t h = 0; h < hits; h++)
        EACH_FIELD(c) {
          Stored sum = row[targets[h]][c];
          EACH_FIELD(m) sum -= upper[entries[h]][c][m] * multiplier[m];
          row[targets[h]][c] = sum;
        }
    }
    invert(row[1 + below], own.upper[diagonal]);
    for (int64_t k = 1; k < above; k++) store_block(row[1 + below + k], own.upper[diagonal + k]);
    for (int64_t k = 0; k < below; k++) slot[pattern->lower[first + k]] = 0;
    for (int64_t k = 0; k < above; k++) slot[pattern->upper[diagonal + k]] = 0;
  }
#if defined(__SSE__)
  _mm_setcsr(mode);
#endif
}

#define FETCHED_AHEAD 40 /* blocks */

/* In place. */
void solve(const Pattern *pattern, const Level *levels, int64_t vertices, double (*x)[FIELDS])
{
  const int64_t count = pattern->nodes / vertices;
  for (int64_t level = 0; level < count; level++) {
    const Block *lower = numbered(pattern, levels, level, vertices).lower;
    for (int64_t i = level * vertices; i < (level + 1) * vertices; i++) {
      Sums sums[FIELDS] = {{0}};
      for (int64_t e = pattern->lower_starts[i]; e < pattern->lower_starts[i + 1]; e++) {
        __builtin_prefetch(lower + e + FETCHED_AHEAD);
        EACH_FIELD(c) add_column(sums + c, lower[e][c], x[pattern->lower[e]][c]);
      }
      EACH_FIELD(c) if (c) sums[0] += sums[c];
      EACH_FIELD(r) x[i][r] -= sums[0][r];
    }
  }
  for (int64_t level = count - 1; level >= 0; level--) {
    const Block *upper = numbered(pattern, levels, level, vertices).upper;
    for (int64_t i = (level + 1) * vertices - 1; i >= level * vertices; i--) {
      Sums sums[FIELDS] = {{0}}, solved = {0};
      const int64_t diagonal = pattern->upper_starts[i];
      for (int64_t e = pattern->upper_starts[i + 1] - 1; e > diagonal; e--) {
        __builtin_prefetch(upper + e - FETCHED_AHEAD);
        EACH_FIELD(c) add_column(sums + c, upper[e][c], x[pattern->upper[e]][c]);
      }
      EACH_FIELD(c) if (c) sums[0] += sums[c];
      EACH_FIELD(c) add_column(&solved, upper[diagonal][c], x[i][c] - sums[0][c]);
      EACH_FIELD(r) x[i][r] = solved[r];
    }
  }
}

INLINE void subtract_transposed(const Block block, const double *from, double *into)
{
  EACH_FIELD(c) EACH_FIELD(r) into[c] -= block[c][r] * from[r];
}

/* The rows of the factors are the columns of their transposes. */
void solve_transposed(const Pattern *pattern, const Level *levels, int64_t vertices,
                      double (*x)[FIELDS])
{
  for (int64_t i = 0; i < pattern->nodes; i++) {
    const Block *upper = numbered(pattern, levels, i / vertices, vertices).upper;
    const int64_t diagonal = pattern->upper_starts[i];
    double negated[FIELDS] = {0};
    subtract_transposed(upper[diagonal], x[i], negated);
    EACH_FIELD(r) x[i][r] = -negated[r];
    for (int64_t e = diagonal + 1; e < pattern->upper_starts[i + 1]; e++)
      subtract_transposed(upper[e], x[i], x[pattern->upper[e]]);
  }
  for (int64_t i = pattern->nodes - 1; i >= 0; i--) {
    const Block *lower = numbered(pattern, levels, i / vertices, vertices).lower;
    for (int64_t e = pattern->lower_starts[i]; e < pattern->lower_starts[i + 1]; e++)
      subtract_transposed(lower[e], x[i], x[pattern->lower[e]]);
  }
}

/* Where a subdomain's nodes are in a vector that is ordered by vertex, and then by level. */
typedef struct {
  int64_t vertices, levels;
  const int64_t *firsts;  /* by vertex: the node of its first level */
  const uint8_t *is_core; /* by node */
} Places;

#define EACH_PLACE(places, node, place)                                                            \
  for (int64_t vertex = 0; vertex < (places)->vertices; vertex++)                                  \
    for (int64_t node = vertex, place = (places)->firsts[vertex];                                  \
         node < (places)->vertices * (places)->levels; node += (places)->vertices, place++)

void gather(const Places *places, int64_t with_overlap, const double (*whole)[FIELDS],
            double (*part)[FIELDS])
{
  EACH_PLACE(places, node, place)
    EACH_FIELD(f) part[node][f] = with_overlap || places->is_core[node] ? whole[place][f] : 0;
}

void add_to_whole(const Places *places, int64_t with_overlap, const double (*part)[FIELDS],
                  double (*whole)[FIELDS])
{
  EACH_PLACE(places, node, place)
    if (with_overlap || places->is_core[node]) EACH_FIELD(f) whole[place][f] += part[node][f];
}
