/* Applies a sum of (sparse matrix in space) x (tridiagonal matrix in time), plus the sensor term.
 *
 * A generated header describes the list of terms:
 *   PRODUCTS pairs of a spatial matrix and a field, in product_matrix[] and product_field[];
 *   TERMS terms, each adding term_product[] to the equation term_row[];
 *   term_bands[][3], whether a term's time matrix has entries below, on and above the diagonal.
 * The sensor term's time matrix is number TERMS; it joins SENSOR_COLUMN to SENSOR_ROW.
 */

typedef struct {
  const Layout *layout;
  const int32_t *starts, *neighbours; /* one sparsity pattern for all spatial matrices */
  const real (*values)[MATRICES];
  const vec (*time)[TERMS + 1][3]; /* by block */
  const int32_t *sensor_starts, *sensor_neighbours, *sensor_profiles;
  const real *sensor_values;
  const vec *profiles;       /* by profile and block: how a sensor entry's weight varies in time */
  vec *products;             /* scratch; a vector of zeros lies before and after each */
  Block *column;             /* scratch */
} Operator;

/* How the vertices are being visited. */
typedef struct {
  ptrdiff_t ahead;         /* vertex i + ahead is probably among the next: its data are fetched */
  const int32_t *batch_of; /* in a first sweep; only batches before `batch` hold values yet */
  int32_t batch;
} Pass;

#define IN_ORDER ((Pass){2, NULL, 0})

INLINE int is_written(Pass pass, ptrdiff_t vertex)
{
  return !pass.batch_of || pass.batch_of[vertex] < pass.batch;
}

/* As many blocks of time as fit in the registers, for all products at once. */
#define FITTING ((REGISTERS - 4) / PRODUCTS)
#define CHUNK (FITTING < 1 ? 1 : FITTING > 4 ? 4 : FITTING)

/* The columns that a vertex's row reads, and the entries that weigh them. */
typedef struct {
  const Block *column;
  const real *values;
} Neighbour;

INLINE void spatial_products(const Operator *op, const Neighbour *read, ptrdiff_t reads,
                             ptrdiff_t first, const int count, ptrdiff_t ahead)
{
  const ptrdiff_t stride = op->layout->blocks + 1;
  vec sum[CHUNK][PRODUCTS], *products = op->products;
  UNROLLED for (int c = 0; c < count; c++)
    UNROLLED for (int p = 0; p < PRODUCTS; p++) sum[c][p] = (vec){0};
  for (ptrdiff_t e = 0; e < reads; e++) {
    const Block *x = read[e].column + first;
    prefetch(x + ahead, count * sizeof *x);
    EACH_FIELD(f) UNROLLED for (int c = 0; c < count; c++) {
      vec in = x[c][f];
      KEEP_IN_REGISTER(in);
      UNROLLED for (int p = 0; p < PRODUCTS; p++)
        if (product_field[p] == f) sum[c][p] += read[e].values[product_matrix[p]] * in;
    }
  }
  UNROLLED for (int c = 0; c < count; c++)
    UNROLLED for (int p = 0; p < PRODUCTS; p++) products[p * stride + first + c] = sum[c][p];
}

INLINE void add_sensor_term(const Operator *op, ptrdiff_t vertex, const Block *x, Pass pass,
                            Block *out)
{
  const ptrdiff_t first = op->sensor_starts[vertex], end = op->sensor_starts[vertex + 1];
  const ptrdiff_t blocks = op->layout->blocks;
  for (ptrdiff_t b = 0; first < end && b < blocks; b++) {
    vec sum[3] = {{0}};
    for (ptrdiff_t e = first; e < end; e++) {
      if (!is_written(pass, op->sensor_neighbours[e])) continue;
      const vec *in = &x[op->sensor_neighbours[e] * blocks + b][SENSOR_COLUMN];
      const vec weight = op->sensor_values[e] * op->profiles[op->sensor_profiles[e] * blocks + b];
      if (term_bands[TERMS][0]) sum[0] += weight * SHUFFLE(b ? in[-FIELDS] : (vec){0}, *in, PICK_EARLIER);
      if (term_bands[TERMS][1]) sum[1] += weight * *in;
      if (term_bands[TERMS][2])
        sum[2] += weight * SHUFFLE(*in, b + 1 < blocks ? in[FIELDS] : (vec){0}, PICK_LATER);
    }
    UNROLLED for (int band = 0; band < 3; band++)
      if (term_bands[TERMS][band]) out[b][SENSOR_ROW] += op->time[b][TERMS][band] * sum[band];
  }
}

