/* Vectors of `real` as wide as the host's registers, in the syntax that GCC and Clang share. */

#include <stddef.h>
#include <stdint.h>
#include <string.h>

#if defined(__AVX512F__)
#define HOST_BYTES 64
#define REGISTERS 32
#elif defined(__AVX__)
#define HOST_BYTES 32
#define REGISTERS 16
#elif defined(__aarch64__)
#define HOST_BYTES 16
#define REGISTERS 32
#else
#define HOST_BYTES 16
#define REGISTERS 16
#endif

#ifndef VECTOR_BYTES
#define VECTOR_BYTES HOST_BYTES
#endif

#define LANES (VECTOR_BYTES / REAL_BYTES)

#if REAL_BYTES == 4
typedef float real;
typedef int32_t lane_index;
#else
typedef double real;
typedef int64_t lane_index;
#endif

typedef real vec __attribute__((vector_size(VECTOR_BYTES)));
typedef lane_index index_vec __attribute__((vector_size(VECTOR_BYTES)));

#define CACHE_LINE 64
#define ALIGNED __attribute__((aligned(VECTOR_BYTES)))
#define INLINE static inline __attribute__((always_inline))

/* Unrolling turns look-ups in the term tables into constants and arrays into registers. */
#define UNROLLED _Pragma("GCC unroll 64")

/* Stops the compiler from loading a value again for each product that uses it. */
#if defined(__AVX__)
#define KEEP_IN_REGISTER(value) __asm__("" : "+v"(value))
#else
#define KEEP_IN_REGISTER(value)
#endif

#define LANES_2(f, k) f(k), f(k + 1)
#define LANES_4(f, k) LANES_2(f, k), LANES_2(f, k + 2)
#define LANES_8(f, k) LANES_4(f, k), LANES_4(f, k + 4)
#if LANES == 2
#define EACH_LANE(f) LANES_2(f, 0)
#elif LANES == 4
#define EACH_LANE(f) LANES_4(f, 0)
#elif LANES == 8
#define EACH_LANE(f) LANES_8(f, 0)
#else
#define EACH_LANE(f) LANES_8(f, 0), LANES_8(f, 8)
#endif

/* Lane k of the result is lane pick(k) of a followed by b. */
#if defined(__clang__)
#define SHUFFLE(a, b, pick) __builtin_shufflevector(a, b, EACH_LANE(pick))
#else
#define SHUFFLE(a, b, pick) __builtin_shuffle(a, b, (index_vec){EACH_LANE(pick)})
#endif

#define PICK_EARLIER(k) ((k) + LANES - 1)
#define PICK_LATER(k) ((k) + 1)

/* The values so many places after those of *at. */
INLINE vec shifted(const vec *at, int places)
{
  vec result;
  memcpy(&result, (const real *)at + places, sizeof result);
  return result;
}

/* Not 1 - mask: -ffast-math would regroup (1 - mask) + tiny, and lose the tiny number. */
INLINE vec one_where_zero(vec mask) { return (vec)((mask == 0) & (index_vec)((vec){0} + 1)); }

INLINE vec kept_where_positive(vec values, vec mask) { return (vec)((mask > 0) & (index_vec)values); }

/* Exchanges the two off-diagonal squares of side SIDE within each of twice that side. */
#define PICK_FIRST(k) ((k) & SIDE ? (k) - SIDE + LANES : (k))
#define PICK_SECOND(k) ((k) & SIDE ? (k) + LANES : (k) + SIDE)
#define EXCHANGE_SQUARES(rows, side)                                 \
  UNROLLED for (int k = 0; k < LANES; k++) {                         \
    enum { SIDE = side };                                            \
    if (k & SIDE) continue;                                          \
    const vec first = rows[k], second = rows[k + SIDE];              \
    rows[k] = SHUFFLE(first, second, PICK_FIRST);                    \
    rows[k + SIDE] = SHUFFLE(first, second, PICK_SECOND);            \
  }

/* Transposes a LANES x LANES tile. */
INLINE void transpose(const vec *from, ptrdiff_t from_stride, vec *to, ptrdiff_t to_stride)
{
  vec rows[LANES];
  UNROLLED for (int k = 0; k < LANES; k++) rows[k] = from[k * from_stride];
  EXCHANGE_SQUARES(rows, 1)
#if LANES > 2
  EXCHANGE_SQUARES(rows, 2)
#endif
#if LANES > 4
  EXCHANGE_SQUARES(rows, 4)
#endif
#if LANES > 8
  EXCHANGE_SQUARES(rows, 8)
#endif
  UNROLLED for (int k = 0; k < LANES; k++) to[k * to_stride] = rows[k];
}

int lanes(void) { return LANES; }
