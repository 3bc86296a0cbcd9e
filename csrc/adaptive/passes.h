/* The two passes of the Adaptive step: the fused twin of src/disfom/_adaptive/array_form.py, which
 * names each quantity. The rule that sets their coefficients is in Python. */
#pragma once

#include "adaptive.h"
#include "vector/arrays.h"

/* The sums behind the members of disfom_measured and of disfom_updated. */
enum {
    MAGNITUDE,
    LENGTH,
    NOISE,
    SCALED_NOISE,
    SCALED_PAIRS,
    FRESH,
    VARIANCE,
    MOVED,
    DISTANCE,
    SCALED_DISTANCE,
    SIZE,
    PUSHED_SIZE,
    AGREEMENT,
    GAIN,
    MEASURED_SUMS
};
enum { PASSED, MOVED_AFTER, DISTANCE_AFTER, MOVE, VARIANCE_AFTER, UPDATED_SUMS };

INLINE vec operand(const void *array, size_t i, size_t count)
{
    return load_ahead(array_stream(array), i, count);
}

INLINE vec times(vec a, double factor) { return vmul(a, vset((real)factor)); }
INLINE vec plus(vec a, double term) { return vadd(a, vset((real)term)); }
INLINE vec squared(vec a) { return vmul(a, a); }
INLINE mask nonzero(vec a) { return vless(vset(0), vabs(a)); }
INLINE vec counted(mask which) { return vkeep(which, vset(1)); }

typedef struct {
    mask active, new;
    vec x, raw, gradient, previous, start, noise, squares, away;
} coordinates;

INLINE coordinates read_coordinates(const disfom_block *b, size_t i, size_t count)
{
    const disfom_coefficients *c = &b->coefficients;
    coordinates at = {.x = operand(b->x, i, count),
                      .raw = operand(b->gradient, i, count),
                      .previous = operand(b->previous, i, count)};
    at.active = nonzero(at.raw), at.new = mbut_not(at.active, nonzero(at.previous));
    at.gradient = times(at.raw, c->clip);
    const vec noise = b->noise ? times(operand(b->noise, i, count), c->clip)
                               : times(vsub(at.gradient, at.previous), 0.70710678118654752);
    at.noise = vkeep(at.active, times(noise, c->noise_unit));
    at.squares = vadd(operand(b->squares, i, count), squared(at.noise));
    at.start = vselect(at.new, at.x, operand(b->start, i, count));
    at.away = vkeep(at.active, times(vsub(at.x, at.start), c->x_unit));
    return at;
}

INLINE vec inverse_squared_scale(const disfom_coefficients *c, vec squares)
{
    return plus(times(squares, c->slope), c->floor);
}

INLINE void measure(const disfom_block *b, stream lower, stream upper, size_t i, size_t count,
                    vector_sum sums[])
{
    const disfom_coefficients *c = &b->coefficients;
    const coordinates at = read_coordinates(b, i, count);
    const vec g = times(at.gradient, c->gradient_unit);
    const vec pushed = b->push ? vadd(g, times(operand(b->push, i, count), c->gradient_unit)) : g;
    const vec pair = b->noise
                         ? at.noise
                         : vkeep(at.active, times(vadd(at.gradient, at.previous), c->noise_unit));
    const vec inverse_square = inverse_squared_scale(c, at.squares);
    const vec square = vdiv(vset(1), inverse_square);
    const mask inside = mand(at.active, mand(vless(load_stream(lower, i, count), at.x),
                                             vless(at.x, load_stream(upper, i, count))));
    add_term(&sums[MAGNITUDE], vadd(vabs(at.raw), vsub(at.x, at.x)));
    add_term(&sums[LENGTH], squared(g));
    add_term(&sums[NOISE], squared(at.noise));
    add_term(&sums[SCALED_NOISE], vmul(square, squared(at.noise)));
    add_term(&sums[SCALED_PAIRS], vmul(square, squared(pair)));
    add_term(&sums[FRESH], counted(at.new));
    add_term(&sums[VARIANCE], vkeep(at.active, operand(b->variance, i, count)));
    add_term(&sums[GAIN],
             vkeep(inside, vmul(c->push_share != 0 ? pushed : g, operand(b->held, i, count))));
    const mask moved = nonzero(at.away);
    if (!mcount(moved))
        return;
    const vec rounding = times(vabs(at.start), b->push ? DISFOM_SLACK_IN_EPS * REAL_EPSILON : 0);
    const mask free = mand(mand(moved, inside), vless(rounding, vdistance(at.x, at.start)));
    const vec inverse = vsqrt(inverse_square), weight = vkeep(free, vmul(square, inverse));
    const vec weighted = vmul(weight, g);
    add_term(&sums[MOVED], counted(moved));
    add_term(&sums[DISTANCE], squared(at.away));
    add_term(&sums[SCALED_DISTANCE], vmul(squared(at.away), inverse));
    add_term(&sums[SIZE], vmul(weighted, g));
    add_term(&sums[PUSHED_SIZE], vmul(vmul(weight, pushed), pushed));
    add_term(&sums[AGREEMENT], vmul(weighted, times(at.previous, c->gradient_unit)));
}