/* out = one vertex's rows of A x. Columns not yet written count as zero. */
static void apply_rows(const Operator *op, ptrdiff_t vertex, const Block *x, Pass pass,
                       Block *restrict out)
{
  const ptrdiff_t blocks = op->layout->blocks, ahead = pass.ahead * blocks;
  const ptrdiff_t start = op->starts[vertex], end = op->starts[vertex + 1];
  Neighbour read[end - start + 1];
  ptrdiff_t reads = 0, done = 0;
  prefetch(op->values + start + 32 * pass.ahead, (end - start) * sizeof *op->values);
  prefetch(op->neighbours + start + 32 * pass.ahead, 1);
  for (ptrdiff_t e = start; e < end; e++) {
    read[reads] = (Neighbour){x + op->neighbours[e] * blocks, op->values[e]};
    reads += is_written(pass, op->neighbours[e]);
  }
  for (; done + CHUNK <= blocks; done += CHUNK) spatial_products(op, read, reads, done, CHUNK, ahead);
  UNROLLED for (int rest = 1; rest < CHUNK; rest++)
    if (blocks - done == rest) spatial_products(op, read, reads, done, rest, ahead);

  const vec *restrict products = op->products;
  const vec(*restrict time)[TERMS + 1][3] = op->time;
  for (ptrdiff_t b = 0; b < blocks; b++) {
    vec row[FIELDS] = {{0}}, drive = {0};
    UNROLLED for (int k = 0; k < TERMS; k++) {
      const int p = term_product[k];
      const int drives_bounded = term_row[k] == BOUNDED_FIELD && product_field[p] != BOUNDED_FIELD;
      vec *sum = drives_bounded ? &drive : &row[term_row[k]];
      UNROLLED for (int band = 0; band < 3; band++)
        if (term_bands[k][band]) *sum += time[b][k][band] * shifted(products + p * (blocks + 1) + b, band - 1);
    }
    if (HAS_ACTIVE_SET) row[BOUNDED] += op->layout->freedom[vertex * blocks + b] * drive;
    EACH_FIELD(f) out[b][f] = row[f];
  }
  add_sensor_term(op, vertex, x, pass, out);
  /* The time matrices have empty rows at fixed levels, so only fixed vertices are left. */
  for (int f = 0; f < FIELDS; f++)
    if (!op->layout->free_vertices[vertex][f])
      for (ptrdiff_t b = 0; b < blocks; b++) out[b][f] = (vec){0};
  zero_active(op->layout, vertex, out);
}

/* out = one vertex's rows of rhs - A x. */
INLINE void residual_rows(const Operator *op, ptrdiff_t vertex, const Block *rhs, const Block *x,
                          Pass pass, Block *restrict out)
{
  const ptrdiff_t blocks = op->layout->blocks;
  prefetch(rhs + (vertex + pass.ahead) * blocks, blocks * sizeof *rhs);
  apply_rows(op, vertex, x, pass, out);
  EACH_VECTOR(b, f) out[b][f] = rhs[vertex * blocks + b][f] - out[b][f];
}

/* Only the columns that rows near the present one read are kept: those of owned vertices in a ring,
 * and the ghosts' after it. The operator's neighbours are places in that. */
typedef struct {
  int64_t size, lead, ghosts; /* a row reads no vertex further on than `lead` */
  Block *columns;
} Ring;

INLINE void load_into_ring(const Layout *layout, const Ring *ring, ptrdiff_t vertex, ptrdiff_t place,
                           const Level *values, int keep_constrained)
{
  load_column(layout, values, ring->columns + place * layout->blocks);
  if (!keep_constrained) zero_constrained(layout, vertex, ring->columns + place * layout->blocks);
}

static int is_zero(const Level *values, ptrdiff_t count)
{
  for (ptrdiff_t k = 0; k < count; k++) {
    uint64_t bits[FIELDS], any = 0;
    memcpy(bits, values + k, sizeof bits);
    EACH_FIELD(f) any |= bits[f];
    if (any) return 0;
  }
  return 1;
}

INLINE void load_ghosts(const Layout *layout, const Ring *ring, const Level *ghosts, int keep_constrained)
{
  for (ptrdiff_t k = 0; k < ring->ghosts; k++)
    load_into_ring(layout, ring, layout->owned + k, ring->size + k, ghosts + k * layout->levels, keep_constrained);
}

/* op->column = vertex i's rows of A x, for i = 0, 1, ... `next` is the first vertex not yet loaded. */
INLINE void next_rows(const Operator *op, const Ring *ring, const Level *x, ptrdiff_t i,
                      ptrdiff_t *next, int keep_constrained)
{
  const Layout *layout = op->layout;
  for (; *next <= i + ring->lead && *next < layout->owned; ++*next) {
    prefetch(x + (*next + 2) * layout->levels, layout->levels * sizeof *x);
    load_into_ring(layout, ring, *next, *next % ring->size, x + *next * layout->levels, keep_constrained);
  }
  apply_rows(op, i, ring->columns, IN_ORDER, op->column);
}

/* With `keep_constrained`, constrained unknowns act on the free rows, and their own rows are zero. */
void multiply(const Operator *op, const Ring *ring, const Level *x, const Level *ghosts, Level *y,
              int64_t keep_constrained)
{
  const Layout *layout = op->layout;
  const ptrdiff_t owned = layout->owned, levels = layout->levels;
  /* PETSc's GCR multiplies even a first guess of zero. */
  if (is_zero(ghosts, ring->ghosts * levels) && is_zero(x, owned * levels)) {
    memset(y, 0, owned * levels * sizeof *y);
    return;
  }
  load_ghosts(layout, ring, ghosts, keep_constrained);
  for (ptrdiff_t i = 0, next = 0; i < owned; i++) {
    prefetch_fixed(layout, x + (i + 1) * levels);
    prefetch(y + (i + 1) * levels, levels * sizeof *y);
    next_rows(op, ring, x, i, &next, keep_constrained);
    store_column(layout, i, op->column, keep_constrained ? NULL : x, y);
  }
}
