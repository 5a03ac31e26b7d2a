/* Footprints between the vertices: u(x) = sum of phi_i(x) (u_i + slope_i . (x - x_i) / 2).
   That is exact for quadratics, so a leak is not drawn to the vertices or away from them. */

#include <math.h>
#include <unistd.h>

#define LONGEST_WALK 40
#define FLOATS 8
typedef float floats __attribute__((vector_size(4 * FLOATS), aligned(4)));

typedef struct {
  int64_t corners;       /* of a cell */
  const double *points;  /* three coordinates, with zeros for axes that the mesh lacks */
  const int32_t *cells, *across;  /* across: the cell beyond the face opposite each corner, or -1 */
  const int32_t *starts, *columns;
  const double *gradients;  /* three for each entry: from values to the gradient at a vertex */
  const double *margins;  /* above zero where a leak may be */
  const int32_t *kept;
  int64_t widest;
} Region;

/* A source step's footprints: `count` readings from `first` on, in rows `stride` apart. */
typedef struct { const float *values; int64_t stride, first, count; } Block;

/* Rows of blocks that are in a file. A new one takes the line that was filled longest ago. */
typedef struct {
  int64_t file;
  const int64_t *offsets; /* by step */
  int64_t rows, lines, length;
  float *values;
  int32_t *line_of; /* by step and row */
  int64_t *owners;  /* by line: its step and row, or -1 */
  int64_t next;
} Cache;

/* The row stays valid for `spared` further calls. NULL if it cannot be read. */
static const float *cached(Cache *cache, const Block *block, int64_t step, int64_t row, int64_t spared)
{
  const int64_t key = step * cache->rows + row, size = block->count * sizeof(float);
  int64_t line = cache->line_of[key];
  if (cache->owners[line] != key || (line - cache->next + cache->lines) % cache->lines < spared) {
    line = cache->line_of[key] = cache->next;
    cache->next = (line + 1) % cache->lines;
    cache->owners[line] = key;
    if (pread(cache->file, cache->values + line * cache->length, size, cache->offsets[step] + row * size) != size)
      return NULL;
  }
  return cache->values + line * cache->length;
}

static double dot3(const double *a, const double *b) { return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]; }

static void hat_functions(const Region *region, int cell, const double *x, double phi[4], double slope[4][3])
{
  const int32_t *corners = region->cells + region->corners * cell;
  const double *origin = region->points + 3 * corners[0];
  double edges[3][3], offset[3];
  for (int a = 0; a < 3; a++) {
    offset[a] = x[a] - origin[a];
    /* An axis that the mesh lacks stands in for an edge. Nothing changes along it. */
    for (int k = 0; k < 3; k++)
      edges[k][a] = k + 1 < region->corners ? region->points[3 * corners[k + 1] + a] - origin[a] : k == a;
  }
  for (int k = 0; k < 3; k++) {
    const double *u = edges[(k + 1) % 3], *v = edges[(k + 2) % 3];
    double normal[3] = {u[1] * v[2] - u[2] * v[1], u[2] * v[0] - u[0] * v[2], u[0] * v[1] - u[1] * v[0]};
    for (int a = 0; a < 3; a++) slope[k + 1][a] = normal[a] / dot3(normal, edges[k]);
    if (k + 1 >= region->corners) memset(slope[k + 1], 0, sizeof slope[k + 1]);
    phi[k + 1] = dot3(slope[k + 1], offset);
  }
  phi[0] = 1 - phi[1] - phi[2] - phi[3];
  for (int a = 0; a < 3; a++) slope[0][a] = -slope[1][a] - slope[2][a] - slope[3][a];
}

/* Walks from `cell` to the one that holds x, or as near as the boundary allows. */
static int walk(const Region *region, int cell, const double *x, double phi[4], double slope[4][3])
{
  for (int steps = 0, last = -1;; steps++) {
    hat_functions(region, cell, x, phi, slope);
    int next = -1;
    double lowest = -1e-12;
    for (int k = 0; k < region->corners; k++) {
      int other = region->across[region->corners * cell + k];
      if (phi[k] < lowest && other >= 0 && other != last) lowest = phi[k], next = other;
    }
    if (next < 0 || steps == LONGEST_WALK) return cell;
    last = cell, cell = next;
  }
}

/* If the linear function `value` is below zero: how far x is from that, and which way it grows. */
static void note_violation(double value, const double *slope, double *violation)
{
  double size = sqrt(dot3(slope, slope));
  if (value >= -1e-9 * size || size == 0 || -value / size <= violation[0]) return;
  violation[0] = -value / size;
  for (int a = 0; a < 3; a++) violation[1 + a] = -slope[a] / size;
}

