/* Every subproblem comes down to a sum of ramps. At the threshold t, a coordinate moves
 *
 *     clip(top - t, 0, height)
 *
 * away from its center, and the moves add up to N(t), which is piecewise linear and falls with t.
 * A center outside the box is first moved to the box, which adds a constant `base` to N.
 *
 * With a weight w and the metric m, a coordinate moves at the rate w/m, and its move counts w times
 * in N. In units of that rate it is the same ramp, with the slope w^2/m.
 *
 * To solve N(t) = target is the continuous quadratic knapsack problem. Kiwiel (Mathematical
 * Programming, 2008) surveys the searches over its breakpoints, and Condat (Mathematical
 * Programming, 2016) the methods for the simplex and the l1 ball.
 */
#pragma once

#include "instance.h"

/* Weights from 1/WEIGHT_RANGE to WEIGHT_RANGE have squares that can be added up and divided by. */
#define WEIGHT_RANGE (DISFOM_BITS == 32 ? 0x1p20f : DISFOM_BITS == 64 ? (real)0x1p200 : REAL_MAX)
/* The range of those squares, and so of all slopes. In floats it is over 10^12. */
#define SLOPE_RANGE (IS_WIDEST ? REAL_MAX : WEIGHT_RANGE * WEIGHT_RANGE)

typedef struct {
    vec top, height, slope;
    vec base;                /* not finite if the data are bad, or out of the type's range */
    vec from, to, direction; /* the move starts at `from`, and ends at `to` at full height */
    vec weight;
    vec inertia; /* With a metric, 1 over the rate. */
} ramps;

INLINE bool has_base(shape_kind shape)
{
    return shape == BOXED || shape == DIRECTED || shape & HAS_SLOPES;
}

/* 0, or a NaN where `a` is not finite. */
INLINE vec nan_unless_finite(vec a) { return vsub(a, a); }

INLINE vec infinite_unless_in_range(vec weight)
{
    const mask small = mbut_not(vless(weight, vset(1 / WEIGHT_RANGE)), vequal(weight, vset(0)));
    return vkeep(mor(small, vnot_at_most(weight, vset(WEIGHT_RANGE))), vset(INFINITY));
}

/* It is also infinite if the metric is not positive and finite. */
INLINE vec infinite_unless_slope_in_range(vec slope)
{
    return vkeep(is_outside(slope, 1 / SLOPE_RANGE, SLOPE_RANGE), vset(INFINITY));
}

/* Both tests, for a loop that makes no ramps. A weight of 0 is tested as one of 1 is. */
INLINE vec infinite_unless_both_in_range(vec weight, vec metric)
{
    const vec counted = vselect(vequal(weight, vset(0)), vset(1), weight);
    return vadd(infinite_unless_in_range(weight),
                infinite_unless_slope_in_range(vdiv(vmul(counted, counted), metric)));
}

INLINE ramps unweighted_ramps(operands o, shape_kind shape)
{
    ramps r = {.from = o.center, .to = o.v};
    if (geometry(shape) == RISING)
        return (ramps){.top = o.v, .height = vset(INFINITY)};
    if (shape & ONE_WAY) {
        r.direction = shape & HAS_WEIGHTS ? vflip(o.direction, o.weights) : o.direction;
        r.from = into_box(o.center, o);
        r.to = vselect(vless(r.direction, vset(0)), o.lower, o.upper);
    } else if (geometry(shape) == BETWEEN) {
        r.from = into_box(o.ball_center, o);
        r.to = into_box(o.center, o);
        r.direction = vsub(r.to, r.from);
    } else {
        if (shape & HAS_BOX) {
            r.from = into_box(o.center, o);
            r.to = into_box(o.v, o);
        }
        if (shape == BEYOND) {
            vec other = into_box(o.ball_center, o);
            r.from = vclip(o.v, vmin(r.from, other), vmax(r.from, other));
        }
        r.direction = shape & HAS_CENTER ? vsub(o.v, r.from) : o.v;
        r.top = vabs(r.direction);
        r.height = shape & HAS_BOX ? vdistance(r.to, r.from) : r.top;
        r.base = shape & HAS_BOX ? vdistance(r.from, o.center) : vset(0);
        return r;
    }
    r.top = vflip(vsub(o.v, r.from), r.direction);
    r.height = vdistance(r.to, r.from);
    return r;
}

INLINE ramps with_weights(ramps r, shape_kind shape)
{
    const mask counts = vless(vset(0), r.weight);
    const vec unit = vselect(counts, r.weight, vset(INFINITY));
    r.top = vdiv(r.top, unit);
    r.height = shape & HAS_BOX ? vkeep(counts, vdiv(r.height, unit)) : r.top;
    r.slope = vmul(r.weight, r.weight);
    return r;
}

