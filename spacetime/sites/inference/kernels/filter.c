/* A Kalman filter for each sensor's error: white noise plus `n` slow parts, each a size times a
   process of unit variance that keeps the share `memory` from one step to the next.

   `filter` is (steps, 2 n + 1, sensors rounded up to 8): the parts' sizes, their gains, and one over
   the innovation's deviation. Beyond the last sensor it leaves values as they are. */

/* A vector that is wider than the registers goes through memory, at a sixth of the speed. */
#if defined __AVX512F__
#define LANES 8
#elif defined __AVX__
#define LANES 4
#else
#define LANES 2
#endif
#define EACH_LANE for (int l = 0; l < LANES; l++)
#define EACH_PART(a) _Pragma("GCC unroll 6") for (int a = 0; a < n; a++)
#define FILTER(t, row, sensor) (filter + ((t) * (2 * n + 1) + (row)) * ((sensors + 7) / 8 * 8) + (sensor))
/* With their number fixed, the usual parts stay in registers. */
#define BY_PARTS(call, ...) (n == 4 ? call(4, __VA_ARGS__) : n == 5 ? call(5, __VA_ARGS__) : call(n, __VA_ARGS__))
/* A part that has died away would become a denormal number, and those are very slow. */
#define FLUSH 1e-18f
typedef double lanes __attribute__((vector_size(8 * LANES), aligned(8)));

INLINE lanes load(const double *from, const double *end)
{
  if (from + LANES <= end) return *(const lanes *)from;
  double rest[LANES] = {0};
  memcpy(rest, from, (end - from) * sizeof(double));
  return *(lanes *)rest;
}

INLINE void store(lanes value, double *to, const double *end)
{
  if (to + LANES <= end) *(lanes *)to = value;
  else { const lanes rest = value; memcpy(to, &rest, (end - to) * sizeof(double)); }
}

INLINE void gains_of(const int n, int64_t steps, int64_t sensors, const double *shapes, const double *sizes,
                     const double *memory, const double *white, double *filter, double *inverses)
{
  const int64_t count = steps * sensors;
  lanes p[n][n], ph[n], size[n], is_sensor;
  for (int64_t first = 0; first < sensors; first += LANES) {
    EACH_LANE is_sensor[l] = first + l < sensors;
    EACH_PART(a) EACH_PART(b) p[a][b] = (lanes){0} + (double)(a == b);
    for (int64_t t = 0, i = first; t < steps; t++, i += sensors) {
      lanes slow = {0}, inverse, root, variance = is_sensor * load(white + i, white + count);
      EACH_PART(a) size[a] = is_sensor * sizes[a] * load(shapes + a * count + i, shapes + n * count);
      EACH_PART(a) {
        ph[a] = (lanes){0};
        EACH_PART(b) ph[a] += p[a][b] * size[b];
        slow += ph[a] * size[a];
      }
      inverse = 1 / (variance + (lanes)((slow > 0) & (__typeof__(slow > 0))slow));
      inverse = (lanes)((variance > 0) & (__typeof__(slow > 0))inverse);
      EACH_LANE root[l] = sqrt(inverse[l]);
      *(lanes *)FILTER(t, 2 * n, first) = root + (1 - is_sensor);
      EACH_PART(a) {
        const lanes gain = ph[a] * inverse;
        *(lanes *)FILTER(t, a, first) = size[a], *(lanes *)FILTER(t, n + a, first) = gain;
        EACH_PART(b) p[a][b] = (p[a][b] - gain * ph[b]) * (memory[a] * memory[b]);
        p[a][a] += 1 - memory[a] * memory[a];
      }
    }
  }
  for (int64_t t = 0; t < steps; t++) memcpy(inverses + t * sensors, FILTER(t, 2 * n, 0), sensors * sizeof(double));
}

/* `shapes` are (n, steps, sensors). A white variance of zero marks a gap. */
void find_gains(int64_t steps, int64_t sensors, int64_t n, const double *shapes, const double *sizes,
                const double *memory, const double *white, double *filter, double *inverses)
{
  BY_PARTS(gains_of, steps, sensors, shapes, sizes, memory, white, filter, inverses);
}

