/* Least squares and convex quadratics on a set, solved by a primal active set. For each vector of a
 * batch, disfom_solve_quadratic finds
 *
 *     argmin  f(x) + sum(l1 |x - center|) + 1/2 sum(l2 (x - center)^2)
 *     over    lower <= x <= upper,  row_lower <= rows x <= row_upper,  sum(x) = total,
 *             sum(ball_weights |x - ball_center|) <= ball_radius,
 *
 * where f(x) is 1/2 |Ax - b|^2, or 1/2 x'Hx + b'x. docs/least-squares.md explains the method. */
#ifndef DISFOM_QUADRATIC_H
#define DISFOM_QUADRATIC_H

#include "runtime/solver.h"

/* The most coordinates that may be free at once, beyond one for each row. The solver keeps dense
 * matrices of this order, which then take about a gigabyte. */
#define QP_MOST_FREE 4096

typedef enum {
    QP_OK,
    QP_INFEASIBLE,
    QP_UNBOUNDED,
    QP_UNSOLVED, /* The optimality conditions could not be made to hold. */
    QP_TOO_LARGE,
    QP_OUT_OF_RANGE, /* The matrix or b is not finite, or a square is out of a double's range. */
    QP_NO_MEMORY,
    QP_INTERRUPTED
} qp_status;

/* A or H, by columns. A sparse one has `starts`, and no entry twice. */
typedef struct {
    size_t height, width;
    const double *values;
    const size_t *starts, *indices;
    bool is_hessian; /* The caller ensures that H is symmetric and positive semidefinite. */
} qp_matrix;

/* All values are doubles, and every operand is optional. The caller ensures that they are in the
 * ranges that solver.h asks for, that l1 and l2 are at least 0, and that only bounds and the radius
 * are infinite. With a total, `lower` is 0 by default. */
typedef struct {
    size_t n_vectors;
    /* The operands cover this many coordinates. Any further columns of the matrix, such as an
     * intercept's, have no penalty and are outside the set. */
    size_t length;
    qp_matrix matrix; /* Dense matrices may follow one another. */
    const double *b;  /* So may vectors of the matrix's height. */
    /* Each vector's matrix and b. Runs that share both must be of one length. Each run is a path,
     * whose vectors start from the previous answer unless they have a start of their own. */
    const size_t *which_matrix, *which_b;
    disfom_operand l1, l2, center, start, lower, upper, ball_center, ball_weights;
    disfom_operand ball_radius, total;
    size_t n_rows;
    disfom_operand rows, row_lower, row_upper; /* `rows` is dense, and stored by rows. */
    double slack;                              /* As in disfom_problem. */
    /* How far below 0 rounding may have put an eigenvalue of H, with its diagonal scaled to 1. */
    double allowance;
} disfom_quadratic;

/* Each array has a line for each vector. */
typedef struct {
    double *x; /* One for each column of the matrix. */
    /* One for the ball, then for each row, then for the total, of those that are present. Each is
     * positive at a lower bound and negative at an upper one. */
    double *multipliers;
    int64_t *iterations;
} qp_answers;

/* Reads only `workers` and the callback of the settings. After an error, *failed is the first
 * vector at fault. */
qp_status disfom_solve_quadratic(const disfom_quadratic *problem, const disfom_settings *settings,
                                 const qp_answers *answers, size_t *failed);

#endif
