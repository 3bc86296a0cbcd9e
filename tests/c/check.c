#include "check.h"

#include <float.h>
#include <math.h>
#include <stdlib.h>

/* Has the range for any sum or product of doubles, on x86-64 and on aarch64 Linux. */
typedef long double wide;

#define SLACK_IN_EPS 64
/* Bisection's own tolerance, and ADMM's with room for the gap between residual and error. */
#define BISECT_SHARE 1e-8
#define ADMM_SHARE 1e-4

static wide get(const example *e, disfom_operand operand, size_t i, wide absent)
{
    i = operand.per_coordinate ? i : 0;
    if (!operand.data)
        return absent;
    if (e->dtype == DISFOM_FLOAT32)
        return ((const float *)operand.data)[i];
    return ((const double *)operand.data)[i];
}

static void *allocate(const example *e, size_t length)
{
    /* Exactly the size needed, so that the sanitizer sees any access past the end. */
    return malloc(length ? length * (e->dtype == DISFOM_FLOAT32 ? 4 : 8) : 1);
}

static void put(const example *e, void *array, size_t i, double value)
{
    if (e->dtype == DISFOM_FLOAT32)
        ((float *)array)[i] = (float)value;
    else
        ((double *)array)[i] = value;
}

static disfom_operand rounded(const example *e, const double *values)
{
    void *array = values ? allocate(e, e->length) : NULL;
    for (size_t i = 0; values && i < e->length; i++)
        put(e, array, i, values[i]);
    return (disfom_operand){array, 0, true};
}

static void make_box(const example *e, disfom_problem *p)
{
    const size_t count = e->scalar_bounds ? 1 : e->length;
    const double most = e->dtype == DISFOM_FLOAT32 ? FLT_MAX : DBL_MAX;
    void *lower = allocate(e, count), *upper = allocate(e, count);
    for (size_t i = 0; i < count; i++) {
        const double a = isnan(e->lower[i]) ? 0 : e->lower[i], b = e->upper[i];
        put(e, lower, i, fmin(fmin(a, b), most));
        put(e, upper, i, fmax(fmax(a, b), -most));
    }
    p->lower = (disfom_operand){lower, 0, !e->scalar_bounds};
    p->upper = (disfom_operand){upper, 0, !e->scalar_bounds};
}

typedef struct {
    wide v, c, w, lower, upper;
} coordinate;

static coordinate coordinate_at(const example *e, const disfom_problem *p, size_t i)
{
    return (coordinate){get(e, p->v, i, 0), get(e, p->center, i, 0), get(e, p->ball_center, i, 0),
                        get(e, p->lower, i, -INFINITY), get(e, p->upper, i, INFINITY)};
}

static wide clip(wide a, wide lower, wide upper)
{
    return a < lower ? lower : a > upper ? upper : a;
}
static wide larger(wide a, wide b) { return a > b ? a : b; }

static const char *check_refusal(const example *e, const disfom_problem *p, disfom_status status)
{
    wide to_center = 0, to_ball = 0, between = 0;
    bool finite = true;
    for (size_t i = 0; i < e->length; i++) {
        const coordinate k = coordinate_at(e, p, i);
        const wide c = clip(k.c, k.lower, k.upper), w = clip(k.w, k.lower, k.upper);
        finite = finite && isfinite(k.v) && isfinite(k.c) && isfinite(k.w);
        to_center += fabsl(c - k.c), to_ball += fabsl(w - k.w), between += fabsl(c - w);
    }
    if (finite == (status == DISFOM_NONFINITE_V || status == DISFOM_NONFINITE_CENTER))
        return "exactly the data that are not finite are refused as such";
    const wide radius = e->penalty == DISFOM_RADIUS ? e->parameter : INFINITY;
    const wide alpha = e->ball_center ? e->ball_radius : INFINITY;
    if (status == DISFOM_INFEASIBLE && to_center <= radius && to_ball <= alpha &&
        to_center + to_ball + between <= radius + alpha)
        return "a set reported as empty is empty";
    return status > DISFOM_INFEASIBLE ? "the status is expected" : NULL;
}

