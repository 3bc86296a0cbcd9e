/* A short row with no box and no weights, where a whole search would be mostly overhead.
 *
 * A quick rule proposes the pivot. The closed form on its piece is then checked, and a row that
 * fails the check, or has anything unusual in it, is left to the full solver.
 */
#pragma once

#include "search.h"

#define SHORT_LENGTH 1024
/* Up to here, reading N at every top at once is quicker than Newton's method, and has no branch. */
#define ALL_PAIRS_LENGTH (LANES < 4 ? 4 : LANES < 16 ? 2 * LANES : LANES)
#define SHORT_NEWTON_STEPS 12

/* The least top at which the target is met. */
INLINE real pivot_by_all_pairs(const pool *q, equation d)
{
    vec least = vset(INFINITY);
    for (size_t i = 0; i < q->count; i += LANES) {
        const vec t = vload(q->ramps.tops + i);
        vec sum = vset(0);
        for (size_t j = 0; j < q->count; j++)
            sum = vadd(sum, vmax(vsub(vset(q->ramps.tops[j]), t), vset(0)));
        const vec wanted = vadd(vset((real)d.target), vmul(vset((real)d.rate), t));
        least = vmin(least, vselect(vat_most(sum, wanted), t, vset(INFINITY)));
    }
    return vleast(least);
}

/* N is convex, so from a t below the root the steps rise to it, and end when the slope repeats. */
INLINE real root_by_newton(const pool *q, equation d, real t, int64_t *rounds)
{
    for (size_t linear = 0; *rounds < SHORT_NEWTON_STEPS; ++*rounds) {
        const evaluation r = evaluate_as(q, t, PLAIN);
        if (r.linear == linear)
            break;
        linear = r.linear;
        t += (real)((r.value - right_side(d, t)) / (r.slope + d.rate));
    }
    return t;
}

/* Returns false, with x untouched, if the row is left to the full solver. */
INLINE bool solve_short_row(const instance *p, equation d, real *x, threshold *root,
                            shape_kind shape)
{
    _Alignas(vec) real tops[SHORT_LENGTH];
    const size_t length = p->length;
    pool q = {.ramps = {.tops = tops}, .count = length};
    vec sum = vset(0), largest = vset(-INFINITY);
    size_t unusual = 0;
    for (size_t i = 0; i < length; i += LANES) {
        const size_t count = lesser_size(length - i, LANES);
        vec top = ramps_of(load(p, i, count, shape), shape).top;
        sum = vadd(sum, count == LANES ? top : vkeep(mfirst(count), top));
        largest = vmax(top, largest);
        unusual += mcount(vnot_at_most(top, vset(SAFE_SUM / SHORT_LENGTH)));
        vstore(tops + i, top);
    }
    if (unusual)
        return false;

    const wide all = vtotal(sum);
    *root = (threshold){0};
    if (shape == RISING || all > d.target || evaluate_as(&q, 0, PLAIN).value > d.target) {
        real t;
        if (length <= ALL_PAIRS_LENGTH) {
            t = pivot_by_all_pairs(&q, d);
        } else {
            const wide start = greater((all - d.target) / ((wide)(int64_t)length + d.rate),
                                       (vgreatest(largest) - d.target) / (1 + d.rate));
            t = root_by_newton(&q, d, (real)start, &root->rounds);
        }
        vec below = vset(shape == RISING ? -INFINITY : 0), above = vset(INFINITY);
        for (size_t i = 0; i < length; i += LANES)
            note_breakpoints(&below, &above, vload(tops + i), vset(t));
        const real pivot = length <= ALL_PAIRS_LENGTH ? t : vleast(above);
        size_t moving = 0;
        for (size_t i = 0; i < length; i += LANES)
            moving += mcount(vat_most(vset(t), vload(tops + i)));
        const wide value = evaluate_as(&q, pivot, PLAIN).value, slope = (wide)(int64_t)moving;
        const wide delta = (right_side(d, pivot) - value) / (slope + d.rate);
        if (!(0 <= delta && delta <= (real)(pivot - vgreatest(below)) && delta <= SAFE_SUM))
            return false;
        root->pivot = pivot, root->delta = (real)delta;
        root->t = d.rate > slope ? (value + slope * delta) / d.rate : pivot - delta;
    }
    for (size_t i = 0; i < length; i += LANES) {
        const size_t count = lesser_size(length - i, LANES);
        const ramps r = ramps_of(load(p, i, count, shape), shape);
        store_array(x + i, count,
                    d.rate == 0 && shape == CENTERED
                        ? advance(r, root->pivot, root->delta, shape | INWARD)
                        : advance(r, root->pivot, root->delta, shape));
    }
    return true;
}