#define ROWS 8 /* that are filtered together, since each waits for its own last step */
INLINE void whiten_rows(const int n, int64_t steps, int64_t sensors, const double *filter,
                        const double *memory, int64_t rows, double *values, double *last)
{
  const int64_t count = steps * sensors;
  const double *end = values + rows * count;
  for (int64_t row = 0; row < rows; row += ROWS) for (int64_t first = 0; first < sensors; first += LANES) {
    const int many = rows - row < ROWS ? rows - row : ROWS;
    lanes state[ROWS][n], size[n], gain[n];
    memset(state, 0, sizeof state);
    for (int64_t t = 0; t < steps; t++) {
      const lanes inverse = *(lanes *)FILTER(t, 2 * n, first);
      EACH_PART(a) size[a] = *(lanes *)FILTER(t, a, first), gain[a] = memory[a] * *(lanes *)FILTER(t, n + a, first);
      for (int r = 0; r < many; r++) {
        double *own = values + (row + r) * count + t * sensors + first;
        lanes surprise = load(own, end);
        EACH_PART(a) surprise -= size[a] * state[r][a];
        EACH_PART(a) state[r][a] = memory[a] * state[r][a] + FLUSH + gain[a] * surprise;
        store(inverse * surprise, own, end);
      }
    }
    if (last && !row) store(state[0][0], last + first, last + sensors);
  }
}

/* Replaces (rows, steps, sensors) values by their innovations, each of unit variance. `last`, if
   given, gets each sensor's last estimate of the first part in the first row. */
void whiten(int64_t steps, int64_t sensors, int64_t n, const double *filter, const double *memory,
            int64_t rows, double *values, double *last)
{
  BY_PARTS(whiten_rows, steps, sensors, filter, memory, rows, values, last);
}

#define PART(kind, a) *(kind *)(own + (a) * places + p)
#define INNOVATE(kind)                                                                  \
  {                                                                                     \
    kind surprise = scale * *(kind *)(row + p) + FLUSH;                                 \
    EACH_PART(a) surprise -= size[a] * PART(kind, a);                                   \
    EACH_PART(a) PART(kind, a) = memory[a] * PART(kind, a) + FLUSH + gain[a] * surprise; \
    *(kind *)(row + p) = inverse * surprise;                                            \
  }

INLINE void whiten_columns(const int n, int64_t steps, int64_t sensors, const double *filter,
                           const double *memories, const double *scales, int64_t places, float *values)
{
  typedef float wide __attribute__((vector_size(8 * LANES), aligned(4)));
  float *state = calloc(sensors * n * places, sizeof(float)), size[n], gain[n], memory[n];
  EACH_PART(a) memory[a] = memories[a];
  for (int64_t t = 0; t < steps; t++) for (int64_t s = 0; s < sensors; s++) {
    float *row = values + (t * sensors + s) * places, *own = state + s * n * places;
    const float scale = scales[t * sensors + s], inverse = *FILTER(t, 2 * n, s);
    EACH_PART(a) size[a] = *FILTER(t, a, s), gain[a] = memories[a] * *FILTER(t, n + a, s);
    int64_t p = 0;
    for (; p + 2 * LANES <= places; p += 2 * LANES) INNOVATE(wide)
    for (; p < places; p++) INNOVATE(float)
  }
  free(state);
}

/* The same for (steps, sensors, places) in single precision, each times its reading's scale. */
void whiten_places(int64_t steps, int64_t sensors, int64_t n, const double *filter, const double *memory,
                   const double *scales, int64_t places, float *values)
{
  BY_PARTS(whiten_columns, steps, sensors, filter, memory, scales, places, values);
}

/* Adds the products of (rows, count) values to the entries `at` of `sums`, whose rows are `stride`
   apart. For so few rows, BLAS takes five times as long. */
void add_products(int64_t rows, int64_t count, const double *values, const int64_t *at, int64_t stride,
                  double *sums)
{
  enum { BLOCK = LANES == 8 ? 4 : 3 }; /* as many products as the registers hold */
#define EACH_IN_BLOCK(k) _Pragma("GCC unroll 4") for (int k = 0; k < BLOCK; k++)
  for (int64_t a = 0; a < rows; a += BLOCK) for (int64_t b = 0; b <= a; b += BLOCK) {
    const double *left[BLOCK], *right[BLOCK];
    lanes totals[BLOCK][BLOCK] = {0};
    EACH_IN_BLOCK(k) left[k] = values + (a + k < rows ? a + k : a) * count;
    EACH_IN_BLOCK(k) right[k] = values + (b + k < rows ? b + k : b) * count;
    int64_t i = 0;
    for (; i + LANES <= count; i += LANES)
      EACH_IN_BLOCK(j) EACH_IN_BLOCK(k) totals[j][k] += *(const lanes *)(left[j] + i) * *(const lanes *)(right[k] + i);
    EACH_IN_BLOCK(j) EACH_IN_BLOCK(k) {
      if (a + j >= rows || b + k > a + j) continue;
      const lanes own = totals[j][k];
      double total = 0;
      EACH_LANE total += own[l];
      for (int64_t rest = i; rest < count; rest++) total += left[j][rest] * right[k][rest];
      sums[at[a + j] * stride + at[b + k]] += total;
      if (b + k < a + j) sums[at[b + k] * stride + at[a + j]] += total;
    }
  }
}
