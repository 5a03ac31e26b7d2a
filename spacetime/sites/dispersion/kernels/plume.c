/* The Gaussian plume of docs/model.md, and its derivatives. Loops are written to vectorise. */

#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#define INLINE static inline __attribute__((always_inline))

/* Metres: the plume's first width and depth. Then the bends of the spreads, per metre:
   Draxler's across, and Briggs's upward. */
#define FIRST_WIDTH 1.2f
#define FIRST_DEPTH 0.4f
#define WIDTH_BEND 6.75e-4f
#define DEPTH_BEND 1.5e-3f
/* The most that the logarithm of a fitted width may rise. That is a deviation of 30 degrees, wider
   than in the most unstable air. Beyond it, a source in a ring of gas could explain any sensor. */
#define WIDEST 1.0

enum { VALUE, PLUME_EDGE, BY_X, BY_Y, BY_Z, BY_SIZE, BY_TURN, BY_WIDTH, BY_DEPTH, OUTPUTS };
/* For each moment: the wind, now and as its mean over two earlier times; 1 / speed; and the squared
   spreads per distance. */
enum { EAST, NORTH, RECENT_EAST, RECENT_NORTH, PAST_EAST, PAST_NORTH, SLOWNESS, WIDE, DEEP, WIND_ROWS };
#define RECENT 120.f
#define PAST 480.f
#define AT(row) wind[(row) * moments]
/* For each point that is read: x, y, z, its squared blur, its share of its sensor, and that. */
enum { POINT = 6 };

/* exp(x) for x <= 0, to 1e-6. It stops at exp(-10), whose fourth power is still a normal number. */
INLINE float falling(float x)
{
  float rest = (x < -10.f ? -10.f : x) * 1.44269504f;
  int32_t whole = (int32_t)(rest - 0.5f);
  float f = (rest - whole) * 0.69314718f, power;
  int32_t bits = (whole + 127) << 23;
  memcpy(&power, &bits, 4);
  return power * (1 + f * (1 + f * (.5f + f * (1 / 6.f + f * (1 / 24.f + f * (1 / 120.f + f / 720))))));
}

INLINE void plume(const float *point, float x, float y, float z, float size2, const float *wind,
                  int64_t moments, float *out)
{
  const float slowness = AT(SLOWNESS), wide = AT(WIDE), deep = AT(DEEP);
  float dx = point[0] - x, dy = point[1] - y, below = point[2] - z, above = point[2] + z;
  float flat = dx * dx + dy * dy, inverse = 1 / sqrtf(flat + 1e-4f);
  float first = FIRST_WIDTH * FIRST_WIDTH + size2, squared = flat + first;
  float distance = sqrtf(squared), near = 1 / squared;

  /* The gas has come with the mean wind of its time on the way. */
  float age = distance * slowness, recent = age < RECENT ? age / RECENT : 1;
  float past = (age < RECENT ? 0 : age < PAST ? age - RECENT : PAST - RECENT) / (PAST - RECENT);
  float east = (1 - recent) * AT(EAST) + (recent - past) * AT(RECENT_EAST) + past * AT(PAST_EAST);
  float north = (1 - recent) * AT(NORTH) + (recent - past) * AT(RECENT_NORTH) + past * AT(PAST_NORTH);
  float unit = 1 / sqrtf(east * east + north * north + 1e-12f);
  east *= unit, north *= unit;
  float cosine = (east * dx + north * dy) * inverse, sine = (east * dy - north * dx) * inverse;

  float bend = 1 / (1 + sqrtf(WIDTH_BEND * distance));
  float flattening = 1 / (1 + DEPTH_BEND * distance);
  float grown = wide * bend * bend, born = (first + point[3]) * near;
  float risen = deep * squared * flattening;
  float across = 1 / (grown + born), upward = 1 / (risen + FIRST_DEPTH * FIRST_DEPTH);

  /* Each factor is the fourth power of the plume edge's, which is twice as wide and as deep. */
  float side = falling((cosine - 1) * across / 4);
  float direct = falling(-below * below * upward / 8), image = falling(-above * above * upward / 8);
  float peak = point[4] * 0.15915494f * slowness * sqrtf(across * upward * near);
  out[PLUME_EDGE] = peak * side * (direct + image);
  side *= side, direct *= direct, image *= image;
  side *= side * peak, direct *= direct, image *= image;
  float value = out[VALUE] = side * (direct + image);

  /* By the angular and by the vertical variance, and by the squared distance. */
  float by_across = value * across * ((1 - cosine) * across - 0.5f);
  float by_upward = upward * (side * upward * (direct * below * below + image * above * above) - value) / 2;
  float by_squared = near * (by_upward * risen * (1 + flattening) / 2 - value / 2
                             - by_across * (born + grown * (1 - bend) / 2));
  float by_cosine = value * across * inverse;
  out[BY_X] = -2 * dx * by_squared - by_cosine * (east - cosine * dx * inverse);
  out[BY_Y] = -2 * dy * by_squared - by_cosine * (north - cosine * dy * inverse);
  out[BY_Z] = side * upward * (direct * below - image * above);
  out[BY_SIZE] = 2 * size2 * (by_squared + by_across * near);
  out[BY_TURN] = value * across * sine;
  out[BY_WIDTH] = 2 * by_across * grown;
  out[BY_DEPTH] = 2 * by_upward * risen;
}

