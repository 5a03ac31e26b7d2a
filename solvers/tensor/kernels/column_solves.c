/* The block-tridiagonal systems of a batch of columns, one vertex to a lane.
 *
 * Factorising on the fly is cheaper than reading stored factors from memory.
 */

/* What a solve needs at a level. */
typedef struct {
  vec values[FIELDS]; /* the residuals, and then the solution */
  vec sensor_weight, freedom;
  vec multipliers[FIELDS][FIELDS];
} LevelOfBatch;

typedef struct {
  real time[TERMS + 1][3], is_free[FIELDS];
} LevelFactors;

typedef struct {
  vec in_space[TERMS], is_free[FIELDS];
} BatchFactors;

#define EACH_BAND(band) UNROLLED for (int band = 0; band < 3; band++)

/* Gauss-Jordan on [pivot | upper | rhs]. Each field's own equation comes first in its row, so
 * the pivots are safe in their natural order. */
INLINE void eliminate(vec pivot[FIELDS][FIELDS], vec upper[FIELDS][FIELDS], vec rhs[FIELDS])
{
  EACH_FIELD(p) {
    const vec inverse = 1 / pivot[p][p];
    EACH_FIELD(c) {
      if (c > p) pivot[p][c] *= inverse;
      upper[p][c] *= inverse;
    }
    rhs[p] *= inverse;
    EACH_FIELD(r) {
      if (r == p) continue;
      EACH_FIELD(c) {
        if (c > p) pivot[r][c] -= pivot[r][p] * pivot[p][c];
        upper[r][c] -= pivot[r][p] * upper[p][c];
      }
      rhs[r] -= pivot[r][p] * rhs[p];
    }
  }
}

/* One field's row at one level, without the sensor term. A constrained unknown gets a unit
 * diagonal; its residual is zero, and so is its update. */
INLINE void fill_row(const BatchFactors *batch, const LevelFactors *level, vec freedom, const int r,
                     vec block[3][FIELDS][FIELDS])
{
  EACH_BAND(band) EACH_FIELD(c) block[band][r][c] = (vec){0};
  block[1][r][r] = one_where_zero(batch->is_free[r] * level->is_free[r]);
  UNROLLED for (int k = 0; k < TERMS; k++)
    EACH_BAND(band)
      if (term_row[k] == r && term_bands[k][band])
        block[band][r][product_field[term_product[k]]] += batch->in_space[k] * level->time[k][band];
  if (r != BOUNDED_FIELD) return;
  EACH_BAND(band) EACH_FIELD(c)
    block[band][r][c] = c == r ? kept_where_positive(block[band][r][c], freedom) : block[band][r][c] * freedom;
  block[1][r][r] += one_where_zero(freedom);
}

/* The block Thomas algorithm. */
static void solve_together(const BatchFactors *batch, const LevelFactors *factors,
                           LevelOfBatch *restrict at, ptrdiff_t levels)
{
  const vec is_seen = batch->is_free[SENSOR_ROW] * batch->is_free[SENSOR_COLUMN];
  vec last[FIELDS] = {{0}}, last_upper[FIELDS][FIELDS] = {{{0}}};
  for (ptrdiff_t t = 0; t < levels; t++) {
    vec block[3][FIELDS][FIELDS], rhs[FIELDS];
    EACH_FIELD(r) fill_row(batch, factors + t, at[t].freedom, r, block);
    EACH_BAND(band)
      if (term_bands[TERMS][band])
        block[band][SENSOR_ROW][SENSOR_COLUMN] += is_seen * at[t].sensor_weight * factors[t].time[TERMS][band];
    EACH_FIELD(r) {
      rhs[r] = at[t].values[r];
      EACH_FIELD(m) {
        rhs[r] -= block[0][r][m] * last[m];
        EACH_FIELD(c) block[1][r][c] -= block[0][r][m] * last_upper[m][c];
      }
    }
    eliminate(block[1], block[2], rhs);
    EACH_FIELD(r) {
      at[t].values[r] = last[r] = rhs[r];
      EACH_FIELD(c) at[t].multipliers[r][c] = last_upper[r][c] = block[2][r][c];
    }
  }

  for (ptrdiff_t t = levels - 2; t >= 0; t--) {
    vec solved[FIELDS];
    EACH_FIELD(r) {
      solved[r] = at[t].values[r];
      EACH_FIELD(c) solved[r] -= at[t].multipliers[r][c] * last[c];
    }
    EACH_FIELD(r) at[t].values[r] = last[r] = solved[r];
  }
}

/* Where no sensor closes the loop, each field follows from those before it in field_order[].
 * A level of zeros lies before `at`, and one after. */
static void solve_in_turn(const BatchFactors *batch, const LevelFactors *factors,
                          LevelOfBatch *restrict at, ptrdiff_t levels)
{
  EACH_FIELD(turn) {
    const int r = field_order[turn];
    vec last = {0}, last_upper = {0};
    for (ptrdiff_t t = 0; t < levels; t++) {
      vec block[3][FIELDS][FIELDS], rhs = at[t].values[r];
      fill_row(batch, factors + t, at[t].freedom, r, block);
      EACH_BAND(band) EACH_FIELD(c)
        if (c != r) rhs -= block[band][r][c] * at[t + band - 1].values[c];
      const vec inverse = 1 / (block[1][r][r] - block[0][r][r] * (reaches_later[r] ? last_upper : (vec){0}));
      at[t].values[r] = last = (rhs - block[0][r][r] * last) * inverse;
      if (reaches_later[r]) at[t].multipliers[0][0] = last_upper = block[2][r][r] * inverse;
    }
    for (ptrdiff_t t = levels - 2; reaches_later[r] && t >= 0; t--)
      at[t].values[r] = last = at[t].values[r] - at[t].multipliers[0][0] * last;
  }
}
