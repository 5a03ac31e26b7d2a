/* Multiplicative Schwarz sweeps whose subdomains are single vertices over all time.
 *
 * A subdomain's matrix is block tridiagonal, and solving it is a recurrence in time that cannot
 * be vectorised. So vertices come in batches that share no matrix entry, one vertex to a lane.
 * Factorising on the fly is cheaper than reading stored factors from memory.
 */

/* What a column solve needs at each level: the residuals, the sensor weight, and any pins. */
#define SERIES (FIELDS + 1 + HAS_PINS)

typedef struct {
  const Operator *op;
  int64_t batches;
  const int32_t (*members)[LANES]; /* by batch; -1 in an unused lane */
  const int32_t *batch_of;         /* by local vertex; past the last batch for a ghost */
  const real (*diagonals)[MATRICES];
  const real *damping;
  vec (*by_vertex)[SERIES][BLOCKS];     /* scratch, by lane */
  vec (*by_level)[PADDED];              /* scratch: the same, transposed */
  vec (*multipliers)[FIELDS][FIELDS];   /* scratch, by level */
} Sweep;

/* Puts each vertex in the first batch that has room and holds none of its neighbours. */
void schedule(int64_t owned, const int32_t *starts, const int32_t *graph, int32_t *batch_of,
              int32_t *lane_of, int32_t *filled, int32_t *closed_to)
{
  int32_t first_open = 0;
  for (int32_t i = 0; i < owned; i++) {
    for (int32_t e = starts[i]; e < starts[i + 1]; e++)
      if (graph[e] < i) closed_to[batch_of[graph[e]]] = i;
    int32_t batch = first_open;
    while (filled[batch] == LANES || (filled[batch] && closed_to[batch] == i)) batch++;
    batch_of[i] = batch;
    lane_of[i] = filled[batch]++;
    while (filled[first_open] == LANES) first_open++;
  }
}

INLINE void own_sensor_weight(const Operator *op, ptrdiff_t vertex, vec *weight)
{
  for (int b = 0; b < BLOCKS; b++) weight[b] = (vec){0};
  for (ptrdiff_t e = op->sensor_starts[vertex]; e < op->sensor_starts[vertex + 1]; e++)
    if (op->sensor_neighbours[e] == vertex)
      for (int b = 0; b < BLOCKS; b++)
        weight[b] = op->sensor_values[e] * op->profiles[op->sensor_profiles[e]][b];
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
  const real(*time)[3][PADDED] = (const real(*)[3][PADDED])sweep->op->time;
  const real(*free_levels)[PADDED] = (const real(*)[PADDED])sweep->op->layout->free_levels;
  vec(*values)[PADDED] = sweep->by_level;
  vec(*multipliers)[FIELDS][FIELDS] = sweep->multipliers;

  vec in_space[TERMS + 1];
  UNROLLED for (int k = 0; k < TERMS; k++) {
    const int p = term_product[k];
    in_space[k] = diagonal[product_matrix[p]] * is_free[term_row[k]] * is_free[product_field[p]];
  }

  vec last[FIELDS] = {{0}}, last_upper[FIELDS][FIELDS] = {{{0}}};
  for (ptrdiff_t t = 0; t < LEVELS; t++) {
    vec block[3][FIELDS][FIELDS], rhs[FIELDS];
    UNROLLED for (int band = 0; band < 3; band++)
      UNROLLED for (int r = 0; r < FIELDS; r++)
        UNROLLED for (int c = 0; c < FIELDS; c++) block[band][r][c] = (vec){0};
    /* A constrained unknown gets a unit diagonal; its residual is zero, and so is its update. */
    UNROLLED for (int f = 0; f < FIELDS; f++) {
      block[1][f][f] = one_where_zero(is_free[f] * free_levels[f][t]);
      rhs[f] = values[f][t];
    }
    in_space[TERMS] = values[FIELDS][t] * is_free[SENSOR_ROW] * is_free[SENSOR_COLUMN];
    UNROLLED for (int k = 0; k <= TERMS; k++) {
      const int r = k < TERMS ? term_row[k] : SENSOR_ROW;
      const int c = k < TERMS ? product_field[term_product[k]] : SENSOR_COLUMN;
      UNROLLED for (int band = 0; band < 3; band++)
        if (term_bands[k][band]) block[band][r][c] += in_space[k] * time[k][band][t];
    }
    if (HAS_PINS) {
      const vec freedom = values[SERIES - 1][t];
      UNROLLED for (int band = 0; band < 3; band++)
        UNROLLED for (int c = 0; c < FIELDS; c++)
          block[band][PINNED][c] =
              c == PINNED ? kept_where_positive(block[band][PINNED][c], freedom) : block[band][PINNED][c] * freedom;
      block[1][PINNED][PINNED] += one_where_zero(freedom);
    }
    UNROLLED for (int r = 0; r < FIELDS; r++)
      UNROLLED for (int m = 0; m < FIELDS; m++) {
        rhs[r] -= block[0][r][m] * last[m];
        UNROLLED for (int c = 0; c < FIELDS; c++) block[1][r][c] -= block[0][r][m] * last_upper[m][c];
      }
    eliminate(block[1], block[2], rhs);
    UNROLLED for (int r = 0; r < FIELDS; r++) {
      values[r][t] = last[r] = rhs[r];
      UNROLLED for (int c = 0; c < FIELDS; c++) multipliers[t][r][c] = last_upper[r][c] = block[2][r][c];
    }
  }

  for (ptrdiff_t t = LEVELS - 2; t >= 0; t--) {
    vec solved[FIELDS];
    UNROLLED for (int r = 0; r < FIELDS; r++) {
      solved[r] = values[r][t];
      UNROLLED for (int c = 0; c < FIELDS; c++) solved[r] -= multipliers[t][r][c] * last[c];
    }
    UNROLLED for (int r = 0; r < FIELDS; r++) values[r][t] = last[r] = solved[r];
  }
}