/* The measured wind, (WIND_ROWS, moments), with the errors of the air, which go evenly from the first row
   of `air` to the second. The depth goes with the width. To be freed. */
static float *corrected(int64_t moments, const float *measured, const double *air)
{
  enum { TURN, SPEED, MIXING, PARTS = 5 };
  const double *end = air + PARTS, slower = exp(-air[SPEED]);
  const double wide[] = {fmin(air[MIXING], WIDEST), fmin(end[MIXING], WIDEST)};
  const double turning = (end[TURN] - air[TURN]) / moments, along = cos(turning), across = sin(turning);
  const double widening = exp(2 * (wide[1] - wide[0]) / moments);
  double cosine = cos(air[TURN]), sine = sin(air[TURN]), width = exp(2 * wide[0]);
  float *whole = memcpy(malloc(WIND_ROWS * moments * sizeof(float)), measured, WIND_ROWS * moments * sizeof(float));
  for (float *wind = whole; wind < whole + moments; wind++) {
    for (int row = EAST; row < SLOWNESS; row += 2) {
      const float east = AT(row), north = AT(row + 1);
      AT(row) = cosine * east - sine * north, AT(row + 1) = sine * east + cosine * north;
    }
    AT(SLOWNESS) *= slower, AT(WIDE) *= width, AT(DEEP) *= width;
    const double next = cosine * along - sine * across;
    sine = sine * along + cosine * across, cosine = next, width *= widening;
  }
  return whole;
}

/* `places` is (many, 3): one, or one for each step. `out` is (OUTPUTS, moments, sensors). A sensor's
   points follow each other. */
void respond(int64_t moments, const float *measured, const double *air, int64_t count,
             const float *restrict points, int64_t many, const double *places, double size, int64_t sensors,
             float *restrict out)
{
  const float size2 = size * size, *point = points;
  float *wind = corrected(moments, measured, air);
  float *path = malloc((3 + OUTPUTS) * moments * sizeof(float)), *sums = path + 3 * moments;
  for (int64_t k = 0, each = moments / many; k < many; k++) for (int axis = 0; axis < 3; axis++)
    for (int64_t t = k * each; t < (k + 1) * each; t++) path[axis * moments + t] = places[3 * k + axis];
  for (int64_t sensor = 0; sensor < sensors; sensor++) {
    memset(sums, 0, OUTPUTS * moments * sizeof(float));
    for (; point < points + count * POINT && point[5] == sensor; point += POINT) {
#pragma GCC ivdep
      for (int64_t t = 0; t < moments; t++) {
        float found[OUTPUTS];
        plume(point, path[t], path[moments + t], path[2 * moments + t], size2, wind + t, moments, found);
#pragma GCC unroll 9
        for (int k = 0; k < OUTPUTS; k++) sums[k * moments + t] += found[k];
      }
    }
    for (int64_t k = 0; k < OUTPUTS * moments; k++) out[k * sensors + sensor] = sums[k];
  }
  free(wind), free(path);
}

/* `places` is (3, many). Adds to `out`, (moments / gusts, sensors, many). */
void couple(int64_t moments, const float *measured, const double *air, int64_t count,
            const float *restrict points, int64_t many, const float *restrict places, double size,
            int64_t gusts, int64_t sensors, const float *restrict rates, float *restrict out)
{
  const float size2 = size * size;
  float *wind = corrected(moments, measured, air);
  for (int64_t t = 0; t < moments; t++) {
    const float rate = rates[t / gusts] / gusts;
    for (const float *point = points; rate != 0 && point < points + count * POINT; point += POINT) {
      float *to = out + (t / gusts * sensors + (int64_t)point[5]) * many;
#pragma GCC ivdep
      for (int64_t p = 0; p < many; p++) {
        float found[OUTPUTS];
        plume(point, places[p], places[many + p], places[2 * many + p], size2, wind + t, moments, found);
        to[p] += rate * found[VALUE];
      }
    }
  }
  free(wind);
}
