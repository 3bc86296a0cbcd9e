/* The vector layer. The build sets DISFOM_BITS to 32 or 64, and DISFOM_VECTOR_HEADER to one of the
 * headers beside this one. Each defines `vec`, which holds LANES values of type `real`, `mask`,
 * which holds one flag for each lane, and the operations that portable.h documents.
 */
#ifndef DISFOM_VECTOR_H
#define DISFOM_VECTOR_H

#include <float.h>
#include <math.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#if DISFOM_BITS == 32
typedef float real;
#define REAL_MAX FLT_MAX
#define REAL_EPSILON FLT_EPSILON
#define REAL_TRUE_MIN FLT_TRUE_MIN
#define NEXT_AFTER nextafterf
#else
typedef double real;
#define REAL_MAX DBL_MAX
#define REAL_EPSILON DBL_EPSILON
#define REAL_TRUE_MIN DBL_TRUE_MIN
#define NEXT_AFTER nextafter
#endif

/* Forced, so that an argument that is constant at the call selects code at compile time. */
#define INLINE static inline __attribute__((always_inline))

#include DISFOM_VECTOR_HEADER

/* Optional: mbits(m) packs a mask into MASK_BITS <= 16 bits; bits_count(bits) counts its lanes; and
 * vexpand(bits, a) undoes vcompress, and leaves +0 in the other lanes. */
#ifndef HAS_EXPAND
#define HAS_EXPAND 0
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

/* Keeps the bits of `a` when it ties with a bound, and keeps a NaN. */
INLINE vec vclip(vec a, vec lower, vec upper) { return vmin(upper, vmax(lower, a)); }
INLINE vec vdistance(vec a, vec b) { return vabs(vsub(a, b)); }

#endif
