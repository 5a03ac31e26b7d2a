/* A Kalman filter for each sensor's error, which is white noise plus three slow parts:
   amplitude * (lasting + wandering) + background. Arrays are (steps, sensors, ...). */

/* Writes four numbers for each reading: the three gains, and one over the deviation of its
   innovation. A variance of zero marks a gap. Returns the sum of the deviations' logarithms. */
double find_gains(int64_t steps, int64_t sensors, const double *white, const double *amplitudes,
                  const double *variances, double memory, double *gains)
{
  double total = 0;
  for (int64_t sensor = 0; sensor < sensors; sensor++) {
    double p[3][3] = {{variances[0]}, {0, variances[1]}, {0, 0, variances[2]}};
    for (int64_t k = sensor; k < steps * sensors; k += sensors) {
      double h[3] = {amplitudes[k], amplitudes[k], 1}, ph[3], *gain = gains + 4 * k;
      memset(gain, 0, 4 * sizeof(double));
      if (white[k] > 0) {
        for (int a = 0; a < 3; a++) ph[a] = dot3(p[a], h);
        double variance = white[k] + fmax(dot3(ph, h), 0);
        for (int a = 0; a < 3; a++) gain[a] = ph[a] / variance;
        for (int a = 0; a < 3; a++) for (int b = 0; b < 3; b++) p[a][b] -= gain[a] * ph[b];
        gain[3] = 1 / sqrt(variance);
        total -= log(gain[3]);
      }
      for (int a = 0; a < 3; a++) p[1][a] *= memory, p[a][1] *= memory;
      p[1][1] += (1 - memory * memory) * variances[1];
    }
  }
  return total;
}

/* Replaces `columns` series by their innovations, each of unit variance. `state` has three
   zeroed rows of `columns` for each sensor, and ends with the backgrounds in the third. */
#define WHITEN(name, type)                                                                        \
  void name(int64_t steps, int64_t sensors, const double *amplitudes, double memory,              \
            const double *gains, int64_t columns, type *values, type *state)                      \
  {                                                                                               \
    typedef type wide __attribute__((vector_size(32), aligned(sizeof(type))));                    \
    const int64_t width = sizeof(wide) / sizeof(type);                                            \
    for (int64_t sensor = 0; sensor < sensors; sensor++) {                                        \
      type *lasting = state + 3 * sensor * columns, *wandering = lasting + columns;               \
      type *background = wandering + columns;                                                     \
      for (int64_t k = sensor; k < steps * sensors; k += sensors) {                               \
        const type g0 = gains[4 * k], g1 = gains[4 * k + 1], g2 = gains[4 * k + 2];               \
        const type inverse = gains[4 * k + 3], amplitude = amplitudes[k], decay = memory;         \
        type *row = values + k * columns;                                                         \
        int64_t c = 0;                                                                            \
        for (; c + width <= columns; c += width) INNOVATE(wide)                                   \
        for (; c < columns; c++) INNOVATE(type)                                                   \
      }                                                                                           \
    }                                                                                             \
  }

#define INNOVATE(kind)                                                                            \
  {                                                                                               \
    kind *l = (kind *)(lasting + c), *w = (kind *)(wandering + c), *b = (kind *)(background + c); \
    kind surprise = *(kind *)(row + c) - amplitude * (*l + *w) - *b;                              \
    *l += g0 * surprise, *w = decay * (*w + g1 * surprise), *b += g2 * surprise;                  \
    *(kind *)(row + c) = inverse * surprise;                                                      \
  }

WHITEN(whiten_float32, float)
WHITEN(whiten_float64, double)
