/* Evaluates the Lagrangian dual of one vector's subproblem.
 *
 * For any multipliers y of the rows, the kernel at v + A'y/metric meets every optimality condition
 * but those of the rows. What is left of those, the residual, is the gradient of a concave,
 * piecewise quadratic function of y. A residual that is down to rounding proves the answer.
 */
#pragma once

#include "limits.h"
#include "matrix.h"
#include "runtime/kernel.h"

/* The subproblem is to minimise 1/2 |x - v|^2 + penalty(x - center), with the first norm in the
 * metric, for row_lower <= A x <= row_upper, in a box and a ball. Every array has the full length,
 * and is padded with zeros. */
typedef struct {
    matrix A;
    disfom_penalty penalty;
    real parameter, ball_radius; /* infinite without a ball */
    real *v, *center, *weights, *lower, *upper, *ball_center, *ball_weights;
    real *row_lower, *row_upper;
    bool misses_narrowly; /* The rows are proven to have no common point, but only just. */
    real *metric;         /* It is NULL for the Euclidean one. */
    stream mobility; /* It is the metric's inverse: how far a unit of force moves a coordinate. */
    real least_mobility, most_mobility;
    disfom_task kernel;    /* its problem says which operands the caller gave */
    real *column, *values; /* room for any one function to work in: two of each */
} subproblem;

INLINE vec mobility_at(const subproblem *p, size_t i) { return load_stream(p->mobility, i, LANES); }

static void drop_metric(subproblem *p)
{
    static const real ones[] = {1, 1, 1, 1, 1, 1, 1, 1};
    _Static_assert(sizeof ones >= sizeof(vec), "a stream reads a whole vector");
    p->metric = NULL, p->mobility = (stream){ones, 0}, p->least_mobility = p->most_mobility = 1;
}

/* Gives p a metric, and room for its inverse. Returns false unless it is positive and finite. */
static bool set_metric(subproblem *p, real *metric, real *mobility)
{
    p->metric = metric, p->mobility = array_stream(mobility);
    p->least_mobility = INFINITY, p->most_mobility = 0;
    for (size_t i = 0; i < p->A.length; i++) {
        if (!(0 < metric[i] && metric[i] < INFINITY))
            return false;
        mobility[i] = 1 / metric[i];
        p->least_mobility = lesser(mobility[i], p->least_mobility);
        p->most_mobility = greater(mobility[i], p->most_mobility);
    }
    return true;
}

/* A relaxation is the answer without the rows at shifted = v + A'y/metric, with the multipliers of
 * the two norms. */
typedef struct {
    real *shifted, *x;
    real tau, mu;
} relaxation;

/* A point of the dual is the multipliers y, with all that follows from them. Its `shifted` is
 * updated step by step, so each step's rounding is of that step's size. */
typedef struct {
    relaxation relaxed;
    real *y, *residual;
    real *travel; /* the sum of the steps' magnitudes, which bounds the rounding in `shifted` */
    real *terms;  /* the size of the numbers that make up each row's value */
    real level;   /* the size of the numbers whose rounding reaches x */
    real size;    /* the larger of that and v on the free coordinates */
    real error;   /* the largest residual, in the units of x */
} point;

/* Returns the kernel's problem at `shifted`: the subproblem without its rows. */
static disfom_problem without_rows(const subproblem *p, const real *shifted)
{
    const disfom_problem *given = p->kernel.problem;
    const bool penalised = p->penalty != DISFOM_NONE;
    return (disfom_problem){
        .dtype = DISFOM_FLOAT64,
        .penalty = p->penalty,
        .n_vectors = 1,
        .length = given->length,
        .v = {shifted, 0, true},
        .center = {penalised && given->center.data ? p->center : NULL, 0, true},
        .weights = {penalised && given->weights.data ? p->weights : NULL, 0, true},
        .metric = {p->metric, 0, true},
        .lower = {p->lower, 0, true},
        .upper = {p->upper, 0, true},
        .ball_center = {given->ball_center.data ? p->ball_center : NULL, 0, true},
        .ball_weights = {given->ball_weights.data ? p->ball_weights : NULL, 0, true},
        .parameter = {&p->parameter, 0, false},
        .ball_radius = {given->ball_radius.data ? &p->ball_radius : NULL, 0, false},
        .slack = given->slack};
}

