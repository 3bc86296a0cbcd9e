/* The mirror step for (C/2) |.|_p^2 on a box.
 *
 * With theta = |x|_p^(2-p) sign(x) |x|^(p-1) - stepsize gradient/C and t = |z|_p,
 *
 *     z_i = clip(sign(theta_i) (|theta_i| / t^(2-p))^(1/(p-1)), lower_i, upper_i),
 *
 * which leaves one equation in t. The exponent is near ln(length), and a clipped coordinate may
 * stand for a power far outside the range of a double, so the work is done in logarithms.
 */
#include <float.h>
#include <math.h>
#include <stdlib.h>

#include "../disfom.h"

#define E_SQUARED 7.38905609893065022723
/* Every second step after this many bisects, and the bracket is then down to rounding within
 * MAX_STEPS. Newton's method usually ends within six. */
#define FREE_NEWTON_STEPS 12
#define MAX_STEPS 200

/* Logarithms of magnitudes, in units of the largest of |x| and |stepsize gradient/C|. */
typedef struct {
    double theta;
    double least, most; /* the range that the box leaves to |z_i| */
} coordinate;

static double bound(disfom_operand operand, size_t i, double absent)
{
    return operand.data ? ((const double *)operand.data)[operand.per_coordinate ? i : 0] : absent;
}

static double clip(double a, double lower, double upper)
{
    return a < lower ? lower : a > upper ? upper : a;
}

/* log(|a| / 2^exponent), without the rounding of a large logarithm and without underflow. */
static double log_in_units(double a, int exponent)
{
    if (a == 0 || isinf(a))
        return a == 0 ? -INFINITY : INFINITY;
    int own;
    const double fraction = frexp(fabs(a), &own);
    return log(fraction) + (own - exponent) * log(2.0);
}

static double largest_magnitude(size_t length, const double *a)
{
    double largest = 0;
    for (size_t i = 0; i < length; i++)
        largest = fabs(a[i]) > largest ? fabs(a[i]) : largest;
    return largest;
}

/* Writes theta / 2^exponent, and returns the exponent. */
static int dual_point(size_t length, const double *x, const double *gradient, double stepsize,
                      double p, double *theta)
{
    const double largest = largest_magnitude(length, x);
    const double steepest = largest_magnitude(length, gradient);
    int x_exponent, step_exponent, gradient_exponent;
    const double x_fraction = frexp(largest, &x_exponent);
    const double step = frexp(stepsize, &step_exponent) * (p - 1) / E_SQUARED;
    frexp(steepest, &gradient_exponent);
    int exponent = step_exponent + gradient_exponent;
    if (stepsize == 0 || steepest == 0 || (largest > 0 && x_exponent > exponent))
        exponent = x_exponent;

    const double log_fraction = log(x_fraction);
    double sum = 0;
    for (size_t i = 0; i < length; i++) {
        theta[i] = x[i] == 0 ? 0 : exp((p - 1) * (log_in_units(x[i], x_exponent) - log_fraction));
        sum += x[i] == 0 ? 0 : theta[i] * (fabs(x[i]) / largest);
    }
    const double factor = ldexp(x_fraction, x_exponent - exponent) * pow(sum, (2 - p) / p);
    for (size_t i = 0; i < length; i++) {
        const double move = step == 0 ? 0 : step * ldexp(gradient[i], step_exponent - exponent);
        theta[i] = copysign(factor * theta[i], x[i]) - move;
    }
    return exponent;
}

static double unclipped(coordinate c, double log_t, double p)
{
    return (c.theta - (2 - p) * log_t) / (p - 1);
}

/* log |z|_p at a trial value of log t, and the share of |z|_p^p that is not clipped. */
static double log_norm(size_t length, const coordinate *c, double log_t, double p, double *share)
{
    double largest = -INFINITY, all = 0, unbound = 0;
    for (size_t i = 0; i < length; i++) {
        const double size = clip(unclipped(c[i], log_t, p), c[i].least, c[i].most);
        largest = size > largest ? size : largest;
    }
    if (largest == -INFINITY)
        return largest;
    for (size_t i = 0; i < length; i++) {
        const double size = unclipped(c[i], log_t, p), clipped = clip(size, c[i].least, c[i].most);
        const double term = exp(p * (clipped - largest));
        all += term;
        unbound += clipped == size ? term : 0;
    }
    *share = unbound / all;
    return largest + log(all) / p;
}

/* log |z|_p - log t falls with a slope between 1 and 1/(p - 1), so each value brackets the root. */
static double solve_for_norm(size_t length, const coordinate *c, double p)
{
    double log_t = 0, lo = -INFINITY, hi = INFINITY;
    for (int step = 0; step < MAX_STEPS; step++) {
        double share = 0;
        const double excess = log_norm(length, c, log_t, p, &share) - log_t;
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

disfom_status disfom_mirror_step(size_t length, const double *x, const double *gradient,
                                 double stepsize, double p, disfom_operand lower,
                                 disfom_operand upper, double *z)
{
    if (length == 0)
        return DISFOM_OK;
    coordinate *c = calloc(length, sizeof *c);
    if (!c)
        return DISFOM_NO_MEMORY;
    const int exponent = dual_point(length, x, gradient, stepsize, p, z);
    double log_lower = 0, log_upper = 0;
    for (size_t i = 0; i < length; i++) {
        const double l = bound(lower, i, -INFINITY), u = bound(upper, i, INFINITY);
        if (i == 0 || lower.per_coordinate || upper.per_coordinate) {
            log_lower = log_in_units(l, exponent);
            log_upper = log_in_units(u, exponent);
        }
        c[i].theta = log(fabs(z[i]));
        c[i].least = l > 0 ? log_lower : u < 0 ? log_upper : -INFINITY;
        c[i].most = z[i] > 0 ? log_upper : log_lower;
    }
    const double log_t = solve_for_norm(length, c, p);

    for (size_t i = 0; i < length; i++) {
        const double size = unclipped(c[i], log_t, p);
        const double twos = clip(floor(size / log(2.0)), -4 * DBL_MAX_EXP, 4 * DBL_MAX_EXP);
        const double magnitude = ldexp(exp(size - twos * log(2.0)), (int)twos + exponent);
        const double free_value = magnitude == 0 ? 0 : copysign(magnitude, z[i]);
        z[i] = clip(free_value, bound(lower, i, -INFINITY), bound(upper, i, INFINITY));
    }
    free(c);
    return DISFOM_OK;
}
