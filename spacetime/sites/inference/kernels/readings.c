/* What the inference's kernels share: a span's readings, and logarithms that vectorise. */

#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#define INLINE static inline __attribute__((always_inline))
#define EACH_READING _Pragma("GCC ivdep") for (int64_t i = 0; i < count; i++)

/* The rows of `table`, as `Site.table` stacks them. Each has `count` readings, step by step. */
enum { EXISTS, EXCESS, TRANSFORMED, CEILING, WIDTH, GIVEN, BACKGROUND, NOISE, RELATIVE, OFFSET, DRIFT,
       CLEAN_AIR, UNSTEADINESS, IS_PEAK };
#define READ(row) table[(row) * count + i]

#define CLEAN 2.0 /* deviations, below which a reading is clean air */
#define SPIKE 2.0 /* by which a transformed peak must exceed the model to be set aside */

/* log x = e log 2 + 2 atanh((m - 1) / (m + 1)) for x = m 2^e, with m between the roots of 1/2 and 2. */
#define LOGARITHM(name, real, whole, digits, root_half, terms)                               \
  INLINE real name(real x)                                                                   \
  {                                                                                          \
    whole bits;                                                                              \
    memcpy(&bits, &x, sizeof x);                                                             \
    const int32_t exponent = (bits - root_half) >> digits;                                   \
    bits -= exponent * ((whole)1 << digits);                                                 \
    real m, series = 0;                                                                      \
    memcpy(&m, &bits, sizeof m);                                                             \
    const real s = (m - 1) / (m + 1);                                                        \
    _Pragma("GCC unroll 10")                                                                 \
    for (int k = terms - 1; k >= 0; k--) series = series * (s * s) + (real)2 / (2 * k + 1);  \
    return exponent * (real)M_LN2 + s * series + (x - x); /* the last keeps a NaN */          \
  }
LOGARITHM(logarithm, double, int64_t, 52, 0x3fe6a09e667f3bcd, 10)
LOGARITHM(single_logarithm, float, int32_t, 23, 0x3f3504f3, 4)

INLINE double area_sine(double x) { return copysign(logarithm(fabs(x) + sqrt(1 + x * x)), x); }

/* Of a transformed reading. One that is only known to lie below a ceiling agrees with all below. */
#define RESIDUAL(read, ceiling, modelled) \
  ((ceiling) == INFINITY ? (read) - (modelled) : (ceiling) < (modelled) ? (ceiling) - (modelled) : 0)

/* One over the chance that a sensor reads clean air although a plume should be there. `edge` is how
   far the plume edge lies above the plume, both transformed. It is 0 on the plume's axis. */
#define ODDS_OF_A_MISS(edge) (1.2f + (edge) * (edge) / 8)
