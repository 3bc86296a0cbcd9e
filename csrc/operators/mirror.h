/* The mirror step for (C/2) |.|_p^2 on a box.
 *
 * With theta = |x|_p^(2-p) sign(x) |x|^(p-1) - stepsize gradient/C and t = |z|_p,
 *
 *     z_i = clip(sign(theta_i) (|theta_i| / t^(2-p))^(1/(p-1)), lower_i, upper_i),
 *
 * which leaves one equation in t. The exponent is near ln(length), and a clipped coordinate may
 * stand for a power far outside the range of a double, so the work is done in logarithms.
 */
#pragma once

#include <stdlib.h>

#include "vector/arrays.h"
#include "vector/exp_log.h"

#define E_SQUARED 7.38905609893065022723
/* Every second step after this many bisects, and the bracket is then down to rounding within
 * MAX_STEPS. Newton's method usually ends within six. */
#define FREE_NEWTON_STEPS 12
#define MAX_STEPS 200

/* Logarithms of magnitudes, in units of the largest of |x| and |stepsize gradient/C|. */
typedef struct {
    size_t length;
    double p;
    const real *signs, *theta;
    stream lower, upper;
    stream least; /* of the point of the box nearest to 0 */
} mirror_logs;

static double largest_magnitude(size_t length, const real *a)
{
    vec largest = vset(0);
    FOR_EACH_VECTOR(0, length,
                    largest = vmax(vabs(load_ahead(array_stream(a), i, count)), largest), );
    return vgreatest(largest);
}

/* Multiplies by 2^exponent in two steps, since that power itself may be out of range. */
typedef struct {
    vec first, second;
} scaling;

INLINE scaling scaling_by(int exponent)
{
    return (scaling){vset(ldexp(1., exponent / 2)), vset(ldexp(1., exponent - exponent / 2))};
}

INLINE vec scaled(vec a, scaling s) { return vmul(vmul(a, s.first), s.second); }

/* Writes theta / 2^exponent and its logarithm, and returns the exponent. */
static int dual_point(size_t length, const real *x, const real *gradient, double stepsize, double p,
                      real *theta, real *log_theta)
{
    const double largest = largest_magnitude(length, x);
    const double steepest = largest_magnitude(length, gradient);
    int x_exponent, step_exponent, gradient_exponent;
    const double x_fraction = frexp(largest, &x_exponent);
    double step = frexp(stepsize, &step_exponent) * (p - 1) / E_SQUARED;
    frexp(steepest, &gradient_exponent);
    int exponent = step_exponent + gradient_exponent;
    if (stepsize == 0 || steepest == 0 || (largest > 0 && x_exponent > exponent))
        exponent = x_exponent;
    step = steepest == 0 ? 0 : ldexp(step, step_exponent + gradient_exponent - exponent);

    const scaling x_unit = scaling_by(-x_exponent), gradient_unit = scaling_by(-gradient_exponent);
    vector_sum sum = empty_sum();
    vec a, power;
    FOR_EACH_VECTOR(
        0, length,
        (a = load_ahead(array_stream(x), i, count),
         power = vflip(exp_in_units(vmul(vset(p - 1), log_in_units(a, x_exponent)), 0), a),
         store_array(theta + i, count, power), add_term(&sum, vmul(power, scaled(a, x_unit)))),
        end_block(&sum));
    const vec factor =
        vset(x_fraction > 0 ? ldexp(pow(sum_value(&sum), (2 - p) / p), x_exponent - exponent) : 0);
    FOR_EACH_VECTOR(
        0, length,
        (a = scaled(load_ahead(array_stream(gradient), i, count), gradient_unit),
         a = vsub(vmul(factor, load_ahead(array_stream(theta), i, count)), vmul(vset(step), a)),
         store_array(theta + i, count, a),
         store_array(log_theta + i, count, log_in_units(a, 0))), );
    return exponent;
}

INLINE vec unclipped(const mirror_logs *m, size_t i, size_t count, double log_t)
{
    const vec theta = load_ahead(array_stream(m->theta), i, count);
    return vmul(vsub(theta, vset((2 - m->p) * log_t)), vset(1 / (m->p - 1)));
}

/* The box leaves |z_i| a range. */
INLINE vec clipped(const mirror_logs *m, size_t i, size_t count, vec size)
{
    const mask positive = vless(vset(0), load_ahead(array_stream(m->signs), i, count));
    const vec most =
        vselect(positive, load_stream(m->upper, i, count), load_stream(m->lower, i, count));
    size = vmax(load_stream(m->least, i, count), vmin(most, size));
    return count == LANES ? size : vselect(mfirst(count), size, vset(-INFINITY));
}

