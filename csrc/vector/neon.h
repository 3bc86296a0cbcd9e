/* AArch64 NEON. A mask is a vector whose lanes are all ones or all zeros. */
#include <arm_neon.h>

#if DISFOM_BITS == 32
#define LANES 4
#define OP(name) name##_f32
#define MASK_OP(name) name##_u32
typedef float32x4_t vec;
typedef uint32x4_t mask;
#else
#define LANES 2
#define OP(name) name##_f64
#define MASK_OP(name) name##_u64
typedef float64x2_t vec;
typedef uint64x2_t mask;
#endif

INLINE vec vload(const real *from) { return OP(vld1q)(from); }
INLINE void vstore(real *to, vec a) { OP(vst1q)(to, a); }
INLINE vec vset(real a) { return OP(vdupq_n)(a); }

INLINE mask vless(vec a, vec b) { return OP(vcltq)(a, b); }
INLINE mask vequal(vec a, vec b) { return OP(vceqq)(a, b); }
INLINE mask vat_most(vec a, vec b) { return OP(vcleq)(a, b); }
INLINE mask vnot_at_most(vec a, vec b) { return ~OP(vcleq)(a, b); }
INLINE mask mand(mask a, mask b) { return a & b; }
INLINE mask mor(mask a, mask b) { return a | b; }
INLINE mask mbut_not(mask a, mask b) { return a & ~b; }
INLINE size_t mcount(mask m) { return MASK_OP(vaddvq)(m & 1); }

INLINE vec vselect(mask m, vec yes, vec no) { return OP(vbslq)(m, yes, no); }
INLINE vec vkeep(mask m, vec a) { return (vec)(m & (mask)a); }

INLINE vec vadd(vec a, vec b) { return OP(vaddq)(a, b); }
INLINE vec vsub(vec a, vec b) { return OP(vsubq)(a, b); }
INLINE vec vmul(vec a, vec b) { return OP(vmulq)(a, b); }
INLINE vec vdiv(vec a, vec b) { return OP(vdivq)(a, b); }
INLINE vec vsqrt(vec a) { return OP(vsqrtq)(a); }
/* FMIN and FMAX treat signed zeros and NaN otherwise than the layer asks. */
INLINE vec vmin(vec a, vec b) { return vselect(vless(a, b), a, b); }
INLINE vec vmax(vec a, vec b) { return vselect(vless(b, a), a, b); }
INLINE vec vabs(vec a) { return OP(vabsq)(a); }
INLINE vec vflip(vec a, vec sign) { return (vec)((mask)a ^ ((mask)sign & (mask)vset(-0.0f))); }

#if DISFOM_BITS == 32
/* For each mask, the byte indices of the flagged lanes. */
#define L(i) (0x03020100u + 0x04040404u * (i))
static const uint32_t lane_order[16][LANES] = {
    {0},
    {L(0)},
    {L(1)},
    {L(0), L(1)},
    {L(2)},
    {L(0), L(2)},
    {L(1), L(2)},
    {L(0), L(1), L(2)},
    {L(3)},
    {L(0), L(3)},
    {L(1), L(3)},
    {L(0), L(1), L(3)},
    {L(2), L(3)},
    {L(0), L(2), L(3)},
    {L(1), L(2), L(3)},
    {L(0), L(1), L(2), L(3)},
};
#undef L

INLINE vec vcompress(mask m, vec a)
{
    mask order = vld1q_u32(lane_order[vaddvq_u32(m & (mask){1, 2, 4, 8})]);
    return (vec)vqtbl1q_u8((uint8x16_t)a, (uint8x16_t)order);
}
#else
INLINE vec vcompress(mask m, vec a) { return vselect(m, a, vdupq_laneq_f64(a, 1)); }
#endif

INLINE real vtotal(vec a) { return OP(vaddvq)(a); }
INLINE real vleast(vec a) { return OP(vminvq)(a); }
INLINE real vgreatest(vec a) { return OP(vmaxvq)(a); }
