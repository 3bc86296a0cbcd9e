/* exp and log of floats and doubles, to about 2 eps. Each can work in units of a power of two, so
 * that a value far outside the type's range keeps its digits. */
#pragma once

#include "vector.h"

/* LN2_HIGH and LN2_LOW are ln 2 in two parts. A product of the first with an exponent is exact. The
 * two counts are of the terms of each series that reach the type's precision. */
#if DISFOM_BITS == 32
typedef uint32_t bits VECTOR_OF_BYTES(sizeof(vec));
#define LN2_HIGH 0x1.62e4p-1f
#define LN2_LOW 0x1.7f7d1cp-20f
#define LOG_TERMS 4
#define EXP_TERMS 6
#else
typedef uint64_t bits VECTOR_OF_BYTES(sizeof(vec));
#define LN2_HIGH 0x1.62e42fee00000p-1
#define LN2_LOW 0x1.a39ef35793c76p-33
#define LOG_TERMS 10
#define EXP_TERMS 12
#endif

#define LN2 ((real)0x1.62e42fefa39efp-1)
#define FRACTION_BITS (LIMIT(MANT_DIG) - 1)
#define EXPONENT_BIAS (LIMIT(MAX_EXP) - 1)
/* Adding this rounds a small number to a whole one, which then stands in the lowest bits. */
#define WHOLE ((real)1.5 / REAL_EPSILON)

INLINE bits bits_of(vec a)
{
    bits b;
    return memcpy(&b, &a, sizeof b), b;
}

INLINE vec from_bits(bits b)
{
    vec a;
    return memcpy(&a, &b, sizeof a), a;
}

INLINE vec vround(vec a) { return vsub(vadd(a, vset(WHOLE)), vset(WHOLE)); }

/* 2^n, for a whole n that makes it a normal number. */
INLINE vec two_to(vec n)
{
    return from_bits(bits_of(vadd(n, vset(WHOLE + EXPONENT_BIAS))) << FRACTION_BITS);
}

/* An even number of coefficients, the lowest first, as two chains that run side by side. */
INLINE vec polynomial(vec x, const double *coefficients, size_t count)
{
    const vec square = vmul(x, x);
    vec odd = vset((real)coefficients[count - 1]), even = vset((real)coefficients[count - 2]);
    _Pragma("GCC unroll 8") for (size_t k = count - 2; k > 0; k -= 2)
    {
        odd = vadd(vmul(odd, square), vset((real)coefficients[k - 1]));
        even = vadd(vmul(even, square), vset((real)coefficients[k - 2]));
    }
    return vadd(vmul(odd, x), even);
}

/* The number (1 + excess) 2^twos, whose first factor is between the roots of 1/2 and 2. */
typedef struct {
    vec excess, twos;
} factored;

/* `a` is positive and normal. */
INLINE factored factors_of(vec a)
{
    const bits all = bits_of(a), one = bits_of(vset(1));
    const bits biased = (all + (one - bits_of(vset((real)0x1.6a09e667f3bcdp-1)))) >> FRACTION_BITS;
    return (factored){vsub(from_bits(all - (biased << FRACTION_BITS) + one), vset(1)),
                      vsub(from_bits(biased + bits_of(vset(WHOLE))), vset(WHOLE + EXPONENT_BIAS))};
}

/* The logarithm, by the series of the inverse hyperbolic tangent. */
INLINE vec log_of(factored a)
{
    static const double series[] = {2. / 3,  2. / 5,  2. / 7,  2. / 9,  2. / 11,
                                    2. / 13, 2. / 15, 2. / 17, 2. / 19, 2. / 21};
    const vec s = vdiv(a.excess, vadd(a.excess, vset(2)));
    /* The floor changes no digit, and keeps the powers from being subnormal, which is slow. */
    const vec square = vmax(vmul(s, s), vset(REAL_EPSILON * REAL_EPSILON));
    const vec rest = vmul(vmul(s, square), polynomial(square, series, LOG_TERMS));
    return vadd(vadd(vadd(s, s), rest), vmul(a.twos, vset(LN2)));
}

/* log(|a| / 2^exponent). */
INLINE vec log_in_units(vec a, int exponent)
{
    a = vabs(a);
    const mask subnormal = vless(a, vset(REAL_MIN));
    factored f = factors_of(vselect(subnormal, vmul(a, vset(0x1p64f)), a));
    f.twos = vsub(vsub(f.twos, vset((real)exponent)), vkeep(subnormal, vset(64)));
    return vselect(vequal(a, vset(0)), vset(-INFINITY),
                   vselect(vequal(a, vset(INFINITY)), a, log_of(f)));
}

/* log(a) for a positive and normal a. Near 1 it reads `less_one`, which is a - 1 with the digits
 * that a has no room for. */
INLINE vec log_given_less_one(vec a, vec less_one)
{
    factored f = factors_of(a);
    f.excess = vselect(vequal(f.twos, vset(0)), less_one, f.excess);
    return log_of(f);
}

/* (exp(r) - 1 - r) / r^2, for an r within ln(2)/2 of 0. */
INLINE vec exp_remainder(vec r)
{
    static const double series[] = {1. / 2,       1. / 6,        1. / 24,        1. / 120,
                                    1. / 720,     1. / 5040,     1. / 40320,     1. / 362880,
                                    1. / 3628800, 1. / 39916800, 1. / 479001600, 1. / 6227020800};
    return polynomial(r, series, EXP_TERMS);
}

/* exp(y) / 2^twos - 1, with `twos` the whole number nearest to y / ln 2. */
INLINE vec exp_excess(vec y, vec twos)
{
    const vec r = vsub(vsub(y, vmul(twos, vset(LN2_HIGH))), vmul(twos, vset(LN2_LOW)));
    return vadd(r, vmul(vmul(r, r), exp_remainder(r)));
}

INLINE vec exp_fraction(vec y, vec twos) { return vadd(vset(1), exp_excess(y, twos)); }

/* exp(y) - 1, with all its digits near 0. exp(y) must be a normal number. */
INLINE vec exp_less_one(vec y)
{
    const vec twos = vround(vmul(y, vset(1 / LN2))), scale = two_to(twos);
    return vadd(vmul(exp_excess(y, twos), scale), vsub(scale, vset(1)));
}

/* exp(y) 2^exponent. */
INLINE vec exp_in_units(vec y, int exponent)
{
    y = vclip(y, vset(-8 * LIMIT(MAX_EXP)), vset(8 * LIMIT(MAX_EXP)));
    const vec twos = vround(vmul(y, vset(1 / LN2))), most = vset(2 * (EXPONENT_BIAS - 1));
    const vec total = vclip(vadd(twos, vset((real)exponent)), vsub(vset(0), most), most);
    const vec half = vround(vmul(total, vset(0.5)));
    return vmul(vmul(exp_fraction(y, twos), two_to(half)), two_to(vsub(total, half)));
}

/* exp(y) for a y up to 0, as a term of a sum that holds a 1: it is 0 where it could not show. */
INLINE vec exp_of_term(vec y)
{
    const vec least = vset(DISFOM_BITS == 32 ? -80 : -200), bounded = vmax(y, least);
    const vec twos = vround(vmul(bounded, vset(1 / LN2)));
    return vkeep(vless(least, y), vmul(exp_fraction(bounded, twos), two_to(twos)));
}
