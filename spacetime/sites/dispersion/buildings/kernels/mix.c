/* Looking footprints up, and mixing them by wind direction: docs/buildings.md has the formulas. */

#include <math.h>
#include <stdint.h>
#include <string.h>

#define INLINE static inline __attribute__((always_inline))

/* For numbers that are finite and not negative. Not every compiler has the type. */
INLINE float from_half(uint16_t half)
{
  int32_t bits = (half < 0x400 ? 0 : half + (112 << 10)) << 13;
  float value;
  memcpy(&value, &bits, 4);
  return value;
}

/* Trilinear. `planes` has those of x, then y, then z; `frame` the origin and the three axes; and
   `table` a row of `width` for each vertex. `out` is (many, parts, width), and its parts are the
   value and its derivatives by the site's x, y and z. */
void look_up(const int64_t *counts, const double *planes, const double *frame, const uint16_t *table,
             int64_t width, double scale, int64_t many, const double *points, int64_t parts,
             float *restrict out)
{
  const double *axes = frame + 3;
  for (const double *point = points; point < points + 3 * many; point += 3, out += parts * width) {
    int64_t cell[3];
    double share[3], slope[3];
    const double *own = planes;
    for (int a = 0; a < 3; own += counts[a++]) {
      double along = 0;
      for (int b = 0; b < 3; b++) along += axes[3 * a + b] * (point[b] - frame[b]);
      int64_t k = 0;
      while (k < counts[a] - 2 && own[k + 1] < along) k++;
      double size = own[k + 1] - own[k], raw = (along - own[k]) / size;
      cell[a] = k, share[a] = fmin(fmax(raw, 0), 1), slope[a] = (raw == share[a]) / size;
    }
    for (int corner = 0; corner < 8; corner++) {
      int64_t vertex = 0;
      double hat[3], rise[3];
      for (int a = 0; a < 3; a++) {
        int side = corner >> a & 1;
        vertex = vertex * counts[a] + cell[a] + side;
        hat[a] = side ? share[a] : 1 - share[a], rise[a] = side ? slope[a] : -slope[a];
      }
      double weights[4] = {hat[0] * hat[1] * hat[2]};
      for (int a = 0; a < 3; a++) for (int b = 0; b < 3; b++)
        weights[1 + b] += axes[3 * a + b] * rise[a] * hat[(a + 1) % 3] * hat[(a + 2) % 3];
      const uint16_t *row = table + vertex * width;
      for (int part = 0; part < parts; part++) {
        const float weight = weights[part] / scale;
        for (int64_t k = 0; k < width; k++) out[part * width + k] += weight * from_half(row[k]);
      }
    }
  }
}

/* exp(x) for x <= 0, to 1e-6. A floor keeps denormal numbers, which are slow, out of products. */
INLINE float falling(float x)
{
  float rest = (x < -20.f ? -20.f : x) * 1.44269504f;
  int32_t whole = (int32_t)(rest - 0.5f);
  float f = (rest - whole) * 0.69314718f, power;
  int32_t bits = (whole + 127) << 23;
  memcpy(&power, &bits, 4);
  return power * (1 + f * (1 + f * (.5f + f * (1 / 6.f + f * (1 / 24.f + f * (1 / 120.f + f / 720))))));
}

enum { COSINE, SINE, VARIANCE, EDGE_VARIANCE, SWAYED, SCALE };
enum { VALUE, PLUME_EDGE, BY_TURN, BY_WIDTH, KINDS };
#define WIND(row) wind[row * moments + t]
#define WEIGHT(kind) weights[(kind * count + d) * moments + t]
#define EACH_MOMENT _Pragma("GCC ivdep") for (int64_t t = 0; t < moments; t++)

/* Von Mises weights of `count` evenly spaced directions, which sum to SCALE, and their derivatives.
   `wind` is (6, moments), and `weights` (KINDS, count, moments). */
void weigh(int64_t moments, const float *restrict wind, int64_t count, float *restrict weights)
{
  float sums[KINDS][moments];
  memset(sums, 0, sizeof sums);
  for (int64_t d = 0; d < count; d++) {
    const float east = cos(2 * M_PI * d / count), north = sin(2 * M_PI * d / count);
    EACH_MOMENT {
      float drop = east * WIND(COSINE) + north * WIND(SINE) - 1, sharpness = 1 / WIND(VARIANCE);
      float own = falling(drop * sharpness);
      sums[VALUE][t] += WEIGHT(VALUE) = own;
      sums[PLUME_EDGE][t] += WEIGHT(PLUME_EDGE) = falling(drop / WIND(EDGE_VARIANCE));
      sums[BY_TURN][t] += WEIGHT(BY_TURN) = own * sharpness * (north * WIND(COSINE) - east * WIND(SINE));
      sums[BY_WIDTH][t] += WEIGHT(BY_WIDTH) = own * drop * -2 * WIND(SWAYED) * sharpness * sharpness;
    }
  }
  for (int64_t d = 0; d < count; d++) EACH_MOMENT {
    float inverse = 1 / sums[VALUE][t], share = WEIGHT(VALUE) * inverse;
    WEIGHT(VALUE) = WIND(SCALE) * share;
    WEIGHT(PLUME_EDGE) *= WIND(SCALE) / sums[PLUME_EDGE][t];
    WEIGHT(BY_TURN) = WIND(SCALE) * inverse * (WEIGHT(BY_TURN) - share * sums[BY_TURN][t]);
    WEIGHT(BY_WIDTH) = WIND(SCALE) * inverse * (WEIGHT(BY_WIDTH) - share * sums[BY_WIDTH][t]);
  }
}

/* The value high * (high / low)^level, the plume edge and the derivatives. `parts` is (2, 8, count), for
   the low and the high mixing; `unit` has the rows of OpenAir._unit_response. */
void blend(int64_t count, const float *restrict parts, const float *log_ratio, const float *level,
           const float *by_depth, const float *factor, const float *ratio, double largest,
           float *restrict unit)
{
  const float *low = parts, *high = parts + 8 * count, bound = largest;
  _Pragma("GCC ivdep") for (int64_t k = 0; k < count; k++) {
    float share = fabsf(log_ratio[k]) < bound ? level[k] : 0, value = factor[k] * high[k];
    float by_low = -factor[k] * share * ratio[k], by_high = factor[k] * (1 + share);
    float plume_edge = low[5 * count + k] + high[5 * count + k];
    unit[k] = value, unit[count + k] = plume_edge > value ? plume_edge : value;
    _Pragma("GCC unroll 6") for (int row = 2; row < 8; row++) {
      int64_t part = (row - (row < 6)) * count + k;
      unit[row * count + k] = by_low * low[part] + by_high * high[part];
    }
    unit[8 * count + k] = value * log_ratio[k] * by_depth[k];
  }
}