static const char *check_answer(const example *e, const disfom_problem *p, disfom_operand answer,
                                disfom_info info)
{
    const wide tau = info.tau, mu = info.mu, alpha = e->ball_center ? e->ball_radius : INFINITY;
    const wide tiny = e->dtype == DISFOM_FLOAT32 ? FLT_TRUE_MIN : DBL_TRUE_MIN;
    const bool exact = e->method == DISFOM_AUTO || e->method == DISFOM_SORT;
    const wide share = exact ? p->slack : e->method == DISFOM_BISECT ? BISECT_SHARE : ADMM_SHARE;
    wide size = 0, norm = 0, ball_norm = 0, moved = 0, ball_moved = 0;
    for (size_t i = 0; i < e->length; i++) {
        const coordinate k = coordinate_at(e, p, i);
        const wide x = get(e, answer, i, 0);
        if (!(isfinite(x) && k.lower <= x && x <= k.upper))
            return "x is in the box";
        size = larger(larger(size, fabsl(x)), larger(fabsl(k.v), larger(fabsl(k.c), fabsl(k.w))));
        norm += fabsl(x - k.c), ball_norm += fabsl(x - k.w);
        moved += x != k.c ? p->slack * fabsl(x) + tiny : 0;
        ball_moved += x != k.w ? p->slack * fabsl(x) + tiny : 0;
    }
    if (exact && ball_norm > alpha * (1 + 2 * p->slack) + 2 * ball_moved)
        return "x is in the ball, however large v is";
    if (exact && e->penalty == DISFOM_RADIUS && !e->ball_center &&
        norm > (wide)e->parameter * (1 + 2 * p->slack) + 2 * moved)
        return "x is within the radius, however large v is";
    if (!(tau >= 0 && mu >= 0))
        return "the multipliers are at least 0";
    if (isinf(tau) || isinf(mu)) /* too large for a double, so they can prove nothing */
        return NULL;

    const wide error = share * (size + (mu > 0 ? tau + mu : 0)) + 4 * tiny;
    for (size_t i = 0; i < e->length; i++) {
        const coordinate k = coordinate_at(e, p, i);
        wide x = k.c;
        if (mu > 0)
            x = k.w > k.c ? clip(k.v + (mu - tau), k.c, k.w) : clip(k.v - (mu - tau), k.w, k.c);
        x = clip(clip(x, k.v - (tau + mu), k.v + (tau + mu)), k.lower, k.upper);
        if (fabsl(x - get(e, answer, i, 0)) > error)
            return "x minimises the Lagrangian";
    }
    const wide noise = (wide)e->length * (share * size + 4 * tiny) + share * (norm + ball_norm);
    if (mu > error && ball_norm < alpha - noise)
        return "a ball with a multiplier binds";
    if (e->penalty == DISFOM_SQUARED)
        return fabsl(tau - e->parameter * norm) > error + e->parameter * noise ? "tau = rho |x - c|"
                                                                               : NULL;
    if (norm > e->parameter + noise || (tau > error && norm < e->parameter - noise))
        return "the radius holds, and binds if it has a multiplier";
    return NULL;
}

const char *check(const example *e)
{
    disfom_problem p = {
        .dtype = e->dtype,
        .penalty = e->penalty,
        .rows = 1,
        .length = e->length,
        .v = rounded(e, e->v),
        .center = rounded(e, e->center),
        .ball_center = rounded(e, e->ball_center),
        .parameter = {&e->parameter, 0, false},
        .ball_radius = {e->ball_center ? &e->ball_radius : NULL, 0, false},
        .slack = SLACK_IN_EPS * (e->dtype == DISFOM_FLOAT32 ? FLT_EPSILON : DBL_EPSILON),
    };
    if (e->lower)
        make_box(e, &p);
    const disfom_settings settings = {.method = e->method,
                                      .workers = e->workers,
                                      .max_iter = 300,
                                      .residual_tol = INFINITY,
                                      .beta = 2,
                                      .time_limit = INFINITY,
                                      .target_objective = -INFINITY};
    void *x = allocate(e, e->length);
    disfom_info info;
    size_t row;
    const disfom_status status = disfom_solve(&p, &settings, x, &info, &row);
    const char *failure = check_refusal(e, &p, status);
    if (!failure && status == DISFOM_OK)
        failure = check_answer(e, &p, (disfom_operand){x, 0, true}, info);
    const void *arrays[] = {x,           p.v.data, p.center.data, p.ball_center.data, p.lower.data,
                            p.upper.data};
    for (size_t i = 0; i < sizeof arrays / sizeof *arrays; i++)
        free((void *)arrays[i]);
    return failure;
}