/* The rows that count at x, and for each its weight and that weight's gradient. */
static int stencil(const Region *region, int cell, const double *x, int32_t *rows, double (*weights)[4])
{
  double phi[4], slope[4][3];
  cell = walk(region, cell, x, phi, slope);
  int count = 0;
  for (int k = 0; k < region->corners; k++) {
    int vertex = region->cells[region->corners * cell + k];
    double half[3];
    for (int a = 0; a < 3; a++) half[a] = (x[a] - region->points[3 * vertex + a]) / 2;
    for (int m = region->starts[vertex]; m < region->starts[vertex + 1]; m++) {
      int row = region->kept[region->columns[m]], at = 0;
      if (row < 0) continue;
      while (at < count && rows[at] != row) at++;
      if (at == count) rows[count] = row, memset(weights[count++], 0, 4 * sizeof(double));
      const double *recovered = region->gradients + 3 * m;
      double share = (region->columns[m] == vertex) + dot3(recovered, half);
      weights[at][0] += phi[k] * share;
      for (int a = 0; a < 3; a++) weights[at][1 + a] += slope[k][a] * share + phi[k] * recovered[a] / 2;
    }
  }
  return count;
}

/* For each point, `widest` rows and weights. */
void weigh(const Region *region, int64_t count, const double *points, const int32_t *cells,
           int32_t *rows, float *weights)
{
  double found[region->widest][4];
  for (int64_t k = 0; k < count; k++) {
    int used = stencil(region, cells[k], points + 3 * k, rows + k * region->widest, found);
    for (int m = 0; m < used; m++) weights[k * region->widest + m] = found[m][0];
  }
}

/* For each point, how far it is from where a leak may be, and the gradient of that. */
void violation(const Region *region, int64_t count, const double *points, const int32_t *cells,
            double (*violations)[4])
{
  for (int64_t p = 0; p < count; p++) {
    double phi[4], slope[4][3], margin = 0, rise[3] = {0};
    int cell = walk(region, cells[p], points + 3 * p, phi, slope);
    for (int k = 0; k < region->corners; k++) {
      double own = region->margins[region->cells[region->corners * cell + k]];
      margin += phi[k] * own;
      for (int a = 0; a < 3; a++) rise[a] += slope[k][a] * own;
      if (region->across[region->corners * cell + k] < 0) note_violation(phi[k], slope[k], violations[p]);
    }
    note_violation(margin, rise, violations[p]);
    /* Deep in a forbidden part the margin may be flat. */
    if (margin < 0 && dot3(rise, rise) == 0) violations[p][0] += 1 / sqrt(dot3(slope[0], slope[0]));
  }
}

/* The readings of a leak that is at points[step], or at the one point if `places` is 1. Each step
   adds its footprint times by_value[step] to the first rows of `out`, and the footprint's
   gradient times by_slope[step] to three further rows for each entry. Returns 1 if a read fails. */
int respond(const Region *region, const Block *blocks, Cache *cache, int64_t steps, int64_t places,
            const double *points, const int32_t *cells, int64_t values, const float *by_value,
            int64_t gradients, const float *by_slope, float *out, int64_t stride)
{
  const float *read[region->widest];
  int32_t rows[region->widest];
  double found[region->widest][4];
  float weights[region->widest][4];
  int used = 0;
  for (int64_t step = 0; step < steps; step++) {
    if (step < places) {
      used = stencil(region, cells[step], points + 3 * step, rows, found);
      for (int m = 0; m < used; m++) for (int a = 0; a < 4; a++) weights[m][a] = found[m][a];
    }
    const float *of_value = by_value + step * values, *of_slope = by_slope + step * gradients;
    int is_on = 0;
    for (int k = 0; k < values; k++) is_on |= of_value[k] != 0;
    const Block *block = blocks + step;
    for (int m = 0; is_on && m < used; m++) {
      read[m] = cache ? cached(cache, block, step, rows[m], used) : block->values + rows[m] * block->stride;
      if (!read[m]) return 1;
    }
    for (int64_t column = 0; is_on && column < block->count; column += FLOATS) {
      floats sums[4] = {0};
      for (int m = 0; m < used; m++) {
        floats footprint = *(const floats *)(read[m] + column);
        UNROLLED for (int a = 0; a < 4; a++) sums[a] += weights[m][a] * footprint;
      }
      if (column + FLOATS > block->count)
        for (int l = block->count - column; l < FLOATS; l++) for (int a = 0; a < 4; a++) sums[a][l] = 0;
      float *to = out + block->first + column;
      for (int k = 0; k < values; k++, to += stride)
        if (of_value[k] != 0) *(floats *)to += of_value[k] * sums[0];
      for (int k = 0; k < gradients; k++)
        UNROLLED for (int a = 1; a < 4; a++, to += stride) *(floats *)to += of_slope[k] * sums[a];
    }
  }
  return 0;
}

/* `stencil` at one point. Returns the number of its rows. */
int weigh_with_slopes(const Region *region, const double *point, const int32_t *cell, int32_t *rows,
                      double (*weights)[4])
{
  return stencil(region, *cell, point, rows, weights);
}

/* Adds to `out` one row's footprints in the steps that are on. Returns 1 if a read fails. */
int sum_row(const Block *blocks, Cache *cache, int64_t steps, const uint8_t *is_on, int64_t row, float *out)
{
  for (int64_t step = 0; step < steps; step++) {
    const Block *block = blocks + step;
    if (!is_on[step]) continue;
    const float *read = cache ? cached(cache, block, step, row, 1) : block->values + row * block->stride;
    if (!read) return 1;
    for (int64_t column = 0; column < block->count; column++) out[block->first + column] += read[column];
  }
  return 0;
}
