/* Every subproblem comes down to a sum of ramps. At the threshold t, a coordinate moves
 *
 *     clip(top - t, 0, height)
 *
 * away from its center, and the moves add up to N(t), which is piecewise linear and falls with t.
 * A center outside the box is first moved to the box, which adds a constant `base` to N.
 */
#pragma once

#include "instance.h"

typedef struct {
    vec top, height, base;
    vec from, to, direction; /* the move starts at `from`, and ends at `to` at full height */
} ramps;

/* Without a box, height equals top and is not stored. */
INLINE bool has_heights(shape_kind shape) { return shape >= BOXED; }

INLINE ramps ramps_of(operands o, shape_kind shape)
{
    ramps r = {.base = vset(0), .from = o.center, .to = o.v};
    if (shape == BETWEEN) {
        r.from = into_box(o.ball_center, o);
        r.to = into_box(o.center, o);
        r.direction = vsub(r.to, r.from);
        r.top = vflip(vsub(o.v, r.from), r.direction);
        r.height = vabs(r.direction);
        return r;
    }
    if (has_heights(shape)) {
        r.from = into_box(o.center, o);
        r.to = into_box(o.v, o);
    }
    if (shape == BEYOND) {
        vec other = into_box(o.ball_center, o);
        r.from = vclip(o.v, vmin(r.from, other), vmax(r.from, other));
    }
    r.direction = shape == PLAIN ? o.v : vsub(o.v, r.from);
    r.top = vabs(r.direction);
    r.height = has_heights(shape) ? vdistance(r.to, r.from) : r.top;
    /* top - top is 0, or a NaN that reveals an infinite v which the box would hide. */
    if (shape == BOXED)
        r.base = vadd(vdistance(r.from, o.center), vsub(r.top, r.top));
    return r;
}

/* The equation to solve is N(t) = target + give * (t - anchor): a radius is a target, and the
 * squared norm gives way at the rate 1/rho. */
typedef struct {
    double target, give, anchor;
} demand;

INLINE double demand_at(demand d, double t)
{
    return d.give > 0 ? d.target + d.give * (t - d.anchor) : d.target;
}

/* A root t = pivot - delta. The pivot is a breakpoint of N, so (top - pivot) + delta is accurate
 * even for a move far below the spacing of the floats around t. */
typedef struct {
    real pivot, delta;
    double t;
    double value, slope; /* N(t) and -N'(t) */
    double lo, hi;       /* N is linear from lo to hi */
    int64_t rounds;
} threshold;

/* The coordinates at a threshold. One that rests at either end of its ramp has that end's bits. */
INLINE vec advance(ramps r, real pivot, real delta, shape_kind shape)
{
    vec move = vadd(vsub(r.top, vset(pivot)), vset(delta));
    mask moves = vless(vset(0), move);
    if (shape == PLAIN)
        return vkeep(moves, vflip(move, r.direction));
    if (has_heights(shape))
        moves = mand(moves, vless(vset(0), r.height));
    vec x = vselect(vless(move, r.height), vadd(r.from, vflip(move, r.direction)), r.to);
    return vselect(moves, x, r.from);
}