/* Solves for r->x, r->tau and r->mu at r->shifted. Returns the kernel's status. */
static disfom_status relax(const subproblem *p, relaxation *r)
{
    if (p->penalty == DISFOM_NONE && p->ball_radius == INFINITY) {
        vec nonfinite = vset(0);
        for (size_t i = 0; i < p->A.length; i += LANES) {
            const vec shifted = vload(r->shifted + i);
            vstore(r->x + i, vclip(shifted, vload(p->lower + i), vload(p->upper + i)));
            nonfinite = vadd(nonfinite, vsub(shifted, shifted));
        }
        r->tau = r->mu = 0;
        return vtotal(nonfinite) == 0 ? DISFOM_OK : DISFOM_NONFINITE_V;
    }
    const disfom_problem problem = without_rows(p, r->shifted);
    disfom_task task = p->kernel;
    task.problem = &problem, task.vector = 0, task.x = r->x;
    disfom_info info = {0};
    const disfom_kernel *kernel = disfom_active_kernel(DISFOM_FLOAT64);
    disfom_status status = kernel->solve(&task, &info);
    if (status == DISFOM_OUT_OF_RANGE)
        status = disfom_solve_wider(&task, &info);
    r->tau = info.tau, r->mu = info.mu;
    return status;
}

/* Flags the coordinates that a positive multiplier holds at the center. */
INLINE mask at_kink(vec x, const real *center, const real *weights, real multiplier)
{
    return mand(vequal(x, vload(center)), vless(vset(0), vmul(vset(multiplier), vload(weights))));
}

/* Flags the coordinates from i on that are off their bounds and kinks, and so follow v. */
INLINE mask is_free(const subproblem *p, const relaxation *r, size_t i)
{
    const vec x = vload(r->x + i);
    const mask inside = mand(vless(vload(p->lower + i), x), vless(x, vload(p->upper + i)));
    return mbut_not(inside, mor(at_kink(x, p->center + i, p->weights + i, r->tau),
                                at_kink(x, p->ball_center + i, p->ball_weights + i, r->mu)));
}

/* Computes the point's residual, sizes and error from its relaxation and y. */
static void measure(const subproblem *p, point *at)
{
    vec level = vset(0), size = vset(0);
    for (size_t i = 0; i < p->A.length; i += LANES) {
        const mask free = is_free(p, &at->relaxed, i);
        const vec own =
            vmax(vabs(vload(at->relaxed.x + i)), vkeep(free, vabs(vload(at->relaxed.shifted + i))));
        vstore(p->column + i, own);
        level = vmax(own, level), size = vmax(vkeep(free, vabs(vload(p->v + i))), size);
    }
    at->level = vgreatest(level), at->size = greater(vgreatest(size), at->level);
    multiply(&p->A, at->relaxed.x, at->residual, p->column, at->terms);
    at->error = 0;
    for (size_t k = 0; k < p->A.count; k++) {
        const real value = at->residual[k], y = at->y[k];
        const real target = y > 0   ? p->row_lower[k]
                            : y < 0 ? p->row_upper[k]
                                    : clamp(value, p->row_lower[k], p->row_upper[k]);
        at->residual[k] = target - value;
        at->terms[k] = greater(at->terms[k], p->A.largest[k] * at->level);
        const real error = fabs(target - value) * (at->terms[k] > 0 ? at->level / at->terms[k] : 1);
        at->error = error <= at->error ? at->error : isnan(error) ? INFINITY : error;
    }
}

/* Sets `at` to the point for the multipliers `y`, or for zeros if that is NULL. Returns the
 * kernel's status.
 *
 * Forces that move a heavy coordinate must cancel on a light one to more digits than a double has,
 * so A'y is summed precisely. y then counts as travel only by how far it moves the heaviest. */
static disfom_status start_at(const subproblem *p, const real *y, point *at)
{
    for (size_t k = 0; k < p->A.count; k++) {
        at->y[k] = y ? y[k] : 0;
        at->travel[k] = fabs(at->y[k]) * (p->least_mobility / p->most_mobility);
    }
    if (y)
        add_rows_precisely(&p->A, y, at->relaxed.shifted, p->column);
    else
        memset(at->relaxed.shifted, 0, padded(p->A.length) * sizeof(real));
    for (size_t i = 0; i < p->A.length; i += LANES)
        vstore(at->relaxed.shifted + i,
               vadd(vmul(vload(at->relaxed.shifted + i), mobility_at(p, i)), vload(p->v + i)));
    const disfom_status status = relax(p, &at->relaxed);
    if (status == DISFOM_OK)
        measure(p, at);
    return status;
}

