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
    disfom_task kernel; /* Its problem says which operands the caller gave. */
    /* Any function may overwrite these: two entries for each column, and one for each row. */
    real *column, *values;
} subproblem;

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
    real size;    /* the largest of that, v on the free coordinates, and the force at an apex */
    real error;   /* the largest residual, in the units of x */
} point;

#define drop_metric PER_PATH(drop_metric)
#define set_metric PER_PATH(set_metric)
#define relax PER_PATH(relax)
#define measure PER_PATH(measure)
#define start_at PER_PATH(start_at)
#define copy_point PER_PATH(copy_point)
#define size_of_data PER_PATH(size_of_data)
#define survives_rounding PER_PATH(survives_rounding)
#define distance_to_center PER_PATH(distance_to_center)
#define norm_of PER_PATH(norm_of)

/* Gives p the Euclidean metric. */
void drop_metric(subproblem *p);

/* Gives p a metric, and room for its inverse. Returns false unless it is positive and finite. */
bool set_metric(subproblem *p, real *metric, real *mobility);

/* Solves for r->x, r->tau and r->mu at r->shifted. Returns the kernel's status. */
disfom_status relax(const subproblem *p, relaxation *r);

/* Computes the point's residual, sizes and error from its relaxation and y. */
void measure(const subproblem *p, point *at);

/* Sets `at` to the point for the multipliers `y`, or for zeros if that is NULL. Returns the
 * kernel's status. */
disfom_status start_at(const subproblem *p, const real *y, point *at);

/* Copies the values of one point into the arrays of another. */
void copy_point(const subproblem *p, point *to, const point *from);

/* Returns the size of the data, less the entries of v whose coordinates rest firmly at a bound. */
real size_of_data(const subproblem *p, const point *at);

/* True if the rounding in v + A'y leaves x within ACCURACY. That rounding moves the answer as a
 * change in v would, except where a bound holds. */
bool survives_rounding(const subproblem *p, const point *at);

/* Returns the largest distance of a coordinate of the point's x from the penalty's center. */
real distance_to_center(const subproblem *p, const point *at);

/* Returns the weighted l1 distance from x to `center`, by a compensated sum. */
real norm_of(const real *x, const real *center, const real *weights, size_t length);

INLINE vec mobility_at(const subproblem *p, size_t i) { return load_stream(p->mobility, i, LANES); }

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

INLINE void copy_values(real *to, const real *from, size_t length)
{
    for (size_t i = 0; i < length; i += LANES)
        vstore(to + i, vload(from + i));
}
