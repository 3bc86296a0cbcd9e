/* disfom: exact l1 proximal steps, for C and C++.
 *
 * Every function checks its arguments, may be called from any thread and in any floating-point
 * mode, and gives the same bits as disfom.prox does in Python.
 *
 * A program that was compiled against this header runs with every later library. The enums and the
 * two structs that carry their size grow at their ends, and nothing else changes.
 */
#ifndef DISFOM_H
#define DISFOM_H

#include <stdbool.h>
#include <stddef.h>

#ifdef __cplusplus
extern "C" {
#endif

typedef enum {
    DISFOM_OK,
    DISFOM_UNCONVERGED,      /* The problem is too ill-conditioned for an exact answer. */
    DISFOM_NONFINITE_V,      /* entmax and a projection onto a simplex take -infinity as a mask. */
    DISFOM_NONFINITE_CENTER, /* It may be any of the centers. */
    DISFOM_BAD_WEIGHTS,      /* A weight is negative or not finite. */
    DISFOM_BAD_METRIC,       /* An entry is not positive, or not finite. */
    DISFOM_INFEASIBLE,       /* The feasible set is empty. */
    DISFOM_OUT_OF_RANGE,     /* The answer is too large for the type. */
    DISFOM_NO_MEMORY,
    DISFOM_INTERRUPTED,   /* This is reserved for calls that can be stopped. */
    DISFOM_UNSUPPORTED,   /* The members that are given do not go together. */
    DISFOM_BAD_PARAMETER, /* A number is missing, NaN or out of its range. */
    DISFOM_BAD_BOUNDS,    /* A bound is NaN, or a lower bound on a simplex is negative. */
    DISFOM_BAD_OFFSETS,   /* They do not rise from 0 to the length. */
    DISFOM_BAD_ARGUMENT,  /* A pointer is NULL, or a size, a stride or an enum is out of range. */
    DISFOM_NONFINITE_GRADIENT
} disfom_status;

/* A sentence that says what a status means. It is never NULL, and must not be freed. */
const char *disfom_prox_message(int status);

/* Each of these writes to x the n values that minimise 1/2 |x - v|_2^2
 *
 *     l1:          plus penalty |x|_1,            l1_ball:  over |x|_1 <= radius,
 *     l1_squared:  plus rho/2 |x|_1^2,            simplex:  over x >= 0 and sum(x) = total.
 *
 * x may be v, and an error then leaves it as it was. */
disfom_status disfom_prox_l1(size_t n, const double *v, double penalty, double *x);
disfom_status disfom_prox_l1_squared(size_t n, const double *v, double rho, double *x);
disfom_status disfom_prox_l1_ball(size_t n, const double *v, double radius, double *x);
disfom_status disfom_prox_simplex(size_t n, const double *v, double total, double *x);

disfom_status disfom_prox_l1_float(size_t n, const float *v, double penalty, float *x);
disfom_status disfom_prox_l1_squared_float(size_t n, const float *v, double rho, float *x);
disfom_status disfom_prox_l1_ball_float(size_t n, const float *v, double radius, float *x);
disfom_status disfom_prox_simplex_float(size_t n, const float *v, double total, float *x);

typedef enum { DISFOM_FLOAT32, DISFOM_FLOAT64 } disfom_dtype;

typedef enum {
    DISFOM_NONE,       /* The answer is a projection. */
    DISFOM_L1,         /* penalty(z) = parameter |z|_1 */
    DISFOM_L1_SQUARED, /* penalty(z) = parameter/2 |z|_1^2 */
    DISFOM_L1_BALL,    /* penalty(z) = 0 if |z|_1 <= parameter, else infinity */
    DISFOM_LINF,       /* penalty(z) = parameter |z|_inf, with no center, weights, metric or set */
    /* This one is no penalty. x is the entmax of v, and the parameter is alpha, from 1 to 2. It
     * takes no center, weights, metric or set, and its multipliers are 0. */
    DISFOM_ENTMAX
} disfom_penalty;

/* The paper's step, in place. It is l1_squared or l1_ball, as `penalty` says, at x - stepsize *
 * gradient and about the center x. The parameter is rho or the radius. It reads and writes x only
 * near the coordinates that move, and an error leaves x as it was. */
disfom_status disfom_prox_l1_step(size_t n, double *x, const double *gradient, double stepsize,
                                  disfom_penalty penalty, double parameter);
disfom_status disfom_prox_l1_step_float(size_t n, float *x, const float *gradient, double stepsize,
                                        disfom_penalty penalty, double parameter);

/* Entry i of row k is data[k * stride + (per_coordinate ? i : 0)], of the problem's dtype. */
typedef struct {
    const void *data;
    size_t stride;
    bool per_coordinate;
} disfom_operand;

/* The number of vector k is data[k * stride]. */
typedef struct {
    const double *data;
    size_t stride;
} disfom_numbers;

/* For each vector v of a batch, minimise
 *
 *     1/2 sum(metric (x - v)^2) + penalty(x - center)      over lower <= x <= upper
 *
 * and over any of a simplex, an l1 ball and a Euclidean ball:
 *
 *     x >= 0 and sum(x) = total,   |x - ball_center|_1 <= ball_radius,
 *     |x - l2_center|_2 <= l2_radius.
 *
 * `weights` and `ball_weights` multiply the terms of the two l1 norms. Start from all zeros: a
 * member whose data is NULL is absent. */
typedef struct {
    size_t size; /* Set it to sizeof(disfom_prox_problem). */
    disfom_dtype dtype;
    disfom_penalty penalty;
    size_t n_rows, length;
    const void *v; /* It has n_rows * length values, row after row. */
    disfom_numbers parameter, total, ball_radius, l2_radius;
    disfom_operand center, weights, metric, lower, upper, ball_center, ball_weights, l2_center;
    /* Without offsets, each row is a vector. With n_segments + 1 of them, the part of row k from
     * offsets[j] up to offsets[j + 1] is the vector k * n_segments + j. */
    const size_t *offsets;
    size_t n_segments;
    size_t workers; /* The most threads to use, where 0 counts as 1. It changes no bit. */
    /* These two make l1_squared or l1_ball a step from v: v - stepsize * gradient takes the place
     * of v, and v that of the center, which must be absent. The gradient is per_coordinate. */
    disfom_operand gradient;
    disfom_numbers stepsize;
} disfom_prox_problem;

typedef struct {
    size_t size; /* Set it to sizeof(disfom_prox_answer). */
    /* It has room for as many values as v. It may overlap any input, which an error then leaves as
     * it was. Otherwise an error may leave it partly written. */
    void *x;
    /* Each is NULL, or receives a multiplier for each vector, as disfom.prox.Info has them: those
     * of the penalty's norm, the l1 ball, the simplex's sum and the Euclidean ball. */
    double *tau, *mu, *y, *nu;
    size_t failed; /* An error in a vector's values sets it to the index of a vector at fault. */
} disfom_prox_answer;

disfom_status disfom_prox_solve(const disfom_prox_problem *problem, disfom_prox_answer *answer);

#ifdef __cplusplus
}
#endif

#endif
