/* The private interface of the C library, on which the Python package and disfom.h are built. Every
 * function is thread-safe unless it says otherwise, and gives the same bits in whatever
 * floating-point mode it is called.
 *
 * For each vector v of a batch, disfom_solve finds
 *
 *     argmin  1/2 sum(metric (x - v)^2) + penalty(x - center)
 *     over    lower <= x <= upper
 *
 * and any of an l1 ball, a simplex and a Euclidean ball:
 *
 *     |x - ball_center|_1 <= ball_radius,   sum(x) = total,   |x - l2_center|_2 <= l2_radius.
 *
 * Each of the two l1 norms may have weights. In doubles and without segments, a polyhedron may take
 * the place of the simplex. operators/table.h says which solver takes each combination.
 */
#ifndef DISFOM_SOLVER_H
#define DISFOM_SOLVER_H

#include <stdint.h>

#include "disfom.h"

/* All but the first are the paper's. They take its two penalties, a box and a ball. */
typedef enum {
    DISFOM_AUTO,
    DISFOM_SORT, /* no box and no ball */
    DISFOM_BISECT,
    DISFOM_ADMM
} disfom_method;

/* A point may miss a set by this many epsilons of their size. It is twice the promised error of an
 * answer, so that every answer counts as inside. */
#define DISFOM_SLACK_IN_EPS 64

/* A row may pass a bound by this share of the terms of its value. Rows that depend on one another
 * pass on rounding errors, multiplied by their condition number. */
#define DISFOM_ROW_SLACK 1e-10

/* The solver checks v, the centers, the weights and the metric. The caller ensures that each pair
 * of bounds is in order and leaves a finite value, that the parameter, the radii and total are at
 * least 0, that total and normal are finite, and that on a simplex lower is absent or at least 0.
 */
typedef struct {
    disfom_dtype dtype;
    disfom_penalty penalty;
    size_t n_vectors, length;
    /* Of type dtype. Only v is required. */
    disfom_operand v, center, weights, metric, lower, upper, ball_center, ball_weights, l2_center;
    /* One double for each vector. */
    disfom_operand parameter, ball_radius, total, row_lower, row_upper, l2_radius;
    disfom_operand gradient, stepsize; /* These are as in disfom.h. */
    const struct disfom_polyhedron *polyhedron;
    /* The doubles of a polyhedron's only row: row_lower <= <normal, x> <= row_upper. A projection
     * onto that row and a box reads these, and needs no `polyhedron`. */
    disfom_operand normal;
    /* Optional: the arrays are rows of `length`, and segment j of each row, from offsets[j] up to
     * offsets[j + 1], is a vector. They rise from 0 to `length`. The arrays' strides then lead from
     * row to row, and n_vectors is a multiple of n_segments. An empty segment is never an error. */
    const size_t *offsets;
    size_t n_segments;
    double slack; /* sets that miss each other by this share of their size count as touching */
} disfom_problem;

/* All zeros asks for DISFOM_AUTO on the calling thread. */
typedef struct {
    disfom_method method;
    size_t workers; /* the most threads to use; the answer does not depend on it */
    /* Optional. Long calls poll it on the calling thread, and stop when it returns true. */
    bool (*interrupted)(void *context);
    void *context;

    int64_t max_iter; /* of ADMM, of each level of bisection, or of each run of Newton's method */
    /* DISFOM_BISECT and DISFOM_ADMM */
    double tol; /* absolute; 0 picks one relative to the data */
    /* DISFOM_BISECT */
    double residual_tol; /* the equation for tau must also hold to within this */
    /* DISFOM_ADMM */
    double beta;             /* 0 picks the paper's */
    double time_limit;       /* seconds for each vector */
    double target_objective; /* also stop at or below this objective, */
    double feasibility_tol;  /* provided that no radius is exceeded by more than this */
} disfom_settings;

typedef struct {
    double tau, mu; /* multipliers of |x - center|_1 and of the ball */
    double y;       /* of the simplex's sum or the last row: x is the answer for v + y row/metric */
    int64_t iterations;
    double nu; /* of 1/2 |x - l2_center|_2^2 */
} disfom_info;

typedef enum { DISFOM_REFUSED, DISFOM_IN_DOUBLES, DISFOM_IN_ANY_DTYPE } disfom_support;

/* Whether a solver takes this problem, and whether it would widen floats first. It reads only the
 * penalty, and which of the pointers are NULL. */
disfom_support disfom_support_for(const disfom_problem *problem, disfom_method method);

/* The operator's name in disfom.prox. It is NULL for any number past the last operator's. */
const char *disfom_operator_name(disfom_penalty penalty);

/* Writes n_vectors * length values to x and, unless info is NULL, an entry of info for each vector.
 * After an error, *failed is the first vector at fault, and x may be partly written.
 * DISFOM_UNCONVERGED is an error, except under the paper's methods. With
 * DISFOM_AUTO and one vector, x may be the very array of v, center, weights or metric, and an error
 * then leaves it untouched. Otherwise x must overlap no operand. */
disfom_status disfom_solve(const disfom_problem *problem, const disfom_settings *settings, void *x,
                           disfom_info *info, size_t *failed);

/* z = argmin over the box of <gradient, z> + D(z, x)/stepsize, with D the Bregman divergence of
 * e^2/(2(p - 1)) |.|_p^2 and 1 < p <= 2. All values are doubles, x and gradient are finite, and z
 * overlaps no input. A coordinate too large for a double comes out infinite. */
disfom_status disfom_mirror_step(size_t length, const double *x, const double *gradient,
                                 double stepsize, double p, disfom_operand lower,
                                 disfom_operand upper, double *z);

/* The largest |a - b|, which is NaN if one of them is. An absent b is 0. */
double disfom_distance(disfom_dtype dtype, size_t length, const void *a, disfom_operand b);

/* Groups of values, for the norm that adds up their Euclidean lengths. The arrays have the shape
 * (outer, size, inner, parts), and a group is all of the second and the last axis. `parts` is 2 for
 * complex values, and otherwise 1. With offsets, `inner` is 1 and they cut the second axis. */
typedef struct {
    disfom_dtype dtype;
    size_t outer, size, inner, parts;
    const size_t *offsets;
    size_t n_groups; /* The count that the offsets give. */
    const void *v;
    disfom_operand center; /* Absent, one value, or like v. */
    void *x;               /* It overlaps no other array. */
    /* These have an entry for each group. The weights may be NULL, and are finite and at least 0.
     */
    void *lengths;
    const void *new_lengths, *weights;
    double penalty;
    size_t workers;
} disfom_groups;

typedef enum {
    DISFOM_LENGTHS,       /* Writes the lengths of v - center. */
    DISFOM_SCALE,         /* Writes x, whose groups have the new lengths. None may be longer. */
    DISFOM_SOFT_THRESHOLD /* Writes x, whose groups are shorter by the penalty times their weight.
                           */
} disfom_group_pass;

/* Returns false if a length is not finite. x may then be partly written. */
bool disfom_run_group_pass(disfom_group_pass pass, const disfom_groups *groups);

/* The code path in use: the fastest that the CPU has, unless another was forced. */
const char *disfom_isa(void);
/* The code paths that this CPU can run, fastest first, then NULL. */
const char *disfom_supported_isa(size_t index);
/* Returns false if the CPU lacks the path. Do not call it while a solve is running. */
bool disfom_force_isa(const char *name);

#endif
