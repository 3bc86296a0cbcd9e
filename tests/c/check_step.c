/* Checks the paper's step against its optimality conditions, in long doubles. */
#include <float.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "check.h"
#include "runtime/platform.h"

enum { X, GRADIENT, LOWER, UPPER, Z, IN_PLACE, ARRAYS };

/* Each array has exactly `length` values, so that a sanitizer sees any overrun. */
typedef struct {
    const example *e;
    void *arrays[ARRAYS];
    long double stepsize;
} step_data;

static long double at(const step_data *s, int array, size_t i)
{
    const void *data = s->arrays[array];
    return s->e->dtype == DISFOM_FLOAT32 ? ((const float *)data)[i] : ((const double *)data)[i];
}

static void put(const step_data *s, int array, size_t i, double value)
{
    if (s->e->dtype == DISFOM_FLOAT32)
        ((float *)s->arrays[array])[i] = (float)value;
    else
        ((double *)s->arrays[array])[i] = value;
}

/* Rounds the data, and puts each pair of bounds in order with a finite value between them. */
static void fill(const step_data *s)
{
    const example *e = s->e;
    const double most = e->dtype == DISFOM_FLOAT32 ? FLT_MAX : DBL_MAX;
    for (size_t i = 0; i < e->length; i++) {
        const bool boxed = e->lower && !isnan(e->lower[i]) && !isnan(e->upper[i]);
        put(s, X, i, e->v[i]), put(s, IN_PLACE, i, e->v[i]), put(s, GRADIENT, i, e->center[i]);
        put(s, LOWER, i, boxed ? fmin(fmin(e->lower[i], e->upper[i]), most) : -INFINITY);
        put(s, UPPER, i, boxed ? fmax(fmax(e->lower[i], e->upper[i]), -most) : INFINITY);
    }
}

/* The move of coordinate i at a threshold. It is formed without x, to keep its digits. */
static long double move_at(const step_data *s, size_t i, long double threshold)
{
    const long double x = at(s, X, i), descent = -s->stepsize * at(s, GRADIENT, i);
    const long double move = copysignl(fmaxl(fabsl(descent) - threshold, 0), descent);
    return fminl(fmaxl(move, at(s, LOWER, i) - x), at(s, UPPER, i) - x);
}

static long double norm_at(const step_data *s, long double threshold)
{
    long double norm = 0;
    for (size_t i = 0; i < s->e->length; i++)
        norm += fabsl(move_at(s, i, threshold));
    return norm;
}

static const char *check_answer(const step_data *s, long double tau, long double size)
{
    const example *e = s->e;
    const bool narrow = e->dtype == DISFOM_FLOAT32, has_radius = e->penalty == DISFOM_L1_BALL;
    const long double eps = narrow ? FLT_EPSILON : DBL_EPSILON, parameter = e->parameter;
    const long double error = 32 * eps * size + 4 * (narrow ? FLT_TRUE_MIN : DBL_TRUE_MIN);
    long double length = 0;
    for (size_t i = 0; i < e->length; i++) {
        const long double z = at(s, Z, i), move = z - at(s, X, i);
        if (!(at(s, LOWER, i) <= z && z <= at(s, UPPER, i)))
            return "the step ends in the box";
        if (!(fabsl(move - move_at(s, i, tau)) <= error))
            return "each move is that of the threshold";
        length += fabsl(move);
    }
    const long double least = norm_at(s, INFINITY);
    if (has_radius && length > fmaxl(parameter, least) * (1 + 64 * eps))
        return "the step is within its radius";
    const long double below = tau - error, above = tau + error;
    const long double more = norm_at(s, below) * (1 + 64 * eps);
    const long double less = norm_at(s, above) * (1 - 64 * eps);
    if (has_radius ? less > fmaxl(parameter, least) : parameter * less > above && above < DBL_MAX)
        return "the threshold is high enough";
    if (below > 0 && (has_radius ? more < parameter : parameter * more < below))
        return "the threshold is low enough";
    return NULL;
}

static const char *check_status(const step_data *s, disfom_status status, double tau)
{
    const example *e = s->e;
    long double size = 0;
    for (size_t i = 0; i < e->length; i++) {
        if (!isfinite(at(s, X, i)) || !isfinite(at(s, GRADIENT, i)))
            return status > DISFOM_UNCONVERGED ? NULL : "data that are not finite are refused";
        size = fmaxl(size, fabsl(at(s, X, i)) + fabsl(s->stepsize * at(s, GRADIENT, i)));
        size = fmaxl(size, fabsl(at(s, X, i) + move_at(s, i, INFINITY)));
    }
    const long double most = e->dtype == DISFOM_FLOAT32 ? FLT_MAX : DBL_MAX;
    if (status == DISFOM_OUT_OF_RANGE)
        return size > most / 2 || !HAS_WIDE_LONG_DOUBLE ? NULL : "only a huge step is out of range";
    if (status == DISFOM_INFEASIBLE)
        return e->penalty == DISFOM_L1_BALL && norm_at(s, INFINITY) > e->parameter
                   ? NULL
                   : "a box within the radius is reached";
    return status == DISFOM_OK ? check_answer(s, fmin(tau, DBL_MAX), size) : "good data give a step";
}

const char *check_step(const example *e)
{
    const size_t size = e->length * (e->dtype == DISFOM_FLOAT32 ? sizeof(float) : sizeof(double));
    step_data s = {e, {NULL}, e->amount};
    for (int k = 0; k < ARRAYS; k++)
        s.arrays[k] = malloc(size + !size);
    fill(&s);
    disfom_problem p = {.dtype = e->dtype,
                        .penalty = e->penalty,
                        .n_vectors = 1,
                        .length = e->length,
                        .v = {s.arrays[X], 0, true},
                        .gradient = {s.arrays[GRADIENT], 0, true},
                        .lower = {e->lower ? s.arrays[LOWER] : NULL, 0, true},
                        .upper = {e->lower ? s.arrays[UPPER] : NULL, 0, true},
                        .parameter = {&e->parameter, 0, false},
                        .stepsize = {&e->amount, 0, false},
                        .slack = DISFOM_SLACK_IN_EPS *
                                 (e->dtype == DISFOM_FLOAT32 ? FLT_EPSILON : DBL_EPSILON)};
    disfom_info info = {0};
    size_t row;
    const disfom_status status = disfom_solve(&p, &(disfom_settings){0}, s.arrays[Z], &info, &row);
    const char *failure = check_status(&s, status, info.tau);

    /* In place, an x that is not finite may go unread. */
    p.v.data = s.arrays[IN_PLACE];
    const disfom_status again =
        disfom_solve(&p, &(disfom_settings){.workers = 2}, s.arrays[IN_PLACE], NULL, &row);
    if (!failure && (again || !status) &&
        memcmp(s.arrays[IN_PLACE], s.arrays[again ? X : Z], size) != 0)
        failure = "in place and on threads a step has the same bits, and an error changes nothing";
    for (int k = 0; k < ARRAYS; k++)
        free(s.arrays[k]);
    return failure;
}
