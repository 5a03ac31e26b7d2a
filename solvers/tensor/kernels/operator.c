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
  const vec (*time)[3][BLOCKS];
  const int32_t *sensor_starts, *sensor_neighbours, *sensor_profiles;
  const real *sensor_values;
  const vec (*profiles)[BLOCKS]; /* how a sensor entry's weight varies in time */
  vec (*products)[BLOCKS + 1];   /* scratch; a vector of zeros lies before and after each */
  Column *column;                /* scratch */
} Operator;

/* How the vertices are being visited. */
typedef struct {
  ptrdiff_t ahead;         /* vertex i + ahead is probably among the next: its data are fetched */
  const int32_t *batch_of; /* in a first sweep; only batches before `batch` hold values yet */
  int32_t batch;
} Pass;

#define IN_ORDER ((Pass){2, NULL, 0})

INLINE void prefetch(const void *start, size_t bytes)
{
  for (size_t k = 0; k < bytes; k += CACHE_LINE) __builtin_prefetch((const char *)start + k, 0, 2);
}

INLINE int is_written(Pass pass, ptrdiff_t vertex)
{
  return !pass.batch_of || pass.batch_of[vertex] < pass.batch;
}

/* As many blocks of time as fit in the registers, for all products at once. */
#define FITTING ((REGISTERS - 4) / PRODUCTS)
#define CHUNK (FITTING < 1 ? 1 : FITTING > 4 ? 4 : FITTING)

INLINE void spatial_products(const Operator *op, ptrdiff_t vertex, const Column *x, int first,
                             const int count, Pass pass)
{
  vec sum[PRODUCTS][CHUNK];
  UNROLLED for (int p = 0; p < PRODUCTS; p++)
    UNROLLED for (int c = 0; c < count; c++) sum[p][c] = (vec){0};
  for (ptrdiff_t e = op->starts[vertex]; e < op->starts[vertex + 1]; e++) {
    const ptrdiff_t neighbour = op->neighbours[e];
    if (first == 0) prefetch(op->values + e + 32 * pass.ahead, sizeof *op->values);
    if (!is_written(pass, neighbour)) continue;
    UNROLLED for (int f = 0; f < FIELDS; f++)
      UNROLLED for (int c = 0; c < count; c++) {
        vec in = x[neighbour][f][first + c];
        KEEP_IN_REGISTER(in);
        if (c * VECTOR_BYTES % CACHE_LINE == 0)
          prefetch(&x[neighbour + pass.ahead][f][first + c], sizeof in);
        UNROLLED for (int p = 0; p < PRODUCTS; p++)
          if (product_field[p] == f) sum[p][c] += op->values[e][product_matrix[p]] * in;
      }
  }
  UNROLLED for (int p = 0; p < PRODUCTS; p++)
    UNROLLED for (int c = 0; c < count; c++) op->products[p][first + c] = sum[p][c];
}

INLINE void add_sensor_term(const Operator *op, ptrdiff_t vertex, const Column *x, Pass pass,
                            Column out)
{
  const ptrdiff_t first = op->sensor_starts[vertex], end = op->sensor_starts[vertex + 1];
  if (first == end) return;
  for (int b = 0; b < BLOCKS; b++) {
    vec sum[3] = {{0}};
    for (ptrdiff_t e = first; e < end; e++) {
      if (!is_written(pass, op->sensor_neighbours[e])) continue;
      const vec *in = &x[op->sensor_neighbours[e]][SENSOR_COLUMN][b];
      const vec weight = op->sensor_values[e] * op->profiles[op->sensor_profiles[e]][b];
      if (term_bands[TERMS][0]) sum[0] += weight * SHUFFLE(b ? in[-1] : (vec){0}, *in, PICK_EARLIER);
      if (term_bands[TERMS][1]) sum[1] += weight * *in;
      if (term_bands[TERMS][2])
        sum[2] += weight * SHUFFLE(*in, b + 1 < BLOCKS ? in[1] : (vec){0}, PICK_LATER);
    }
    UNROLLED for (int band = 0; band < 3; band++)
      if (term_bands[TERMS][band]) out[SENSOR_ROW][b] += op->time[TERMS][band][b] * sum[band];
  }
}

/* out = one vertex's rows of A x. Columns not yet written count as zero. */
static void apply_rows(const Operator *op, ptrdiff_t vertex, const Column *x, Pass pass,
                       Column out)
{
  for (int b = 0; b + CHUNK <= BLOCKS; b += CHUNK) spatial_products(op, vertex, x, b, CHUNK, pass);
  if (BLOCKS % CHUNK) spatial_products(op, vertex, x, BLOCKS / CHUNK * CHUNK, BLOCKS % CHUNK, pass);

  for (int b = 0; b < BLOCKS; b++) {
    vec row[FIELDS] = {{0}}, drive = {0};
    UNROLLED for (int k = 0; k < TERMS; k++) {
      const vec *product = (const vec *)op->products + term_product[k] * (BLOCKS + 1) + b;
      const int drives_pinned = term_row[k] == PINNED_FIELD && product_field[term_product[k]] != PINNED_FIELD;
      vec *sum = drives_pinned ? &drive : &row[term_row[k]];
      if (term_bands[k][0]) *sum += op->time[k][0][b] * earlier(product);
      if (term_bands[k][1]) *sum += op->time[k][1][b] * product[0];
      if (term_bands[k][2]) *sum += op->time[k][2][b] * later(product);
    }
    if (HAS_PINS) row[PINNED] += op->layout->freedom[vertex][b] * drive;
    UNROLLED for (int f = 0; f < FIELDS; f++) out[f][b] = row[f];
  }
  add_sensor_term(op, vertex, x, pass, out);
  /* The time matrices have empty rows at fixed levels, so only fixed vertices are left. */
  for (int f = 0; f < FIELDS; f++)
    if (!op->layout->free_vertices[vertex][f]) memset(out[f], 0, sizeof out[f]);
  zero_pinned(op->layout, vertex, out);
}

/* out = one vertex's rows of rhs - A x. */
INLINE void residual_rows(const Operator *op, ptrdiff_t vertex, const Column *rhs, const Column *x,
                          Pass pass, Column out)
{
  prefetch(rhs + vertex + pass.ahead, sizeof *rhs);
  apply_rows(op, vertex, x, pass, out);
  EACH_VECTOR(f, b) out[f][b] = rhs[vertex][f][b] - out[f][b];
}

INLINE void prefetch_fixed(const Layout *layout, const Interleaved *column)
{
  for (ptrdiff_t k = 0; k < layout->fixed_count; k++) prefetch((*column)[layout->fixed[k][0]], 1);
}

void multiply(const Operator *op, const Column *x, const Interleaved *input, Interleaved *output)
{
  for (ptrdiff_t i = 0; i < op->layout->owned; i++) {
    if (input) prefetch_fixed(op->layout, input + i + 1);
    prefetch(output + i + 1, sizeof *output);
    apply_rows(op, i, x, IN_ORDER, *op->column);
    store_column(op->layout, i, *op->column, input, output);
  }
}
