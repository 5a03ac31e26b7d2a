#include <stdint.h>

/* target[rows[i], columns[j]] += block[i, j] */
void extend_add(double *restrict target, int64_t width, const int64_t *rows, int64_t row_count,
                const int64_t *columns, int64_t column_count, const double *restrict block,
                int64_t stride) {
  for (int64_t i = 0; i < row_count; i++) {
    double *to = target + rows[i] * width;
    for (int64_t j = 0; j < column_count; j++) to[columns[j]] += block[i * stride + j];
  }
}
