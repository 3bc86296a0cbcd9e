/* The ramps that still have a breakpoint inside a bracket for the root. Any other ramp is settled:
 * it is zero, linear or at full height over the whole bracket, and two numbers stand for them all.
 */
#pragma once

#include "ramps.h"

typedef struct {
    columns ramps;
    size_t count;
    real lo, hi;
    scalar_sum settled; /* the settled part of N(hi), base included */
    wide slope;         /* of the settled ramps that are linear */
} pool;

/* Calls function(..., shape) with a constant shape that says which columns there are. */
#define BY_COLUMNS(c, function, ...)                                                               \
    ((c).heights                                                                                   \
         ? ((c).slopes ? function(__VA_ARGS__, WEIGHTED_BOXED) : function(__VA_ARGS__, BOXED))     \
         : ((c).slopes ? function(__VA_ARGS__, WEIGHTED_PLAIN) : function(__VA_ARGS__, PLAIN)))

/* The value and the slope of some ramps. If the slopes are all 1, theirs is a count. */
typedef struct {
    vector_sum value, slope;
    size_t linear;
} ramp_sums;

INLINE ramp_sums no_ramps(void) { return (ramp_sums){empty_sum(), empty_sum(), 0}; }

INLINE void add_ramps(ramp_sums *s, vec value, mask linear, vec slope, shape_kind shape)
{
    add_term(&s->value, shape & HAS_SLOPES ? vmul(value, slope) : value);
    if (shape & HAS_SLOPES)
        add_term(&s->slope, vkeep(linear, slope));
    s->linear += mcount(linear);
}

INLINE void end_ramp_block(ramp_sums *s, shape_kind shape)
{
    end_block(&s->value);
    if (shape & HAS_SLOPES)
        end_block(&s->slope);
}

INLINE wide slope_of(const ramp_sums *s, shape_kind shape)
{
    return shape & HAS_SLOPES ? sum_value(&s->slope) : (wide)(int64_t)s->linear;
}

/* A pool under construction. */
typedef struct {
    columns kept;
    size_t count;
    vec lo, hi;
    ramp_sums settled;
} pool_builder;

INLINE pool_builder start_pool(columns kept, real lo, real hi)
{
    return (pool_builder){kept, 0, vset(lo), vset(hi), no_ramps()};
}

/* Settles or keeps one vector of ramps. A NaN is kept. It stores a whole vector, so the columns
 * need LANES spare entries, and may be the ones being read. */
INLINE void filter_ramps(pool_builder *s, ramps r, shape_kind shape)
{
    vec at_hi = vsub(r.top, s->hi);
    mask rises = vnot_at_most(r.top, s->lo), keep;
    if (shape & HAS_BOX) {
        rises = mand(rises, vless(vset(0), r.height));
        mask below_full = vless(at_hi, r.height);
        mask fills_inside = mand(below_full, vless(r.height, vsub(r.top, s->lo)));
        keep = mand(rises, mor(vnot_at_most(s->hi, r.top), fills_inside));
        mask settles = mbut_not(rises, keep);
        add_ramps(&s->settled, vkeep(settles, vmin(at_hi, r.height)), mand(settles, below_full),
                  r.slope, shape);
        vstore(s->kept.heights + s->count, vcompress(keep, r.height));
    } else {
        mask settles = vat_most(s->hi, r.top);
        keep = mbut_not(rises, settles);
        add_ramps(&s->settled, vmax(at_hi, vset(0)), settles, r.slope, shape);
    }
    if (shape & HAS_SLOPES)
        vstore(s->kept.slopes + s->count, vcompress(keep, r.slope));
    vstore(s->kept.tops + s->count, vcompress(keep, r.top));
    s->count += mcount(keep);
}

/* Fills the last vector with ramps that never rise, so that loops over a pool have no tail. */
INLINE void pad(const pool *q)
{
    vstore(q->ramps.tops + q->count, vset(-INFINITY));
    if (q->ramps.heights)
        vstore(q->ramps.heights + q->count, vset(0));
    if (q->ramps.slopes)
        vstore(q->ramps.slopes + q->count, vset(0));
}

