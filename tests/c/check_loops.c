/* The mirror step, the simplex's gradient and the Adaptive step's passes, against plain loops. */
#include <float.h>
#include <math.h>
#include <stdlib.h>

#include "adaptive/adaptive.h"
#include "check.h"
#include "layers/layers.h"

typedef long double wide;

/* Exactly the size needed, so that the sanitizer sees any access past the end. */
static void *allocate(size_t length, size_t size) { return malloc(length ? length * size : 1); }

static double bounded(double a, double most) { return isnan(a) ? 0 : fmax(fmin(a, most), -most); }

static double *finite_copy(const double *values, size_t length)
{
    double *copy = allocate(length, sizeof *copy);
    for (size_t i = 0; i < length; i++)
        copy[i] = bounded(values[i], DBL_MAX);
    return copy;
}

/* The gradient of |a|_p^2 / 2, written over a. */
static void to_dual(wide *a, size_t length, wide p)
{
    wide largest = 0, sum = 0;
    for (size_t i = 0; i < length; i++)
        largest = fmaxl(largest, fabsl(a[i]));
    for (size_t i = 0; i < length && largest > 0; i++)
        sum += powl(fabsl(a[i]) / largest, p);
    for (size_t i = 0; i < length && largest > 0; i++)
        a[i] =
            copysignl(largest * powl(sum, (2 - p) / p) * powl(fabsl(a[i]) / largest, p - 1), a[i]);
}

/* Without a box the step has a closed form: there and back between the two dual norms. */
static const char *check_mirror_step(const example *e, const double *x, const double *gradient,
                                     double p)
{
    const size_t n = e->length;
    const double low = e->lower ? fmin(bounded(e->lower[0], DBL_MAX), 0) : -INFINITY;
    const double high = e->lower ? fmax(bounded(e->upper[0], DBL_MAX), low) : INFINITY;
    double *z = allocate(n, sizeof *z), *lows = allocate(n, sizeof *lows);
    wide *expected = allocate(n, sizeof *expected), size = 0;
    for (size_t i = 0; i < n; i++)
        lows[i] = low, expected[i] = x[i];
    to_dual(expected, n, p);
    for (size_t i = 0; i < n; i++) {
        const wide move = (wide)e->parameter * gradient[i] * (p - 1) / expl(2);
        size = fmaxl(size, fmaxl(fabsl(expected[i]), fabsl(move)));
        expected[i] -= move;
    }
    to_dual(expected, n, p / (p - (wide)1));
    bool inside = true;
    for (size_t i = 0; i < n; i++)
        inside =
            inside && low <= expected[i] && expected[i] <= high && fabsl(expected[i]) < DBL_MAX / 2;

    const disfom_operand lower = {e->scalar_bounds ? &low : lows, 0, !e->scalar_bounds};
    bool good = disfom_mirror_step(n, x, gradient, e->parameter, p, lower,
                                   (disfom_operand){&high, 0, false}, z) == DISFOM_OK;
    for (size_t i = 0; i < n; i++) {
        good = good && low <= z[i] && z[i] <= high;
        good = good && (!inside || fabsl(z[i] - expected[i]) <= 1e-11 * size + 2 * DBL_TRUE_MIN);
    }
    free(z), free(lows), free(expected);
    return good ? NULL : "the mirror step is in its box, and has its closed form";
}

static float *float_copy(const double *values, size_t length)
{
    float *copy = allocate(length, sizeof *copy);
    for (size_t i = 0; i < length; i++)
        copy[i] = (float)bounded(values[i], 1e9);
    return copy;
}

static const char *check_simplex_gradient(size_t n, const float *x, const float *g)
{
    float *result = allocate(n, sizeof *result);
    const disfom_answers answers = {.problem = {.dtype = DISFOM_FLOAT32,
                                                .n_vectors = 1,
                                                .length = n,
                                                .total = {&(double){1}, 0, false}},
                                    .x = x};
    disfom_differentiate(&answers, &(disfom_backward){.g = g, .in_v = result});
    wide sum = 0, size = 0, count = 0;
    for (size_t i = 0; i < n; i++)
        if (x[i] > 0)
            sum += g[i], size = fmaxl(size, fabsf(g[i])), count++;
    bool good = true;
    for (size_t i = 0; i < n; i++)
        good = good && fabsl(result[i] - (x[i] > 0 ? g[i] - sum / count : 0)) <=
                           16 * FLT_EPSILON * size + FLT_MIN;
    free(result);
    return good ? NULL : "the simplex's gradient is g less its mean";
}

/* From rest, and with no threshold, the two passes make a plain step of length 1/2. */
static const char *check_adaptive_passes(size_t n, const float *from, const float *g)
{
    float *arrays[6];
    for (size_t k = 0; k < 6; k++)
        arrays[k] = calloc(n ? n : 1, sizeof(float));
    float *x = arrays[0];
    for (size_t i = 0; i < n; i++)
        x[i] = from[i];
    const disfom_block block = {.dtype = DISFOM_FLOAT32,
                                .length = n,
                                .x = x,
                                .start = arrays[1],
                                .held = arrays[2],
                                .squares = arrays[3],
                                .variance = arrays[4],
                                .previous = arrays[5],
                                .gradient = g,
                                .coefficients = {.clip = 1,
                                                 .gradient_unit = 1,
                                                 .x_unit = 1,
                                                 .floor = 1,
                                                 .stepsize = 0.5,
                                                 .keep = 1,
                                                 .shrink = 1}};
    const disfom_measured measured = disfom_adaptive_measure(&block);
    disfom_adaptive_update(&block);
    bool good = true;
    wide squares = 0, active = 0;
    for (size_t i = 0; i < n; i++) {
        good = good && x[i] == from[i] - g[i] / 2 && arrays[5][i] == g[i];
        squares += (wide)g[i] * g[i], active += g[i] != 0;
    }
    good = good && measured.fresh == active &&
           fabsl(measured.length - squares) <= 16 * FLT_EPSILON * squares + FLT_MIN;
    for (size_t k = 0; k < 6; k++)
        free(arrays[k]);
    return good ? NULL : "the Adaptive step's passes make a plain step";
}

const char *check_loops(const example *e, double p)
{
    double *x = finite_copy(e->v, e->length), *g = finite_copy(e->center, e->length);
    float *short_x = float_copy(x, e->length), *short_g = float_copy(g, e->length);
    const char *failure = check_mirror_step(e, x, g, p);
    failure = failure ? failure : check_simplex_gradient(e->length, short_x, short_g);
    failure = failure ? failure : check_adaptive_passes(e->length, short_x, short_g);
    free(x), free(g), free(short_x), free(short_g);
    return failure;
}
