/* Solves one subproblem through solver.h and checks the optimality conditions. */
#ifndef CHECK_H
#define CHECK_H

#include "runtime/solver.h"

typedef enum { NO_SET, BALL, SIMPLEX, SLAB, L2_BALL, SETS } set_kind;

/* Any values at all. They are rounded to the dtype, and each pair of bounds is put in order. */
typedef struct {
    disfom_dtype dtype;
    disfom_penalty penalty;
    disfom_method method;
    set_kind set;
    size_t length, workers;
    double parameter;
    double amount; /* a ball's radius, the simplex's total, or the slab's lower bound */
    double width;  /* of the slab */
    /* NULL where absent. The set's weights are the slab's normal, and must then be finite. */
    const double *v, *center, *weights, *metric, *lower, *upper, *ball_center, *set_weights;
    bool scalar_bounds;
} example;

/* Returns NULL, or the condition that failed. */
const char *check(const example *e);

/* Likewise with the coordinates cut at these offsets. Each segment must have the bits, the
 * multipliers and the status that it has alone, where it is checked as above. */
const char *check_segments(const example *e, const size_t offsets[], size_t n_segments);

/* Likewise for the loops that need no search, with v for x and the center for the gradient. */
const char *check_loops(const example *e, double p);

/* Likewise for the paper's step from v on no set or the box, with the center for the gradient and
 * the amount for the stepsize. The penalty is one of the paper's two. */
const char *check_step(const example *e);

/* The three passes on groups of this shape and dtype. `values` has enough entries for
 * v and then for a center. */
const char *check_groups(disfom_groups shape, const double *values, bool centered);

/* Likewise with up to five rows through the center, made from `sources` as `kinds` says. */
const char *check_polyhedron(const example *e, const double *const sources[5], unsigned kinds);

/* Likewise for a batch of least squares problems or quadratics, which is made from any bytes. */
const char *check_quadratic(const uint8_t *data, size_t size);

/* Likewise for entmax and its rates, on `n_vectors` copies of v side by side. */
const char *check_entmax(disfom_dtype dtype, size_t length, const double *v, double alpha,
                         size_t n_vectors);

#endif
