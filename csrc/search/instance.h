/* One row of a problem, and how its coordinates are read and written. */
#pragma once

#include "../kernel.h"
#include "../vector/sums.h"

/* An array, or with index_mask 0 one vector that stands for a scalar at every index. */
typedef struct {
    const real *data;
    size_t index_mask;
} stream;

/* Which operands a loop reads, and which ramps it makes of them (see ramps.h). */
typedef enum {
    PLAIN,    /* v */
    CENTERED, /* v and the center */
    BOXED,    /* v, the center and the box */
    BETWEEN,  /* with a ball: the moves between the two centers */
    BEYOND    /* with a ball: the moves past either center */
} shape_kind;

typedef struct {
    size_t length;
    shape_kind shape;
    stream v, center, ball_center, lower, upper;
    double slack;
    /* A power of two that multiplies each value as it is read. It is 1 unless a sum overflowed. */
    real scale;
    bool swapped; /* the two centers have changed places, to project onto the ball */
    bool checked; /* the data are known to be finite, and `scale` is settled */

    /* Scratch space */
    real *tops, *heights;
    struct tally *tallies;
    struct shortlist *shortlists; /* one for each chunk, or NULL */
    size_t workers;
} instance;

/* One vector of each operand. Lanes past the end hold zeros, which contribute to no sum. */
typedef struct {
    vec v, center, ball_center, lower, upper;
} operands;

/* Sums up to here leave room for the few additions that follow them. */
#define SAFE_SUM (REAL_MAX / 16)

/* Below this length the data stay in cache, and searching all of them costs less than sampling. */
#define SAMPLE_FROM_LENGTH 4096

/* How far ahead, in values, a loop asks for the arrays that it reads. */
#define PREFETCH_DISTANCE (2048 / sizeof(real))

INLINE vec load_array(const real *from, size_t count)
{
    return count == LANES ? vload(from) : vload_first(from, count);
}

INLINE void store_array(real *to, size_t count, vec a)
{
    if (count == LANES)
        vstore(to, a);
    else
        vstore_first(to, count, a);
}

/* A store across two cache lines costs double, so a short first vector aligns the others. */
INLINE size_t unaligned_head(const real *x, size_t length)
{
    return lesser_size(-(uintptr_t)x % sizeof(vec) / sizeof(real), length);
}

INLINE void prefetch_ahead(const real *at)
{
    /* Integer arithmetic, because the address may lie past the end of the array. */
    __builtin_prefetch((const void *)((uintptr_t)at + PREFETCH_DISTANCE * sizeof(real)));
}

INLINE vec load_stream(stream s, size_t i, size_t count, bool scaled, real scale)
{
    vec a = load_array(s.data + (i & s.index_mask), count);
    return scaled ? vmul(a, vset(scale)) : a;
}

INLINE operands load(const instance *p, size_t i, size_t count, shape_kind shape, bool scaled)
{
    operands o = {load_stream(p->v, i, count, scaled, p->scale), vset(0), vset(0), vset(0),
                  vset(0)};
    prefetch_ahead(p->v.data + (i & p->v.index_mask));
    if (shape >= CENTERED) {
        o.center = load_stream(p->center, i, count, scaled, p->scale);
        prefetch_ahead(p->center.data + (i & p->center.index_mask));
    }
    if (shape >= BOXED) {
        o.lower = load_stream(p->lower, i, count, scaled, p->scale);
        o.upper = load_stream(p->upper, i, count, scaled, p->scale);
    }
    if (shape >= BETWEEN) {
        o.ball_center = load_stream(p->ball_center, i, count, scaled, p->scale);
        prefetch_ahead(p->ball_center.data + (i & p->ball_center.index_mask));
    }
    return o;
}

INLINE vec into_box(vec a, operands o) { return vclip(a, o.lower, o.upper); }

/* Undoes the scaling. A tiny center or bound lost bits to it, so those are read afresh. */
static vec unscale(const instance *p, size_t i, size_t count, vec x)
{
    operands o = load(p, i, count, BEYOND, false);
    vec exact[] = {o.lower, o.upper, into_box(o.center, o), into_box(o.ball_center, o)};
    vec result = into_box(vmul(x, vset(1 / p->scale)), o);
    for (size_t k = 0; k < sizeof exact / sizeof *exact; k++)
        result = vselect(vequal(x, vmul(exact[k], vset(p->scale))), exact[k], result);
    return result;
}

/* Calls function(..., shape, scaled) with both as constants, except in the rare scaled case. */
#define SPECIALISE(p, function, ...)                                                               \
    ((p)->scale != 1          ? function(__VA_ARGS__, (p)->shape, true)                            \
     : (p)->shape == PLAIN    ? function(__VA_ARGS__, PLAIN, false)                                \
     : (p)->shape == CENTERED ? function(__VA_ARGS__, CENTERED, false)                             \
     : (p)->shape == BOXED    ? function(__VA_ARGS__, BOXED, false)                                \
     : (p)->shape == BETWEEN  ? function(__VA_ARGS__, BETWEEN, false)                              \
                              : function(__VA_ARGS__, BEYOND, false))

INLINE real entry(stream s, size_t i) { return s.data[i & s.index_mask]; }

/* The loops only notice that a sum is not finite. This tells bad data from an overflow. */
static disfom_status check_finite(const instance *p)
{
    for (size_t i = 0; i < p->length; i++) {
        if (!isfinite(entry(p->v, i)))
            return DISFOM_NONFINITE_V;
        if (!isfinite(entry(p->center, i)) || !isfinite(entry(p->ball_center, i)))
            return DISFOM_NONFINITE_CENTER;
    }
    return DISFOM_OK;
}

/* A scale at which `length` distances of up to 4 REAL_MAX add up to at most SAFE_SUM. */
static real safe_scale(size_t length) { return (real)ldexp(1, -ilogb((double)length + 1) - 7); }

/* Scaling rounds subnormal values, so the radius gives up enough to keep the answer inside. */
static double scaled_radius(const instance *p, double radius)
{
    if (p->scale == 1)
        return radius;
    return greater(radius * p->scale - 2.0 * (double)p->length * REAL_TRUE_MIN, 0);
}

/* Whether `distance` is within `radius`, both scaled, give or take rounding. It is the distance
 * from `from` to the point of the box nearest to `to`. The rule is that of L1Ball.contains. */
static bool within_slack(const instance *p, double distance, double radius, stream from, stream to)
{
    if (distance <= radius)
        return true;
    double allowed = radius + p->slack * radius;
    for (size_t i = 0; i < p->length; i++) {
        double x = clamp(entry(to, i), entry(p->lower, i), entry(p->upper, i));
        if (x != entry(from, i))
            allowed += p->slack * p->scale * fabs(x) + REAL_TRUE_MIN;
    }
    return distance <= allowed;
}
