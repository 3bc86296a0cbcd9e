/* The ramps that still have a breakpoint inside a bracket for the root. Any other ramp is settled:
 * it is zero, linear or at full height over the whole bracket, and two numbers stand for them all.
 */
#pragma once

#include "ramps.h"

typedef struct {
    real *tops, *heights; /* heights is NULL without a box */
    size_t count;
    real lo, hi;
    scalar_sum settled; /* the settled part of N(hi), base included */
    double slope;       /* how many settled ramps are linear */
} pool;

/* A pool under construction. */
typedef struct {
    real *tops, *heights;
    size_t count, linear;
    vec lo, hi;
    vector_sum settled;
} sieve;

INLINE sieve start_sieve(real *tops, real *heights, real lo, real hi)
{
    return (sieve){tops, heights, 0, 0, vset(lo), vset(hi), empty_sum()};
}

/* Settles or keeps one vector of ramps. A NaN is kept. It stores a
 * whole vector, so the arrays need LANES spare entries, and may be the ones being read. */
INLINE void sift(sieve *s, vec top, vec height, bool boxed)
{
    vec at_hi = vsub(top, s->hi);
    mask rises = vnot_at_most(top, s->lo), ends_inside = vnot_at_most(s->hi, top), keep;
    if (boxed) {
        rises = mand(rises, vless(vset(0), height));
        mask below_full = vless(at_hi, height);
        mask fills_inside = mand(below_full, vless(height, vsub(top, s->lo)));
        keep = mand(rises, mor(ends_inside, fills_inside));
        mask settles = mbut_not(rises, keep);
        add_term(&s->settled, vkeep(settles, vmin(at_hi, height)));
        s->linear += mcount(mand(settles, below_full));
        vstore(s->heights + s->count, vcompress(keep, height));
    } else {
        keep = mand(rises, ends_inside);
        add_term(&s->settled, vmax(at_hi, vset(0)));
        s->linear += LANES - mcount(ends_inside);
    }
    vstore(s->tops + s->count, vcompress(keep, top));
    s->count += mcount(keep);
}

/* Fills the last vector with ramps that never rise, so that loops over a pool have no tail. */
INLINE void pad(const pool *q)
{
    vstore(q->tops + q->count, vset(-INFINITY));
    if (q->heights)
        vstore(q->heights + q->count, vset(0));
}

INLINE void lower_hi(pool *q, real hi)
{
    if (q->slope > 0)
        accumulate(&q->settled, q->slope * ((double)q->hi - hi));
    q->hi = hi;
}

typedef struct {
    double value, slope;
} reading;

INLINE size_t add_moves(vector_sum *sum, const pool *q, size_t i, real t, bool boxed)
{
    vec move = vmax(vset(0), vsub(vload(q->tops + i), vset(t)));
    mask linear = vless(vset(0), move);
    if (boxed) {
        vec height = vload(q->heights + i);
        linear = mand(linear, vless(move, height));
        move = vmin(height, move);
    }
    add_term(sum, move);
    return mcount(linear);
}

INLINE reading evaluate_as(const pool *q, real t, bool boxed)
{
    vector_sum sum = empty_sum();
    size_t linear = 0, i = 0;
    for (; i + BLOCK <= q->count; end_block(&sum))
        WHOLE_BLOCK(i += LANES) linear += add_moves(&sum, q, i, t, boxed);
    for (; i < q->count; i += LANES)
        linear += add_moves(&sum, q, i, t, boxed);
    end_block(&sum);
    double settled = q->settled.sum + (q->slope > 0 ? q->slope * ((double)q->hi - t) : 0);
    return (reading){settled + sum_value(&sum), q->slope + (double)linear};
}

/* N(t) and its slope, for t in the bracket. */
static reading evaluate(const pool *q, real t)
{
    return q->heights ? evaluate_as(q, t, true) : evaluate_as(q, t, false);
}

INLINE void narrow_as(pool *q, real *tops, real *heights, bool boxed)
{
    const pool old = *q;
    sieve s = start_sieve(tops, heights, old.lo, old.hi);
    for (size_t start = 0; start < old.count; start += BLOCK) {
        for (size_t i = start, end = lesser_size(start + BLOCK, old.count); i < end; i += LANES)
            sift(&s, vload(old.tops + i), boxed ? vload(old.heights + i) : vset(0), boxed);
        end_block(&s.settled);
    }
    q->tops = tops;
    q->heights = boxed ? heights : NULL;
    q->count = s.count;
    q->slope += (double)s.linear;
    accumulate(&q->settled, sum_value(&s.settled));
    pad(q);
}

/* Settles what the bracket now allows, and moves the rest to `tops` and `heights`. */
static void narrow(pool *q, real *tops, real *heights)
{
    if (q->heights)
        narrow_as(q, tops, heights, true);
    else
        narrow_as(q, tops, heights, false);
}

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
    const vec split = vset(guess > q->lo ? guess : NEXT_AFTER(q->lo, INFINITY));
    for (size_t i = 0; i < q->count; i += LANES) {
        vec top = vload(q->tops + i);
        note_breakpoints(&below, &above, top, split);
        if (q->heights)
            note_breakpoints(&below, &above, vsub(top, vload(q->heights + i)), split);
    }
    const neighbours near = {vgreatest(below), vleast(above)};
    return (neighbours){near.below > q->lo ? near.below : -INFINITY,
                        near.above < q->hi ? near.above : INFINITY};
}