INLINE ramps with_metric(ramps r, vec metric, shape_kind shape)
{
    const mask counts = shape & HAS_WEIGHTS ? vless(vset(0), r.weight) : mfirst(LANES);
    const vec weight = shape & HAS_WEIGHTS ? vselect(counts, r.weight, vset(1)) : vset(1);
    r.inertia = shape & HAS_WEIGHTS ? vdiv(metric, weight) : metric;
    r.slope = vdiv(weight, r.inertia);
    r.base = vadd(r.base, infinite_unless_slope_in_range(r.slope));
    /* A ramp whose height underflows must still be able to reach its end. */
    const vec height = vmax(vmul(r.height, r.inertia), vmin(r.height, vset(REAL_TRUE_MIN)));
    r.top = vmul(r.top, shape & HAS_WEIGHTS ? vkeep(counts, r.inertia) : r.inertia);
    if (shape & HAS_BOX)
        r.height = shape & HAS_WEIGHTS ? vkeep(counts, height) : height;
    else if (!(shape & ONE_WAY))
        r.height = r.top;
    return r;
}

INLINE ramps ramps_of(operands o, shape_kind shape)
{
    ramps r = unweighted_ramps(o, shape);
    if (shape & HAS_WEIGHTS) {
        r.weight = shape & ONE_WAY ? vabs(o.weights) : o.weights;
        r.base = vadd(vmul(r.base, r.weight), infinite_unless_in_range(r.weight));
    }
    if (shape & HAS_SLOPES)
        r = shape & HAS_METRIC ? with_metric(r, o.metric, shape) : with_weights(r, shape);
    /* The box would hide an infinite v from the sums. */
    if (geometry(shape) == DIRECTED)
        r.base = vadd(r.base, vkeep(vnot_at_most(r.top, vset(SAFE_SUM)), vset(INFINITY)));
    else if (shape & HAS_BOX)
        r.base = vadd(r.base, nan_unless_finite(r.top));
    return r;
}

INLINE ramps load_ramps(columns c, size_t i, shape_kind shape)
{
    return (ramps){.top = vload(c.tops + i),
                   .height = shape & HAS_BOX ? vload(c.heights + i) : vset(0),
                   .slope = shape & HAS_SLOPES ? vload(c.slopes + i) : vset(0)};
}

/* The equation to solve is N(t) = target + rate * (t - origin): a radius is a target, and the
 * squared norm has the rate 1/rho. */
typedef struct {
    wide target, rate, origin;
} equation;

/* With no penalty, the target is infinite, so that nothing is thresholded. */
static inline equation equation_of(disfom_penalty penalty, wide parameter)
{
    if (penalty == DISFOM_L1_BALL)
        return (equation){parameter, 0, 0};
    if (penalty == DISFOM_NONE || parameter == 0)
        return (equation){INFINITY, 0, 0};
    return (equation){0, penalty == DISFOM_L1_SQUARED ? lesser(1 / parameter, WIDE_MAX) : 0, 0};
}

INLINE wide right_side(equation d, wide t)
{
    return d.rate > 0 ? d.target + d.rate * (t - d.origin) : d.target;
}

/* A root t = pivot - delta. The pivot is a breakpoint of N, so (top - pivot) + delta is accurate
 * even for a move far below the spacing of the floats around t. */
typedef struct {
    real pivot, delta;
    real to_hi; /* the part of delta that leads to hi, if that is no float */
    wide t;
    wide value, slope; /* N(t) and -N'(t) */
    wide lo, hi;       /* N is linear from lo to hi, */
    wide over, under;  /* where it is this much over and under `value` */
    int64_t rounds;
} threshold;

/* The coordinates at a threshold. One that rests at either end of its ramp has that end's bits. */
INLINE vec advance_lanes(ramps r, vec pivot, vec delta, shape_kind shape)
{
    const vec ramp = vadd(vsub(r.top, pivot), delta);
    const vec move = shape & HAS_METRIC    ? vdiv(ramp, r.inertia)
                     : shape & HAS_WEIGHTS ? vmul(ramp, r.weight)
                                           : ramp;
    mask moves = vless(vset(0), ramp);
    if (geometry(shape) == RISING)
        return vkeep(moves, move);
    vec x = vflip(move, r.direction);
    if (shape & HAS_CENTER) {
        if (shape & HAS_BOX)
            moves = mand(moves, vless(vset(0), r.height));
        x = shape & INWARD ? add_no_further(r.from, x) : vadd(r.from, x);
        if (shape & HAS_SLOPES)
            x = vclip(x, vmin(r.from, r.to), vmax(r.from, r.to));
        x = vselect(moves, vselect(vless(ramp, r.height), x, r.to), r.from);
    } else {
        x = vkeep(moves, x);
    }
    /* Nothing holds back a coordinate of weight 0. */
    if (shape & HAS_WEIGHTS && !(shape & ONE_WAY))
        x = vselect(vless(vset(0), r.weight), x, vselect(vequal(r.to, r.from), r.from, r.to));
    return x;
}

INLINE vec advance(ramps r, real pivot, real delta, shape_kind shape)
{
    return advance_lanes(r, vset(pivot), vset(delta), shape);
}

/* A move made of two legs: the first ends at `start`, and the second goes from `joint` to `end`.
 * In exact arithmetic the second moves only if the first has reached the joint. Where rounding
 * says otherwise, adding the moves still keeps their sums. */
INLINE vec join_legs(vec start, vec joint, vec end)
{
    const vec both = vselect(vequal(end, joint), start, vadd(start, vsub(end, joint)));
    return vselect(vequal(start, joint), end, both);
}
