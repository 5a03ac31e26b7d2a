/* Multiplicative Schwarz sweeps whose subdomains are single vertices over all time.
 *
 * A subdomain's matrix is block tridiagonal, and solving it is a recurrence in time that cannot
 * be vectorised. So vertices come in batches that share no matrix entry, one vertex to a lane.
 * Factorising on the fly is cheaper than reading stored factors from memory.
 */

typedef struct {
  const Operator *op;
  int64_t batches;
  const int32_t *members; /* [batch][LANES], -1 in an unused lane */
  const real *diagonals;  /* [owned][MATRICES] */
  const real *damping;    /* [owned] */
  vec *by_vertex;         /* scratch, [LANES][FIELDS + 1][blocks]: residuals, then sensor weight */
  vec *by_level;          /* scratch, the same transposed: [FIELDS + 1][padded levels] */
  vec *multipliers;       /* scratch, [levels][FIELDS][FIELDS] */
} Sweep;

/* Puts each vertex in the first batch with room that follows those of its earlier neighbours.
 * Sweeping batch by batch then equals sweeping vertex by vertex. */
void schedule(int64_t owned, const int32_t *starts, const int32_t *graph, int32_t *batch_of,
              int32_t *lane_of, int32_t *filled)
{
  int32_t first_open = 0;
  for (int32_t i = 0; i < owned; i++) {
    int32_t batch = first_open;
    for (int32_t e = starts[i]; e < starts[i + 1]; e++)
      if (graph[e] < i && batch_of[graph[e]] >= batch) batch = batch_of[graph[e]] + 1;
    while (filled[batch] == LANES) batch++;
    batch_of[i] = batch;
    lane_of[i] = filled[batch]++;
    while (filled[first_open] == LANES) first_open++;
  }
}

INLINE void own_sensor_weight(const Operator *op, ptrdiff_t vertex, vec *weight)
{
  const ptrdiff_t blocks = op->layout->blocks;
  for (ptrdiff_t b = 0; b < blocks; b++) weight[b] = (vec){0};
  for (ptrdiff_t e = op->sensor_starts[vertex]; e < op->sensor_starts[vertex + 1]; e++)
    if (op->sensor_neighbours[e] == vertex)
      for (ptrdiff_t b = 0; b < blocks; b++)
        weight[b] += op->sensor_values[e] * op->profiles[op->sensor_profiles[e] * blocks + b];
}

/* Gauss-Jordan on [pivot | upper | rhs]. Each field's own equation comes first in its row, so
 * the pivots are safe in their natural order. */
INLINE void eliminate(vec pivot[FIELDS][FIELDS], vec upper[FIELDS][FIELDS], vec rhs[FIELDS])
{
  UNROLLED for (int p = 0; p < FIELDS; p++) {
    const vec inverse = 1 / pivot[p][p];
    UNROLLED for (int c = 0; c < FIELDS; c++) {
      if (c > p) pivot[p][c] *= inverse;
      upper[p][c] *= inverse;
    }
    rhs[p] *= inverse;
    UNROLLED for (int r = 0; r < FIELDS; r++) {
      if (r == p) continue;
      UNROLLED for (int c = 0; c < FIELDS; c++) {
        if (c > p) pivot[r][c] -= pivot[r][p] * pivot[p][c];
        upper[r][c] -= pivot[r][p] * upper[p][c];
      }
      rhs[r] -= pivot[r][p] * rhs[p];
    }
  }
}