/* log |z|_p at a trial value of log t, and the share of |z|_p^p that is not clipped. */
static double log_norm(const mirror_logs *logs, double log_t, double *share)
{
    const mirror_logs m = *logs;
    vec top = vset(-INFINITY), size, kept, term;
    FOR_EACH_VECTOR(0, m.length,
                    top = vmax(clipped(&m, i, count, unclipped(&m, i, count, log_t)), top), );
    const double largest = vgreatest(top);
    if (largest == -INFINITY)
        return largest;
    vector_sum all = empty_sum(), unbound = empty_sum();
    FOR_EACH_VECTOR(0, m.length,
                    (size = unclipped(&m, i, count, log_t), kept = clipped(&m, i, count, size),
                     term = exp_of_term(vmul(vset(m.p), vsub(kept, vset(largest)))),
                     add_term(&all, term), add_term(&unbound, vkeep(vequal(kept, size), term))),
                    (end_block(&all), end_block(&unbound)));
    *share = sum_value(&unbound) / sum_value(&all);
    return largest + log(sum_value(&all)) / m.p;
}

/* log |z|_p - log t falls with a slope between 1 and 1/(p - 1), so each value brackets the root. */
static double solve_for_norm(const mirror_logs *m)
{
    const double p = m->p;
    double log_t = 0, lo = -INFINITY, hi = INFINITY;
    for (int step = 0; step < MAX_STEPS; step++) {
        double share = 0;
        const double excess = log_norm(m, log_t, &share) - log_t;
        if (excess == -INFINITY) /* z is 0 for every t */
            break;
        lo = fmax(lo, log_t + (excess > 0 ? excess * (p - 1) : excess));
        hi = fmin(hi, log_t + (excess > 0 ? excess : excess * (p - 1)));
        const double newton = log_t + excess / (1 + share * (2 - p) / (p - 1));
        const double noise = 8 * DBL_EPSILON * (1 + fabs(log_t));
        if (fabs(newton - log_t) <= noise || hi - lo <= noise)
            return newton;
        const bool inside = lo - noise <= newton && newton <= hi + noise;
        log_t = inside && (step < FREE_NEWTON_STEPS || step % 2) ? newton : lo / 2 + hi / 2;
    }
    return log_t;
}

/* A bound on the side of 0 that theta is not on leaves nothing to the coordinate but `least`. */
static void take_logs_of_box(stream lower, stream upper, size_t length, int exponent, real *to,
                             size_t stride)
{
    for (size_t i = 0; i < length; i += LANES) {
        const size_t count = lesser_size(length - i, LANES);
        const vec l = load_stream(lower, i, count), u = load_stream(upper, i, count),
                  zero = vset(0);
        const vec log_l = log_in_units(l, exponent), log_u = log_in_units(u, exponent),
                  none = vset(-INFINITY);
        vstore(to + i, vselect(vless(l, zero), log_l, none));
        vstore(to + stride + i, vselect(vless(zero, u), log_u, none));
        vstore(to + 2 * stride + i,
               vselect(vless(zero, l), log_l, vselect(vless(u, zero), log_u, none)));
    }
}

INLINE vec mirrored(const mirror_logs *m, size_t i, size_t count, double log_t, int exponent)
{
    const vec magnitude = exp_in_units(unclipped(m, i, count, log_t), exponent);
    return vkeep(vless(vset(0), magnitude), vflip(magnitude, load_array(m->signs + i, count)));
}

static disfom_status mirror_step(size_t length, const double *x, const double *gradient,
                                 double stepsize, double p, disfom_operand lower,
                                 disfom_operand upper, double *z)
{
    const size_t index_mask = lower.per_coordinate || upper.per_coordinate ? SIZE_MAX : 0;
    const size_t bounds = index_mask ? length : LANES, stride = padded(bounds);
    real *box = malloc((3 * stride + length) * sizeof *box), lanes[2][LANES];
    if (!box)
        return DISFOM_NO_MEMORY;
    real *log_theta = box + 3 * stride;
    const stream l = open_stream(lower, 0, -INFINITY, lanes[0]),
                 u = open_stream(upper, 0, INFINITY, lanes[1]);
    const int exponent = dual_point(length, x, gradient, stepsize, p, z, log_theta);
    take_logs_of_box(l, u, bounds, exponent, box, stride);
    const mirror_logs m = {length,
                           p,
                           z,
                           log_theta,
                           {box, index_mask},
                           {box + stride, index_mask},
                           {box + 2 * stride, index_mask}};
    const double log_t = solve_for_norm(&m);
    STORE_EACH_VECTOR(z, 0, length,
                      vclip(mirrored(&m, i, count, log_t, exponent), load_stream(l, i, count),
                            load_stream(u, i, count)));
    free(box);
    return DISFOM_OK;
}
