/* A Kalman filter for each sensor's error: white noise plus `parts` slow ones, each a size times
   a process of unit variance that keeps the share `memory` from one step to the next. */

typedef struct {
  int64_t steps, sensors, parts;
  const double *sizes;  /* (parts, steps, sensors) */
  const double *memory;
  double *gains;  /* for each reading: the parts' gains, and one over the innovation's deviation */
} Filter;

/* A white variance of zero marks a gap. Returns the sum of the deviations' logarithms. */
double find_gains(const Filter *filter, const double *white)
{
  const int64_t n = filter->parts, readings = filter->steps * filter->sensors;
  const double *memory = filter->memory;
  double total = 0, p[n][n], ph[n];
  for (int64_t sensor = 0; sensor < filter->sensors; sensor++) {
    for (int a = 0; a < n; a++) for (int b = 0; b < n; b++) p[a][b] = a == b;
    for (int64_t k = sensor; k < readings; k += filter->sensors) {
      double *gain = filter->gains + (n + 1) * k, slow = 0;
      for (int a = 0; a < n; a++) {
        ph[a] = 0;
        for (int b = 0; b < n; b++) ph[a] += p[a][b] * filter->sizes[b * readings + k];
        slow += ph[a] * filter->sizes[a * readings + k];
      }
      double inverse = white[k] > 0 ? 1 / (white[k] + fmax(slow, 0)) : 0;
      gain[n] = sqrt(inverse);
      if (white[k] > 0) total -= log(gain[n]);
      for (int a = 0; a < n; a++) {
        gain[a] = ph[a] * inverse;
        for (int b = 0; b < n; b++) p[a][b] = (p[a][b] - gain[a] * ph[b]) * memory[a] * memory[b];
        p[a][a] += 1 - memory[a] * memory[a];
      }
    }
  }
  return total;
}

/* Replaces `columns` series by their innovations, each of unit variance. `state` is zeroed, is
   (sensors, parts, columns), and ends with the parts' last estimates. */
#define WHITEN(name, type)                                                                  \
  void name(const Filter *filter, int64_t columns, type *values, type *state)               \
  {                                                                                         \
    typedef type wide __attribute__((vector_size(32), aligned(sizeof(type))));              \
    const int64_t n = filter->parts, readings = filter->steps * filter->sensors;            \
    const int64_t width = sizeof(wide) / sizeof(type);                                      \
    type size[n], gain[n + 1], memory[n];                                                   \
    for (int a = 0; a < n; a++) memory[a] = filter->memory[a];                              \
    for (int64_t k = 0; k < readings; k++) {                                                \
      type *row = values + k * columns, *own = state + k % filter->sensors * n * columns;   \
      for (int a = 0; a < n; a++) size[a] = filter->sizes[a * readings + k];                \
      for (int a = 0; a <= n; a++) gain[a] = filter->gains[(n + 1) * k + a];                \
      int64_t c = 0;                                                                        \
      for (; c + width <= columns; c += width) INNOVATE(wide)                               \
      for (; c < columns; c++) INNOVATE(type)                                               \
    }                                                                                       \
  }

#define PART(kind, a) *(kind *)(own + (a) * columns + c)
#define INNOVATE(kind)                                                                      \
  {                                                                                         \
    kind surprise = *(kind *)(row + c);                                                     \
    for (int a = 0; a < n; a++) surprise -= size[a] * PART(kind, a);                        \
    for (int a = 0; a < n; a++) PART(kind, a) = memory[a] * (PART(kind, a) + gain[a] * surprise); \
    *(kind *)(row + c) = gain[n] * surprise;                                                \
  }

WHITEN(whiten_float32, float)
WHITEN(whiten_float64, double)
