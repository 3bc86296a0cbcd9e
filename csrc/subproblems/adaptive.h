/* The three passes of the untuned step. The rule that sets their numbers is in Python.
 *
 * Between the second and the third, a weighted soft threshold about the anchor turns the target
 * into the next x.
 */
#pragma once

#include "../vector/arrays.h"

#define SUMS 4

INLINE vec operand(const void *array, size_t i, size_t count)
{
    return load_ahead(array_stream(array), i, count);
}

INLINE vec times(vec a, double factor) { return vmul(a, vset((real)factor)); }
INLINE vec squared(vec a) { return vmul(a, a); }
INLINE vec within(vec a, vec limit) { return vclip(a, vsub(vset(0), limit), limit); }

INLINE vec noise_at(const disfom_adaptive *a, size_t i, size_t count, vec change)
{
    return a->noise ? operand(a->noise, i, count) : change;
}

/* The squares of the change in the gradient where x is on the move, of the noise, and of the
 * distance from the anchor; and the rate at which the loss would fall if the carry were let go. */
INLINE void measure(const disfom_adaptive *a, stream lower, stream upper, size_t i, size_t count,
                    vector_sum sums[SUMS])
{
    const vec x = operand(a->x, i, count), g = operand(a->gradient, i, count), zero = vset(0);
    const vec away = vsub(x, operand(a->anchor, i, count)),
              change = vsub(g, operand(a->previous, i, count));
    const mask above = vless(load_stream(lower, i, count), x),
               below = vless(x, load_stream(upper, i, count));
    const mask moving =
        mand(vless(zero, vabs(away)), mand(mor(above, vless(g, zero)), mor(below, vless(zero, g))));
    const vec carry =
        within(operand(a->carry, i, count), times(operand(a->spread, i, count), a->held));
    add_term(&sums[0], vkeep(moving, squared(times(change, a->gradient_unit))));
    add_term(&sums[1], squared(times(noise_at(a, i, count, change), a->gradient_unit)));
    add_term(&sums[2], squared(times(away, a->x_unit)));
    add_term(&sums[3], vkeep(mor(moving, mand(above, below)),
                             vmul(times(g, -a->gradient_unit), times(carry, a->x_unit))));
}

/* Writes the target, the next spread and the next `previous`. Counts the targets that pass the
 * test, and adds up to a NaN if one is not finite. */
INLINE void advance(const disfom_adaptive *a, size_t i, size_t count, vector_sum sums[SUMS])
{
    const vec x = operand(a->x, i, count), g = operand(a->gradient, i, count), zero = vset(0);
    const vec anchor = operand(a->anchor, i, count), spread = operand(a->spread, i, count);
    const vec noise = noise_at(a, i, count, vsub(g, operand(a->previous, i, count)));
    const vec own = vadd(times(vmax(vsub(squared(spread), vset((real)a->pool)), zero), a->keep),
                         squared(times(noise, a->gain)));
    const vec next = vsqrt(vadd(own, vset((real)a->next_pool)));

    const vec held = times(spread, a->held), away = vsub(x, anchor);
    vec target =
        vsub(times(within(operand(a->carry, i, count), held), a->memory), times(g, a->stepsize));
    if (a->firm > 0 && mcount(vless(zero, vabs(away)))) {
        /* What the threshold grows by is made good to a coordinate that is clear of the noise. */
        const vec clear = vmin(vdiv(vabs(away), times(spread, a->firm)), vset(1));
        const vec growth = vsub(times(next, a->next_held), times(held, a->memory));
        target = vadd(target, vkeep(vless(zero, vabs(away)), vflip(vmul(clear, growth), away)));
    }
    target = vadd(x, target);
    add_term(&sums[0], vkeep(vless(times(next, a->next_cut), vdistance(target, anchor)), vset(1)));
    add_term(&sums[1], vadd(vsub(target, target), vsub(next, next)));
    store_array((real *)a->target + i, count, target);
    store_array((real *)a->next_spread + i, count, next);
    store_array((real *)a->next_previous + i, count, g);
}

/* With the next x in `x` and the last in `previous`: turns the target into the next carry, and adds
 * up the square of the step. */
INLINE void settle(const disfom_adaptive *a, size_t i, size_t count, vector_sum sums[SUMS])
{
    const vec x = operand(a->x, i, count);
    store_array((real *)a->target + i, count, vsub(operand(a->target, i, count), x));
    add_term(&sums[0], squared(times(vsub(x, operand(a->previous, i, count)), a->x_unit)));
}

INLINE void end_sums(vector_sum sums[], size_t count)
{
    for (size_t k = 0; k < count; k++)
        end_block(&sums[k]);
}

static void adaptive_pass(disfom_pass pass, const disfom_adaptive *step, double result[SUMS])
{
    const disfom_adaptive a = *step;
    vector_sum sums[SUMS] = {empty_sum(), empty_sum(), empty_sum(), empty_sum()};
    real lanes[2][LANES];
    const stream lower = open_stream(a.lower, 0, -INFINITY, lanes[0]);
    const stream upper = open_stream(a.upper, 0, INFINITY, lanes[1]);
    if (pass == DISFOM_MEASURE)
        FOR_EACH_VECTOR(0, a.length, measure(&a, lower, upper, i, count, sums),
                        end_sums(sums, SUMS));
    else if (pass == DISFOM_ADVANCE)
        FOR_EACH_VECTOR(0, a.length, advance(&a, i, count, sums), end_sums(sums, 2));
    else
        FOR_EACH_VECTOR(0, a.length, settle(&a, i, count, sums), end_sums(sums, 1));
    for (size_t k = 0; k < SUMS; k++)
        result[k] = sum_value(&sums[k]);
}
