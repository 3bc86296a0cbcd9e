/* States the subproblem as a separable quadratic program, for interior.c.
 *
 * The centers cut each coordinate's range into segments, on which both norms are linear. With a
 * variable for each segment, x is an anchor plus its segments' variables. At the answer these fill
 * in order, so their products may be left out of the objective. Each row and each norm has a
 * variable too, which holds its bounds, so the constraints are the equations B z = right.
 *
 * Lengths are in units of the anchor's residual, and forces in those of the largest. So a second
 * program, about the point that the first led to, resolves what lay below the first's tolerance.
 */
#pragma once

#include "dual.h"
#include "hessian.h"

#define NORMS MOST_REMOVED

/* Side 0 is the lower bound and side 1 the upper, with sign z - bound = slack on both. */
typedef struct {
    real bound; /* It is -infinity if there is none. */
    real slack, dual, slack_step, dual_step;
} side;

/* A variable adds curvature z^2/2 + cost z to the objective. */
typedef struct {
    size_t owner;      /* This is a segment's coordinate, or else the equation that it closes. */
    real rates[NORMS]; /* These are a segment's entries in the norms' equations. */
    real curvature, cost, z, step;
    real compliance; /* It is the inverse of its curvature with the barriers'. */
    side sides[2];
} variable;

/* The segments come first among the variables. The norms' equations follow the rows'. */
typedef struct {
    const matrix *A;
    variable *variables;
    size_t count, segments;
    real *right;
    real length_unit, force_unit;
} program;

/* Appends a variable. Its bounds are moves from the anchor, and count only within `reach` units. */
static variable *add_variable(program *q, size_t owner, real lower, real upper, real reach)
{
    variable *u = &q->variables[q->count++];
    *u = (variable){.owner = owner};
    for (size_t s = 0; s < 2; s++) {
        const real bound = (s ? -upper : lower) / q->length_unit;
        u->sides[s].bound = bound < -FAR * reach ? -INFINITY : bound;
    }
    return u;
}

/* Appends coordinate i's segments, with their costs not yet in units. A NULL center cuts nothing.
 */
static void add_segments(const subproblem *p, program *q, size_t i, real x,
                         const real *const centers[NORMS])
{
    const real *const weights[NORMS] = {p->weights, p->ball_weights};
    const real lower = p->lower[i], upper = p->upper[i], mass = p->metric ? p->metric[i] : 1;
    const real a = centers[0] ? clamp(centers[0][i], lower, upper) : lower;
    const real b = centers[1] ? clamp(centers[1][i], lower, upper) : lower;
    const real ends[] = {lower, lesser(a, b), greater(a, b), upper};
    for (size_t n = 0; n < 3; n++) {
        if (!(ends[n] < ends[n + 1]))
            continue;
        const real origin = clamp(x, ends[n], ends[n + 1]);
        variable *u = add_variable(q, i, ends[n] - origin, ends[n + 1] - origin, 1);
        u->curvature = mass, u->cost = mass * (origin - p->v[i]);
        for (size_t m = 0; m < NORMS; m++)
            u->rates[m] = !centers[m]                ? 0
                          : ends[n] >= centers[m][i] ? weights[m][i]
                                                     : -weights[m][i];
        if (origin != ends[n + (u->cost < 0)])
            q->force_unit = greater(fabs(u->cost), q->force_unit);
    }
}

static void add_norms(const subproblem *p, program *q, const real *x,
                      const real *const centers[NORMS])
{
    const size_t length = p->A.length, count = p->A.count;
    q->right[count] = q->right[count + 1] = 0;
    if (centers[0]) {
        const real norm = norm_of(x, p->center, p->weights, length);
        const real room = p->penalty == DISFOM_L1_BALL ? greater(p->parameter - norm, 0) : INFINITY;
        variable *u = add_variable(q, count, -INFINITY, room, (real)length);
        u->curvature = p->penalty == DISFOM_L1_SQUARED ? p->parameter : 0;
        u->cost = p->penalty == DISFOM_L1 ? p->parameter : u->curvature * norm;
        q->force_unit = greater(greater(u->cost, u->curvature * q->length_unit), q->force_unit);
    }
    if (centers[1]) {
        const real norm = norm_of(x, p->ball_center, p->ball_weights, length);
        add_variable(q, count + 1, -INFINITY, greater(p->ball_radius - norm, 0), (real)length);
    }
}

static void add_row_variables(const subproblem *p, program *q, const point *anchor)
{
    real *sizes = q->right;
    for (size_t i = 0; i < p->A.length; i++)
        p->column[i] = 1;
    multiply(&p->A, anchor->relaxed.x, p->values, p->column, sizes);
    for (size_t k = 0; k < p->A.count; k++) {
        /* In units of a short move, rounding would make dependent rows contradict each other. */
        const real noise = ROUNDING * anchor->terms[k];
        real lower = p->row_lower[k] - p->values[k], upper = p->row_upper[k] - p->values[k];
        lower = fabs(lower) <= noise ? 0 : lower, upper = fabs(upper) <= noise ? 0 : upper;
        if (lower < upper)
            add_variable(q, k, lower, upper, greater(sizes[k], 1));
        q->right[k] = lower < upper ? 0 : lower / q->length_unit;
    }
}

/* Returns a bound on the count of the variables. */
static size_t most_variables(const subproblem *p)
{
    const size_t cuts = (size_t)(p->penalty != DISFOM_NONE) + (p->ball_radius < INFINITY);
    return (1 + cuts) * p->A.length + p->A.count + NORMS;
}

/* Fills in q, whose arrays are given. Returns false if the anchor's residual is no unit. */
static bool state_program(const subproblem *p, const point *anchor, program *q)
{
    const real *const centers[NORMS] = {p->penalty != DISFOM_NONE ? p->center : NULL,
                                        p->ball_radius < INFINITY ? p->ball_center : NULL};
    q->length_unit = largest_magnitude(anchor->residual, p->A.count);
    q->force_unit = q->length_unit / p->least_mobility, q->count = 0;
    if (!(0 < q->length_unit && q->length_unit < INFINITY))
        return false;
    for (size_t i = 0; i < p->A.length; i++)
        add_segments(p, q, i, anchor->relaxed.x[i], centers);
    q->segments = q->count;
    add_row_variables(p, q, anchor);
    add_norms(p, q, anchor->relaxed.x, centers);
    for (variable *u = q->variables; u < q->variables + q->count; u++) {
        u->curvature *= q->length_unit / q->force_unit;
        u->cost = clamp(u->cost / q->force_unit, -FAR, FAR);
    }
    return true;
}