INLINE void copy_values(real *to, const real *from, size_t length)
{
    for (size_t i = 0; i < length; i += LANES)
        vstore(to + i, vload(from + i));
}

static void copy_point(const subproblem *p, point *to, const point *from)
{
    copy_values(to->relaxed.shifted, from->relaxed.shifted, p->A.length);
    copy_values(to->relaxed.x, from->relaxed.x, p->A.length);
    copy_values(to->y, from->y, p->A.count);
    copy_values(to->residual, from->residual, p->A.count);
    copy_values(to->travel, from->travel, p->A.count);
    copy_values(to->terms, from->terms, p->A.count);
    to->relaxed.tau = from->relaxed.tau, to->relaxed.mu = from->relaxed.mu;
    to->level = from->level, to->size = from->size, to->error = from->error;
}

/* Returns the size of the data, less the entries of v whose coordinates rest firmly at a bound. */
static real size_of_data(const subproblem *p, const point *at)
{
    vec size = vset(0);
    for (size_t i = 0; i < p->A.length; i += LANES) {
        const vec x = vload(at->relaxed.x + i), v = vabs(vload(p->v + i));
        const mask inside = mand(vless(vload(p->lower + i), x), vless(x, vload(p->upper + i)));
        const mask loose = vat_most(vdistance(vload(at->relaxed.shifted + i), x),
                                    vadd(vset(at->level), vmul(vset(ACCURACY), v)));
        size = vmax(vmax(vkeep(mor(inside, loose), v), size),
                    vmax(vabs(x), vabs(vload(p->center + i))));
    }
    return vgreatest(size);
}

typedef struct {
    vec margin; /* the least change in v + A'y that frees a coordinate; 0 if it is free */
    /* These are the gradients of the two norms. A center counts on the side that is nearer to leave
     * by. */
    vec signs, ball_signs;
} kinks;

/* Returns the margins and the norms' gradients for the coordinates from i on. */
INLINE kinks kinks_at(const subproblem *p, const relaxation *r, size_t i)
{
    const vec x = vload(r->x + i), lower = vload(p->lower + i), upper = vload(p->upper + i);
    const vec w = vload(p->weights + i), u = vload(p->ball_weights + i), zero = vset(0);
    const vec away = vsub(x, vload(p->center + i)), off = vsub(x, vload(p->ball_center + i));
    const mask centered = vequal(away, zero), on_ball_center = vequal(off, zero);
    const vec tau = vmul(vmul(vset(r->tau), w), mobility_at(p, i));
    const vec mu = vmul(vmul(vset(r->mu), u), mobility_at(p, i));
    const vec pull =
        vsub(vsub(vsub(vload(r->shifted + i), x), vselect(centered, zero, vflip(tau, away))),
             vselect(on_ball_center, zero, vflip(mu, off)));
    const vec threshold = vadd(vkeep(centered, tau), vkeep(on_ball_center, mu));
    const mask down = mor(vat_most(upper, x), mand(vless(pull, zero), vless(lower, x)));
    const vec direction = vselect(down, vset(-1), vset(1));
    const vec margin =
        vselect(is_free(p, r, i), zero, vdistance(threshold, vflip(pull, direction)));
    return (kinks){vselect(vequal(lower, upper), vset(INFINITY), margin),
                   vflip(w, vselect(centered, direction, away)),
                   vflip(u, vselect(on_ball_center, direction, off))};
}

/* True if the rounding in v + A'y leaves x within ACCURACY. That rounding moves the answer as a
 * change in v would, except where a bound holds. */
static bool survives_rounding(const subproblem *p, const point *at)
{
    /* No entry of a scaled row is above 2. */
    if (2 * DBL_EPSILON * (real)p->A.count * largest_magnitude(at->travel, p->A.count) *
            p->most_mobility <=
        ACCURACY * at->size)
        return true;
    const vec size = vset(size_of_data(p, at));
    combine_rows(&p->A, at->travel, NULL, p->column);
    size_t spoilt = 0;
    for (size_t i = 0; i < p->A.length; i += LANES) {
        const vec allowed = vmul(vset(ACCURACY), vmax(size, vabs(vload(p->v + i))));
        spoilt += mcount(
            vnot_at_most(vmul(vmul(vset(DBL_EPSILON), vload(p->column + i)), mobility_at(p, i)),
                         vadd(allowed, kinks_at(p, &at->relaxed, i).margin)));
    }
    return spoilt == 0;
}