/* The block Thomas algorithm on sweep->by_level, in place, for all lanes at once. */
static void solve_columns(const Sweep *sweep, const vec *diagonal, const vec *is_free)
{
  const Layout *layout = sweep->op->layout;
  const ptrdiff_t levels = layout->levels, padded = layout->blocks * LANES;
  const real *time = (const real *)sweep->op->time, *free_levels = (const real *)layout->free_levels;
  vec *values = sweep->by_level;
  vec(*multipliers)[FIELDS][FIELDS] = (vec(*)[FIELDS][FIELDS])sweep->multipliers;

  vec in_space[TERMS + 1];
  UNROLLED for (int k = 0; k < TERMS; k++) {
    const int p = term_product[k];
    in_space[k] = diagonal[product_matrix[p]] * is_free[term_row[k]] * is_free[product_field[p]];
  }

  vec last[FIELDS] = {{0}}, last_upper[FIELDS][FIELDS] = {{{0}}};
  for (ptrdiff_t t = 0; t < levels; t++) {
    vec block[3][FIELDS][FIELDS], rhs[FIELDS];
    UNROLLED for (int band = 0; band < 3; band++)
      UNROLLED for (int r = 0; r < FIELDS; r++)
        UNROLLED for (int c = 0; c < FIELDS; c++) block[band][r][c] = (vec){0};
    /* A constrained unknown gets a unit diagonal; its residual is zero, and so is its update. */
    UNROLLED for (int f = 0; f < FIELDS; f++) {
      block[1][f][f] = one_where_zero(is_free[f] * free_levels[f * padded + t]);
      rhs[f] = values[f * padded + t];
    }
    in_space[TERMS] = values[FIELDS * padded + t] * is_free[SENSOR_ROW] * is_free[SENSOR_COLUMN];
    UNROLLED for (int k = 0; k <= TERMS; k++) {
      const int r = k < TERMS ? term_row[k] : SENSOR_ROW;
      const int c = k < TERMS ? product_field[term_product[k]] : SENSOR_COLUMN;
      UNROLLED for (int band = 0; band < 3; band++)
        if (term_bands[k][band]) block[band][r][c] += in_space[k] * time[(k * 3 + band) * padded + t];
    }
    UNROLLED for (int r = 0; r < FIELDS; r++)
      UNROLLED for (int m = 0; m < FIELDS; m++) {
        rhs[r] -= block[0][r][m] * last[m];
        UNROLLED for (int c = 0; c < FIELDS; c++) block[1][r][c] -= block[0][r][m] * last_upper[m][c];
      }
    eliminate(block[1], block[2], rhs);
    UNROLLED for (int r = 0; r < FIELDS; r++) {
      values[r * padded + t] = last[r] = rhs[r];
      UNROLLED for (int c = 0; c < FIELDS; c++) multipliers[t][r][c] = last_upper[r][c] = block[2][r][c];
    }
  }

  for (ptrdiff_t t = levels - 2; t >= 0; t--) {
    vec solved[FIELDS];
    UNROLLED for (int r = 0; r < FIELDS; r++) {
      solved[r] = values[r * padded + t];
      UNROLLED for (int c = 0; c < FIELDS; c++) solved[r] -= multipliers[t][r][c] * last[c];
    }
    UNROLLED for (int r = 0; r < FIELDS; r++) values[r * padded + t] = last[r] = solved[r];
  }
}

static void relax_batch(const Sweep *sweep, const int32_t *members, const vec *rhs, vec *x)
{
  const Operator *op = sweep->op;
  const ptrdiff_t size = column_size(op->layout), stride = size + op->layout->blocks;
  vec diagonal[MATRICES] = {{0}}, is_free[FIELDS] = {{0}};

  for (int lane = 0; lane < LANES; lane++) {
    const ptrdiff_t i = members[lane];
    vec *column = sweep->by_vertex + lane * stride;
    if (i < 0) {
      memset(column, 0, stride * sizeof(vec));
      continue;
    }
    residual_rows(op, i, rhs, x, column);
    own_sensor_weight(op, i, column + size);
    for (int m = 0; m < MATRICES; m++) diagonal[m][lane] = sweep->diagonals[i * MATRICES + m];
    for (int f = 0; f < FIELDS; f++) is_free[f][lane] = op->layout->free_vertices[i * FIELDS + f];
  }

  for (ptrdiff_t k = 0; k < stride; k++)
    transpose(sweep->by_vertex + k, stride, sweep->by_level + k * LANES, 1);
  solve_columns(sweep, diagonal, is_free);
  for (ptrdiff_t k = 0; k < size; k++)
    transpose(sweep->by_level + k * LANES, 1, sweep->by_vertex + k, stride);

  for (int lane = 0; lane < LANES && members[lane] >= 0; lane++)
    for (ptrdiff_t k = 0; k < size; k++)
      x[members[lane] * size + k] += sweep->damping[members[lane]] * sweep->by_vertex[lane * stride + k];
}

void relax(const Sweep *sweep, const vec *rhs, vec *x, int64_t backward)
{
  for (ptrdiff_t k = 0; k < sweep->batches; k++) {
    const ptrdiff_t batch = backward ? sweep->batches - 1 - k : k;
    relax_batch(sweep, sweep->members + batch * LANES, rhs, x);
  }
}
