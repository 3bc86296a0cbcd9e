/* Plain C, one lane wide. This file defines what each vector operation means. */
#define LANES 1

typedef real vec;
typedef bool mask;

/* Addresses need only the alignment of a `real`. */
INLINE vec vload(const real *from) { return *from; }
INLINE void vstore(real *to, vec a) { *to = a; }
INLINE vec vset(real a) { return a; }

#define HAS_PARTIAL_ACCESS
INLINE vec vload_first(const real *from, size_t count) { return count ? *from : 0; }
INLINE void vstore_first(real *to, size_t count, vec a)
{
    if (count)
        *to = a;
}

INLINE vec vadd(vec a, vec b) { return a + b; }
INLINE vec vsub(vec a, vec b) { return a - b; }
INLINE vec vmul(vec a, vec b) { return a * b; }
INLINE vec vdiv(vec a, vec b) { return a / b; }
INLINE vec vsqrt(vec a) { return sqrt(a); }
/* On a tie or a NaN, these two return b. */
INLINE vec vmin(vec a, vec b) { return a < b ? a : b; }
INLINE vec vmax(vec a, vec b) { return a > b ? a : b; }
INLINE vec vabs(vec a) { return fabs(a); }
/* a, negated where the sign bit of `sign` is set. */
INLINE vec vflip(vec a, vec sign) { return a * copysign((real)1, sign); }

INLINE mask vless(vec a, vec b) { return a < b; }
INLINE mask vequal(vec a, vec b) { return a == b; }
INLINE mask vat_most(vec a, vec b) { return a <= b; }
/* Unlike vless(b, a), true for a NaN. */
INLINE mask vnot_at_most(vec a, vec b) { return !(a <= b); }
INLINE mask mand(mask a, mask b) { return a & b; }
INLINE mask mor(mask a, mask b) { return a | b; }
INLINE mask mbut_not(mask a, mask b) { return a & !b; }
INLINE size_t mcount(mask m) { return m; }

INLINE vec vselect(mask m, vec yes, vec no) { return m ? yes : no; }
/* a where m is set, and +0 elsewhere. */
INLINE vec vkeep(mask m, vec a) { return m ? a : 0; }
/* The flagged lanes first, in order. The other lanes hold anything. */
INLINE vec vcompress(mask m, vec a) { return (void)m, a; }

/* Across the lanes. The sum is pairwise. */
INLINE real vtotal(vec a) { return a; }
INLINE real vleast(vec a) { return a; }
INLINE real vgreatest(vec a) { return a; }