static void relax_batch(const Sweep *sweep, int32_t batch, const Column *rhs, Column *x,
                        int backward, int from_zero)
{
  const Operator *op = sweep->op;
  const int32_t *members = sweep->members[batch];
  const Pass pass = {backward ? -4 : 4, from_zero ? sweep->batch_of : NULL, batch};
  const ptrdiff_t stride = SERIES * BLOCKS;
  real diagonal[MATRICES][LANES] ALIGNED = {{0}}, is_free[FIELDS][LANES] ALIGNED = {{0}};

  for (int k = 0; k < LANES; k++) {
    const int lane = backward ? LANES - 1 - k : k;
    const ptrdiff_t i = members[lane];
    if (i < 0) {
      memset(sweep->by_vertex[lane], 0, sizeof *sweep->by_vertex);
      continue;
    }
    residual_rows(op, i, rhs, x, pass, sweep->by_vertex[lane]);
    own_sensor_weight(op, i, sweep->by_vertex[lane][FIELDS]);
    if (HAS_PINS) memcpy(sweep->by_vertex[lane][SERIES - 1], op->layout->freedom[i], sizeof(vec[BLOCKS]));
    for (int m = 0; m < MATRICES; m++) diagonal[m][lane] = sweep->diagonals[i][m];
    for (int f = 0; f < FIELDS; f++) is_free[f][lane] = op->layout->free_vertices[i][f];
  }

  vec *by_vertex = (vec *)sweep->by_vertex, *by_level = (vec *)sweep->by_level;
  for (ptrdiff_t k = 0; k < stride; k++) transpose(by_vertex + k, stride, by_level + k * LANES, 1);
  solve_columns(sweep, (const vec *)diagonal, (const vec *)is_free);
  for (ptrdiff_t k = 0; k < FIELDS * BLOCKS; k++) transpose(by_level + k * LANES, 1, by_vertex + k, stride);

  for (int lane = 0; lane < LANES && members[lane] >= 0; lane++) {
    const ptrdiff_t i = members[lane];
    const real damping = sweep->damping[i];
    if (from_zero) EACH_VECTOR(f, b) x[i][f][b] = damping * sweep->by_vertex[lane][f][b];
    else EACH_VECTOR(f, b) x[i][f][b] += damping * sweep->by_vertex[lane][f][b];
  }
}

/* A forward sweep `from_zero` overwrites x, and reads only the columns that it has written. */
void relax(const Sweep *sweep, const Column *rhs, Column *x, int64_t backward, int64_t from_zero)
{
  for (ptrdiff_t k = 0; k < sweep->batches; k++)
    relax_batch(sweep, backward ? sweep->batches - 1 - k : k, rhs, x, backward, from_zero);
}