INLINE void update(const disfom_block *b, stream lower, stream upper, size_t i, size_t count,
                   vector_sum sums[])
{
    const disfom_coefficients *c = &b->coefficients;
    const coordinates at = read_coordinates(b, i, count);
    const vec scale = vdiv(vset(1), vsqrt(inverse_squared_scale(c, at.squares)));
    const vec old_held = operand(b->held, i, count), old_variance = operand(b->variance, i, count);
    const vec step = vmul(times(scale, c->stepsize), times(at.gradient, c->gradient_unit));
    const vec back = b->push ? times(times(operand(b->push, i, count), c->gradient_unit),
                                     c->push_share * c->stepsize)
                             : vset(0);
    const vec change = vsub(vsub(times(old_held, c->keep), step), back),
              target = vadd(at.away, change);
    const vec variance = vadd(times(old_variance, c->keep * c->keep),
                              squared(vmul(times(scale, c->noise_gain), at.noise)));
    const vec deviation = vsqrt(vadd(variance, times(squared(scale), c->pooled)));

    const vec cut = times(deviation, c->threshold), size = vabs(target);
    const vec held = vflip(vmin(size, cut), target);
    vec x = vadd(at.x, times(vsub(change, held), 1 / c->x_unit));
    x = vselect(at.active,
                vadd(vselect(vat_most(size, cut), at.start, x), times(back, 1 / c->x_unit)), at.x);
    if (!b->push)
        x = vkeep(mfirst(count),
                  vclip(x, load_stream(lower, i, count), load_stream(upper, i, count)));

    const vec after = vkeep(at.active, times(vsub(x, at.start), c->x_unit));
    add_term(&sums[PASSED], counted(mand(at.active, vless(times(deviation, c->level), size))));
    add_term(&sums[MOVED_AFTER], counted(nonzero(after)));
    add_term(&sums[DISTANCE_AFTER], squared(after));
    add_term(&sums[MOVE], squared(times(vsub(x, at.x), c->x_unit)));
    add_term(&sums[VARIANCE_AFTER], vkeep(at.active, variance));
    store_array((real *)b->x + i, count, x);
    if (mcount(at.new))
        store_array((real *)b->start + i, count, at.start);
    store_array((real *)b->squares + i, count, at.squares);
    store_array((real *)b->held + i, count, vselect(at.active, held, old_held));
    store_array((real *)b->variance + i, count, vselect(at.active, variance, old_variance));
    store_array((real *)b->previous + i, count,
                vselect(at.active, at.gradient, times(at.previous, c->shrink)));
}

INLINE void end_sums(vector_sum sums[], size_t count)
{
    for (size_t k = 0; k < count; k++)
        end_block(&sums[k]);
}

typedef void vector_work(const disfom_block *, stream, stream, size_t, size_t, vector_sum[]);

/* Runs `work` on each vector of the block, which adds to the first `used` sums. */
INLINE void run_pass(vector_work *work, disfom_block b, vector_sum sums[], size_t used)
{
    for (size_t k = 0; k < used; k++)
        sums[k] = empty_sum();
    real lanes[2][LANES];
    const stream lower = open_stream(b.lower, 0, -INFINITY, lanes[0]);
    const stream upper = open_stream(b.upper, 0, INFINITY, lanes[1]);
    FOR_EACH_VECTOR(0, b.length, work(&b, lower, upper, i, count, sums), end_sums(sums, used));
}

static disfom_measured adaptive_measure(const disfom_block *block)
{
    vector_sum sums[MEASURED_SUMS];
    run_pass(measure, *block, sums, MEASURED_SUMS);
    return (disfom_measured){.magnitude = sum_value(&sums[MAGNITUDE]),
                             .length = sum_value(&sums[LENGTH]),
                             .noise = sum_value(&sums[NOISE]),
                             .scaled_noise = sum_value(&sums[SCALED_NOISE]),
                             .scaled_pairs = sum_value(&sums[SCALED_PAIRS]),
                             .fresh = sum_value(&sums[FRESH]),
                             .variance = sum_value(&sums[VARIANCE]),
                             .moved = sum_value(&sums[MOVED]),
                             .distance = sum_value(&sums[DISTANCE]),
                             .scaled_distance = sum_value(&sums[SCALED_DISTANCE]),
                             .size = sum_value(&sums[SIZE]),
                             .pushed_size = sum_value(&sums[PUSHED_SIZE]),
                             .agreement = sum_value(&sums[AGREEMENT]),
                             .gain = sum_value(&sums[GAIN])};
}

static disfom_updated adaptive_update(const disfom_block *block)
{
    vector_sum sums[UPDATED_SUMS];
    run_pass(update, *block, sums, UPDATED_SUMS);
    return (disfom_updated){.passed = sum_value(&sums[PASSED]),
                            .moved = sum_value(&sums[MOVED_AFTER]),
                            .distance = sum_value(&sums[DISTANCE_AFTER]),
                            .move = sum_value(&sums[MOVE]),
                            .variance = sum_value(&sums[VARIANCE_AFTER])};
}
