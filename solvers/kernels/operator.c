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
  const real *values;                 /* [entry][MATRICES] */
  const vec *time;                    /* [TERMS + 1][3][blocks] */
  const int32_t *sensor_starts, *sensor_neighbours, *sensor_profiles;
  const real *sensor_values;
  const vec *profiles; /* [profile][blocks]: how a sensor entry's weight varies in time */
  vec *products;       /* scratch, [PRODUCTS][blocks + 1] between vectors of zeros */
  vec *column;         /* scratch, [FIELDS][blocks] */
} Operator;

/* As many blocks of time as fit in the registers, for all products at once. */
#define FITTING ((REGISTERS - 4 - MATRICES) / PRODUCTS)
#define CHUNK (FITTING < 1 ? 1 : FITTING > 4 ? 4 : FITTING)

INLINE void spatial_products(const Operator *op, ptrdiff_t vertex, const vec *x, ptrdiff_t first,
                             const int count)
{
  const ptrdiff_t blocks = op->layout->blocks;
  vec sum[PRODUCTS][CHUNK];
  UNROLLED for (int p = 0; p < PRODUCTS; p++)
    UNROLLED for (int c = 0; c < count; c++) sum[p][c] = (vec){0};
  for (ptrdiff_t e = op->starts[vertex]; e < op->starts[vertex + 1]; e++) {
    const vec *neighbour = x + op->neighbours[e] * blocks * FIELDS + first;
    const real *value = op->values + e * MATRICES;
    UNROLLED for (int f = 0; f < FIELDS; f++)
      UNROLLED for (int c = 0; c < count; c++) {
        const vec in = neighbour[f * blocks + c];
        UNROLLED for (int p = 0; p < PRODUCTS; p++)
          if (product_field[p] == f) sum[p][c] += value[product_matrix[p]] * in;
      }
  }
  UNROLLED for (int p = 0; p < PRODUCTS; p++)
    UNROLLED for (int c = 0; c < count; c++) op->products[p * (blocks + 1) + first + c] = sum[p][c];
}

INLINE void add_sensor_term(const Operator *op, ptrdiff_t vertex, const vec *x, vec *out)
{
  const ptrdiff_t blocks = op->layout->blocks;
  const ptrdiff_t first = op->sensor_starts[vertex], end = op->sensor_starts[vertex + 1];
  if (first == end) return;
  for (ptrdiff_t b = 0; b < blocks; b++) {
    vec sum[3] = {{0}};
    for (ptrdiff_t e = first; e < end; e++) {
      const real *in =
          (const real *)(x + ((ptrdiff_t)op->sensor_neighbours[e] * FIELDS + SENSOR_COLUMN) * blocks + b);
      const vec weight = op->sensor_values[e] * op->profiles[op->sensor_profiles[e] * blocks + b];
      /* A shifted load strays one value outside the field, where the time matrix is zero. */
      UNROLLED for (int band = 0; band < 3; band++)
        if (term_bands[TERMS][band]) sum[band] += weight * *(const unaligned_vec *)(in + band - 1);
    }
    UNROLLED for (int band = 0; band < 3; band++)
      if (term_bands[TERMS][band])
        out[SENSOR_ROW * blocks + b] += op->time[(TERMS * 3 + band) * blocks + b] * sum[band];
  }
}

/* out = one vertex's rows of A x, for all fields and levels. */
static void apply_rows(const Operator *op, ptrdiff_t vertex, const vec *x, vec *out)
{
  const ptrdiff_t blocks = op->layout->blocks;
  ptrdiff_t done = 0;
  for (; done + CHUNK <= blocks; done += CHUNK) spatial_products(op, vertex, x, done, CHUNK);
  UNROLLED for (int rest = 1; rest < CHUNK; rest++)
    if (blocks - done == rest) spatial_products(op, vertex, x, done, rest);

  for (ptrdiff_t b = 0; b < blocks; b++) {
    vec row[FIELDS] = {{0}};
    UNROLLED for (int k = 0; k < TERMS; k++) {
      const vec *product = op->products + term_product[k] * (blocks + 1) + b;
      const vec *time = op->time + k * 3 * blocks + b;
      if (term_bands[k][0]) row[term_row[k]] += time[0] * earlier(product);
      if (term_bands[k][1]) row[term_row[k]] += time[blocks] * product[0];
      if (term_bands[k][2]) row[term_row[k]] += time[2 * blocks] * later(product);
    }
    UNROLLED for (int f = 0; f < FIELDS; f++) out[f * blocks + b] = row[f];
  }
  add_sensor_term(op, vertex, x, out);
  zero_constrained(op->layout, vertex, out);
}

/* out = one vertex's rows of rhs - A x. */
INLINE void residual_rows(const Operator *op, ptrdiff_t vertex, const vec *rhs, const vec *x, vec *out)
{
  const ptrdiff_t size = column_size(op->layout);
  apply_rows(op, vertex, x, out);
  for (ptrdiff_t k = 0; k < size; k++) out[k] = rhs[vertex * size + k] - out[k];
}

void multiply(const Operator *op, const vec *x, const double *input, double *output)
{
  for (ptrdiff_t i = 0; i < op->layout->owned; i++) {
    apply_rows(op, i, x, op->column);
    store_column(op->layout, i, op->column, input, output);
  }
}
