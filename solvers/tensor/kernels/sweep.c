/* Multiplicative Schwarz sweeps whose subdomains are single vertices over all time.
 *
 * Solving a subdomain is a recurrence in time that cannot be vectorised. So vertices come in
 * batches that share no matrix entry, one vertex to a lane.
 */

typedef struct {
  const Operator *op;
  int64_t batches;
  const int32_t (*members)[LANES]; /* by batch; -1 in an unused lane */
  const int32_t *batch_of;         /* by local vertex; past the last batch for a ghost */
  const real (*diagonals)[MATRICES];
  const real *damping;
  const LevelFactors *factors;
  Block *by_lane;         /* scratch: a column for each lane */
  LevelOfBatch *by_level; /* scratch */
} Sweep;

#define LEVEL_STRIDE (sizeof(LevelOfBatch) / sizeof(vec))

INLINE int is_seen(const Operator *op, ptrdiff_t vertex)
{
  return op->sensor_starts[vertex] < op->sensor_starts[vertex + 1];
}

/* Puts each vertex in the first batch that has room and holds none that it is coupled to. Those that
 * a sensor sees keep among themselves, because the others are quicker to solve. */
void schedule(const Operator *op, int32_t *batch_of, int32_t *lane_of, int32_t *filled,
              int32_t *closed_to, int32_t *kind_of)
{
#define IS_SHUT(batch) (filled[batch] == LANES || (filled[batch] && kind_of[batch] != kind))
  int32_t first_open[2] = {0, 0};
  for (int32_t i = 0; i < op->layout->owned; i++) {
    const int kind = is_seen(op, i);
    for (int32_t e = op->starts[i]; e < op->starts[i + 1]; e++)
      if (op->neighbours[e] < i) closed_to[batch_of[op->neighbours[e]]] = i;
    for (int32_t e = op->sensor_starts[i]; e < op->sensor_starts[i + 1]; e++)
      if (op->sensor_neighbours[e] < i) closed_to[batch_of[op->sensor_neighbours[e]]] = i;
    while (IS_SHUT(first_open[kind])) first_open[kind]++;
    int32_t batch = first_open[kind];
    while (IS_SHUT(batch) || (filled[batch] && closed_to[batch] == i)) batch++;
    batch_of[i] = batch;
    kind_of[batch] = kind;
    lane_of[i] = filled[batch]++;
  }
}

/* Each lane's own entry of the sensor term, and its freedom, by level. */
INLINE void load_series(const Sweep *sweep, const int32_t *members, int has_sensors)
{
  const Operator *op = sweep->op;
  const ptrdiff_t blocks = op->layout->blocks;
  real weights[LANES] = {0};
  const vec *profiles[LANES], *freedoms[LANES];
  for (int lane = 0; lane < LANES; lane++) {
    const ptrdiff_t i = members[members[lane] < 0 ? 0 : lane];
    profiles[lane] = op->profiles;
    freedoms[lane] = HAS_ACTIVE_SET ? op->layout->freedom + i * blocks : NULL;
    for (ptrdiff_t e = op->sensor_starts[i]; e < op->sensor_starts[i + 1]; e++)
      if (op->sensor_neighbours[e] == i) {
        weights[lane] = op->sensor_values[e];
        profiles[lane] += op->sensor_profiles[e] * blocks;
      }
  }
  for (ptrdiff_t b = 0; b < blocks; b++) {
    vec tile[LANES];
    for (int lane = 0; has_sensors && lane < LANES; lane++) tile[lane] = weights[lane] * profiles[lane][b];
    if (has_sensors) transpose(tile, 1, &sweep->by_level[b * LANES].sensor_weight, LEVEL_STRIDE);
    for (int lane = 0; HAS_ACTIVE_SET && lane < LANES; lane++) tile[lane] = freedoms[lane][b];
    if (HAS_ACTIVE_SET) transpose(tile, 1, &sweep->by_level[b * LANES].freedom, LEVEL_STRIDE);
  }
}

static void relax_batch(const Sweep *sweep, int32_t batch, const Block *rhs, Block *x, int backward,
                        int from_zero)
{
  const Operator *op = sweep->op;
  const int32_t *members = sweep->members[batch];
  const Pass pass = {backward ? -4 : 4, from_zero ? sweep->batch_of : NULL, batch};
  const ptrdiff_t blocks = op->layout->blocks, levels = op->layout->levels;
  Block *by_lane = sweep->by_lane;
  LevelOfBatch *by_level = sweep->by_level;
  real diagonal[MATRICES][LANES] ALIGNED = {{0}}, is_free[FIELDS][LANES] ALIGNED = {{0}};

  for (int k = 0; k < LANES; k++) {
    const int lane = backward ? LANES - 1 - k : k;
    const ptrdiff_t i = members[lane];
    if (i < 0) {
      memset(by_lane + lane * blocks, 0, blocks * sizeof(Block));
      continue;
    }
    residual_rows(op, i, rhs, x, pass, by_lane + lane * blocks);
    for (int m = 0; m < MATRICES; m++) diagonal[m][lane] = sweep->diagonals[i][m];
    for (int f = 0; f < FIELDS; f++) is_free[f][lane] = op->layout->free_vertices[i][f];
  }
  BatchFactors factors;
  memcpy(factors.is_free, is_free, sizeof is_free);
  UNROLLED for (int k = 0; k < TERMS; k++) {
    const int p = term_product[k];
    memcpy(factors.in_space + k, diagonal[product_matrix[p]], sizeof(vec));
    factors.in_space[k] *= factors.is_free[term_row[k]] * factors.is_free[product_field[p]];
  }

  const int is_coupled = !IS_TRIANGULAR || is_seen(op, members[0]);
  if (is_coupled || HAS_ACTIVE_SET) load_series(sweep, members, is_coupled);
  for (ptrdiff_t b = 0; b < blocks; b++)
    for (int f = 0; f < FIELDS; f++)
      transpose(by_lane[b] + f, blocks * FIELDS, by_level[b * LANES].values + f, LEVEL_STRIDE);
  (is_coupled ? solve_together : solve_in_turn)(&factors, sweep->factors, by_level, levels);
  for (ptrdiff_t b = 0; b < blocks; b++)
    for (int f = 0; f < FIELDS; f++)
      transpose(by_level[b * LANES].values + f, LEVEL_STRIDE, by_lane[b] + f, blocks * FIELDS);

  for (int lane = 0; lane < LANES && members[lane] >= 0; lane++) {
    const real damping = sweep->damping[members[lane]];
    const Block *restrict update = by_lane + lane * blocks;
    Block *restrict own = x + members[lane] * blocks;
    if (from_zero) EACH_VECTOR(b, f) own[b][f] = damping * update[b][f];
    else EACH_VECTOR(b, f) own[b][f] += damping * update[b][f];
  }
}

/* A forward sweep `from_zero` overwrites x, and reads only the columns that it has written. */
void relax(const Sweep *sweep, const Block *rhs, Block *x, int64_t backward, int64_t from_zero)
{
  for (ptrdiff_t k = 0; k < sweep->batches; k++)
    relax_batch(sweep, backward ? sweep->batches - 1 - k : k, rhs, x, backward, from_zero);
}
