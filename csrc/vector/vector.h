/* The vector layer. The build sets DISFOM_BITS to 32, 64 or 128, and DISFOM_VECTOR_HEADER to one of
 * the headers beside this one. Each defines `vec`, which holds LANES values of type `real`, `mask`,
 * which holds one flag for each lane, and the operations that portable.h documents.
 */
#ifndef DISFOM_VECTOR_H
#define DISFOM_VECTOR_H

#include <float.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>
#include <tgmath.h>

#include "runtime/platform.h"

/* The name at link time of a function that is compiled for each code path and type. The build sets
 * DISFOM_PATH, to avx2_64 for example. A header says `#define f PER_PATH(f)` before it declares f.
 */
#define PER_PATH(name) WITH_PATH(disfom_##name##_, DISFOM_PATH)
#define WITH_PATH(prefix, path) JOINED(prefix, path)
#define JOINED(a, b) a##b

/* Scalars are of type `wide`. 128 bits stand for long double, whatever its size. */
#if DISFOM_BITS == 32
typedef float real;
typedef double wide;
#define LIMIT(name) FLT_##name
#elif DISFOM_BITS == 64
typedef double real, wide;
#define LIMIT(name) DBL_##name
#else
typedef long double real, wide;
#define LIMIT(name) LDBL_##name
#endif
#define IS_WIDEST (DISFOM_BITS == 128)
#define REAL_MAX LIMIT(MAX)
#define REAL_MIN LIMIT(MIN)
#define REAL_EPSILON LIMIT(EPSILON)
#define REAL_TRUE_MIN LIMIT(TRUE_MIN)
#define WIDE_MAX (IS_WIDEST ? (wide)REAL_MAX : DBL_MAX)
#define WIDE_EPSILON (IS_WIDEST ? (wide)REAL_EPSILON : DBL_EPSILON)

#include DISFOM_VECTOR_HEADER

/* Optional: mbits(m) packs a mask into MASK_BITS <= 16 bits; bits_count(bits) counts its lanes; and
 * vexpand(bits, a) undoes vcompress, and leaves +0 in the other lanes. Without
 * HAS_EXPAND they are never called. */
#ifndef HAS_EXPAND
#define HAS_EXPAND 0
#define MASK_BITS LANES
INLINE unsigned mbits(mask m) { return (void)m, 0; }
INLINE size_t bits_count(unsigned bits) { return bits; }
INLINE vec vexpand(unsigned bits, vec a) { return (void)bits, a; }
#endif

/* Optional: access to the first `count` lanes, and no memory beyond. The others load as +0. */
#ifndef HAS_PARTIAL_ACCESS
INLINE vec vload_first(const real *from, size_t count)
{
    real lanes[LANES] = {0};
    memcpy(lanes, from, count * sizeof(real));
    return vload(lanes);
}

INLINE void vstore_first(real *to, size_t count, vec a)
{
    real lanes[LANES];
    vstore(lanes, a);
    memcpy(to, lanes, count * sizeof(real));
}
#endif

/* Lane k is from[k][index]. */
INLINE vec vgather(const real *const from[LANES], size_t index)
{
    real lanes[LANES];
    _Pragma("GCC unroll 16") for (size_t k = 0; k < LANES; k++) lanes[k] = from[k][index];
    return vload(lanes);
}

/* Each lane's own index. */
INLINE vec vindices(void)
{
    static const real index[16] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
    return vload(index);
}

/* The first `count` lanes. */
INLINE mask mfirst(size_t count) { return vless(vindices(), vset((real)(int)count)); }

/* Keeps the bits of `a` when it ties with a bound, and keeps a NaN. */
INLINE vec vclip(vec a, vec lower, vec upper) { return vmin(upper, vmax(lower, a)); }
INLINE vec vdistance(vec a, vec b) { return vabs(vsub(a, b)); }

/* from + move, rounded towards `from`, so that a limit on the moves also holds for the result. Just
 * over half an epsilon of a number leads to its neighbour (Rump, Zimmermann, Boldo and Melquiond,
 * "Computing predecessor and successor in rounding to nearest", 2009). */
INLINE vec add_no_further(vec from, vec move)
{
    const vec x = vadd(from, move);
    const vec back = vmul(vabs(x), vset(REAL_EPSILON / 2 * (1 + REAL_EPSILON)));
    return vsub(x, vflip(vkeep(vless(vabs(move), vdistance(x, from)), back), move));
}

#endif