INLINE void lower_hi(pool *q, real hi)
{
    if (q->slope > 0)
        accumulate(&q->settled, q->slope * ((wide)q->hi - hi));
    q->hi = hi;
}

typedef struct {
    wide value, slope;
    size_t linear; /* how many of the pool's own ramps make up that slope */
} evaluation;

INLINE void add_moves(ramp_sums *sums, ramps r, real t, shape_kind shape)
{
    vec move = vmax(vset(0), vsub(r.top, vset(t)));
    mask linear = vless(vset(0), move);
    if (shape & HAS_BOX) {
        linear = mand(linear, vless(move, r.height));
        move = vmin(r.height, move);
    }
    add_ramps(sums, move, linear, r.slope, shape);
}

INLINE evaluation evaluate_as(const pool *q, real t, shape_kind shape)
{
    ramp_sums sums = no_ramps();
    size_t i = 0;
    for (; i + BLOCK <= q->count; end_ramp_block(&sums, shape))
        WHOLE_BLOCK(i += LANES) add_moves(&sums, load_ramps(q->ramps, i, shape), t, shape);
    for (; i < q->count; i += LANES)
        add_moves(&sums, load_ramps(q->ramps, i, shape), t, shape);
    end_ramp_block(&sums, shape);
    wide settled = q->settled.sum + (q->slope > 0 ? q->slope * ((wide)q->hi - t) : 0);
    return (evaluation){settled + sum_value(&sums.value), q->slope + slope_of(&sums, shape),
                        sums.linear};
}

/* N(t) and its slope, for t in the bracket. */
static evaluation evaluate(const pool *q, real t)
{
    return BY_COLUMNS(q->ramps, evaluate_as, q, t);
}

INLINE void narrow_as(pool *q, columns to, shape_kind shape)
{
    const pool old = *q;
    pool_builder s = start_pool(to, old.lo, old.hi);
    for (size_t start = 0; start < old.count; start += BLOCK) {
        for (size_t i = start, end = lesser_size(start + BLOCK, old.count); i < end; i += LANES)
            filter_ramps(&s, load_ramps(old.ramps, i, shape), shape);
        end_ramp_block(&s.settled, shape);
    }
    q->ramps = columns_for(to, shape);
    q->count = s.count;
    q->slope += slope_of(&s.settled, shape);
    accumulate(&q->settled, sum_value(&s.settled.value));
    pad(q);
}

/* Settles what the bracket now allows, and moves the rest to `to`. */
static void narrow(pool *q, columns to) { BY_COLUMNS(q->ramps, narrow_as, q, to); }

/* The breakpoints inside the bracket on either side of a guess; infinite where there is none. */
typedef struct {
    real below, above;
} neighbours;

INLINE void note_breakpoints(vec *below, vec *above, vec point, vec guess)
{
    mask is_below = vless(point, guess);
    *below = vmax(*below, vselect(is_below, point, vset(-INFINITY)));
    *above = vmin(*above, vselect(is_below, vset(INFINITY), point));
}

static neighbours neighbours_of(const pool *q, real guess)
{
    vec below = vset(-INFINITY), above = vset(INFINITY);
    /* A breakpoint at lo is outside the bracket, and must not hide the next one up. */
    const vec split = vset(guess > q->lo ? guess : nextafter(q->lo, (real)INFINITY));
    for (size_t i = 0; i < q->count; i += LANES) {
        vec top = vload(q->ramps.tops + i);
        note_breakpoints(&below, &above, top, split);
        if (q->ramps.heights)
            note_breakpoints(&below, &above, vsub(top, vload(q->ramps.heights + i)), split);
    }
    const neighbours near = {vgreatest(below), vleast(above)};
    return (neighbours){near.below > q->lo ? near.below : -INFINITY,
                        near.above < q->hi ? near.above : INFINITY};
}
