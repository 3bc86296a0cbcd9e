/* AVX2. A mask is a vector whose lanes are all ones or all zeros. */
#include <immintrin.h>

#if DISFOM_BITS == 32
#define LANES 8
#define OP(name) _mm256_##name##_ps
#define TO_FLOATS(a) (a)
#define FROM_FLOATS(a) (a)
typedef __m256 vec;
#else
#define LANES 4
#define OP(name) _mm256_##name##_pd
#define TO_FLOATS _mm256_castpd_ps
#define FROM_FLOATS _mm256_castps_pd
typedef __m256d vec;
#endif
typedef vec mask;

INLINE vec vload(const real *from) { return OP(loadu)(from); }
INLINE void vstore(real *to, vec a) { OP(storeu)(to, a); }
INLINE vec vset(real a) { return OP(set1)(a); }

INLINE vec vadd(vec a, vec b) { return OP(add)(a, b); }
INLINE vec vsub(vec a, vec b) { return OP(sub)(a, b); }
INLINE vec vmul(vec a, vec b) { return OP(mul)(a, b); }
INLINE vec vmin(vec a, vec b) { return OP(min)(a, b); }
INLINE vec vmax(vec a, vec b) { return OP(max)(a, b); }
INLINE vec vabs(vec a) { return OP(andnot)(vset(-0.0f), a); }
INLINE vec vflip(vec a, vec sign) { return OP(xor)(a, OP(and)(sign, vset(-0.0f))); }

INLINE mask vless(vec a, vec b) { return OP(cmp)(a, b, _CMP_LT_OQ); }
INLINE mask vequal(vec a, vec b) { return OP(cmp)(a, b, _CMP_EQ_OQ); }
INLINE mask vnot_at_most(vec a, vec b) { return OP(cmp)(a, b, _CMP_NLE_UQ); }
INLINE mask mand(mask a, mask b) { return OP(and)(a, b); }
INLINE mask mor(mask a, mask b) { return OP(or)(a, b); }
INLINE mask mbut_not(mask a, mask b) { return OP(andnot)(b, a); }
INLINE size_t mcount(mask m) { return (size_t)__builtin_popcount((unsigned)OP(movemask)(m)); }

INLINE vec vselect(mask m, vec yes, vec no) { return OP(blendv)(no, yes, m); }
INLINE vec vkeep(mask m, vec a) { return OP(and)(m, a); }

/* For each mask of eight 32-bit lanes, the indices of the flagged lanes, one to a nibble. */
#define BIT(m, i) ((m) >> (i)&1u)
#define NEXT(m, i, later) (BIT(m, i) * (i) | (later) << 4 * BIT(m, i))
#define UPPER_HALF(m) NEXT(m, 4, NEXT(m, 5, NEXT(m, 6, NEXT(m, 7, 0u))))
#define ORDER_1(m) NEXT(m, 0, NEXT(m, 1, NEXT(m, 2, NEXT(m, 3, UPPER_HALF(m)))))
#define ORDER_4(m) ORDER_1(m), ORDER_1(m + 1), ORDER_1(m + 2), ORDER_1(m + 3)
#define ORDER_16(m) ORDER_4(m), ORDER_4(m + 4), ORDER_4(m + 8), ORDER_4(m + 12)
#define ORDER_64(m) ORDER_16(m), ORDER_16(m + 16), ORDER_16(m + 32), ORDER_16(m + 48)
static const uint32_t lane_order[256] = {ORDER_64(0), ORDER_64(64), ORDER_64(128), ORDER_64(192)};

INLINE vec vcompress(mask m, vec a)
{
    __m256i packed = _mm256_set1_epi32((int)lane_order[_mm256_movemask_ps(TO_FLOATS(m))]);
    __m256i order = _mm256_srlv_epi32(packed, _mm256_setr_epi32(0, 4, 8, 12, 16, 20, 24, 28));
    return FROM_FLOATS(_mm256_permutevar8x32_ps(TO_FLOATS(a), order));
}

INLINE real reduce(vec a, vec (*combine)(vec, vec))
{
    a = combine(a, OP(permute2f128)(a, a, 1));
    a = combine(a, FROM_FLOATS(_mm256_permute_ps(TO_FLOATS(a), _MM_SHUFFLE(1, 0, 3, 2))));
    if (LANES == 8)
        a = combine(a, FROM_FLOATS(_mm256_permute_ps(TO_FLOATS(a), _MM_SHUFFLE(2, 3, 0, 1))));
    return a[0];
}

INLINE real vtotal(vec a) { return reduce(a, vadd); }
INLINE real vleast(vec a) { return reduce(a, vmin); }
INLINE real vgreatest(vec a) { return reduce(a, vmax); }
