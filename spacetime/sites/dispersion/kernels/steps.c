/* From the steady state of each moment to the rows of a response, as `Row` in protocol.py has them. */

#include <math.h>
#include <stdint.h>
#include <stdlib.h>

#define EACH(i, count) _Pragma("GCC ivdep") for (int64_t i = 0; i < (count); i++)

enum { VALUE, PLUME_EDGE, BY_X, BY_Y, BY_Z, BY_SIZE, BY_TURN, BY_WIDTH, BY_DEPTH };
enum { BY_PATH = 8, ROWS = 11 };

/* `unit` is (9, moments, sensors), and `out` (ROWS, moments, sensors). For each moment there are
   the share of the speed that is drift, with which gas may go anywhere, and the complex change of the
   wind's logarithm in a step. */
void by_air(int64_t moments, int64_t sensors, const float *restrict unit, const double *calms,
            const double *change, int64_t depth_with_width, float *restrict out)
{
  const int64_t count = moments * sensors;
  const float with_width = depth_with_width;
#define UNIT(row) unit[(row) * count + i]
#define OUT(row) out[(row) * count + i]
  EACH(i, count) {
    OUT(0) = UNIT(VALUE), OUT(2) = UNIT(BY_SIZE), OUT(3) = UNIT(BY_TURN);
    OUT(4) = -UNIT(VALUE); /* a plume thins as 1 / speed */
    OUT(5) = UNIT(BY_WIDTH) + with_width * UNIT(BY_DEPTH), OUT(6) = (1 - with_width) * UNIT(BY_DEPTH);
    OUT(BY_PATH) = UNIT(BY_X), OUT(BY_PATH + 1) = UNIT(BY_Y), OUT(BY_PATH + 2) = UNIT(BY_Z);
  }
  for (int64_t t = 0; t < moments; t++) {
    float highest = 0, calm = calms[t];
    for (int64_t i = t * sensors; i < (t + 1) * sensors; i++) highest = UNIT(PLUME_EDGE) > highest ? UNIT(PLUME_EDGE) : highest;
    const float anywhere = calm * calm * calm * calm * highest, faster = change[2 * t], turned = change[2 * t + 1];
    _Pragma("GCC ivdep") for (int64_t i = t * sensors; i < (t + 1) * sensors; i++)
      OUT(1) = UNIT(PLUME_EDGE) + anywhere, OUT(7) = UNIT(VALUE) * faster - UNIT(BY_TURN) * turned;
  }
}

static void spread(int64_t steps, int64_t sensors, const double *by_step, double *restrict by_reading)
{
  for (int64_t s = 0; s < sensors; s++) for (int64_t t = 0; t < steps; t++) by_reading[t * sensors + s] = by_step[t];
}

/* From the ROWS of a unit rate to the response. The terms are (many, steps). */
void with_rates(int64_t steps, int64_t sensors, const float *restrict unit, const double *rates, int64_t shifts,
                const double *path_terms, int64_t changes, const double *rate_terms, double *restrict out)
{
  const int64_t count = steps * sensors;
  double *rate = malloc(2 * count * sizeof(double)), *term = rate + count;
  spread(steps, sensors, rates, rate);
  for (int row = 0; row < ROWS; row++) EACH(i, count) OUT(row) = rate[i] * UNIT(row);
  for (int64_t k = shifts - 1; shifts > 1 && k >= 0; k--) {
    spread(steps, sensors, path_terms + k * steps, term);
    for (int row = BY_PATH; row < ROWS; row++) EACH(i, count) OUT(row + 3 * k) = term[i] * OUT(row);
  }
  for (int64_t k = 0; k < changes; k++) {
    spread(steps, sensors, rate_terms + k * steps, term);
    EACH(i, count) OUT(BY_PATH + 3 * shifts + k) = term[i] * UNIT(VALUE);
  }
  free(rate);
}
