/* disfom: exact l1 proximal steps in C11. Every function is thread-safe unless it says otherwise.
 *
 * For each row v of a batch, disfom_solve finds
 *
 *     argmin  1/2 |x - v|_2^2 + penalty(x - center)
 *     over    lower <= x <= upper  and  |x - ball_center|_1 <= ball_radius.
 */
#ifndef DISFOM_H
#define DISFOM_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

typedef enum {
    DISFOM_OK,
    DISFOM_UNCONVERGED, /* x is written, but some row stopped short of its tolerance */
    DISFOM_NONFINITE_V,
    DISFOM_NONFINITE_CENTER,
    DISFOM_INFEASIBLE,
    DISFOM_NO_MEMORY,
    DISFOM_INTERRUPTED,
    DISFOM_UNSUPPORTED /* the method does not fit the constraint or the type */
} disfom_status;

typedef enum { DISFOM_FLOAT32, DISFOM_FLOAT64 } disfom_dtype;

typedef enum {
    DISFOM_SQUARED, /* penalty(z) = parameter/2 |z|_1^2, with a finite parameter */
    DISFOM_RADIUS   /* penalty(z) = 0 if |z|_1 <= parameter, else infinity */
} disfom_penalty;

typedef enum {
    DISFOM_AUTO,
    DISFOM_SORT,   /* no box and no ball */
    DISFOM_BISECT, /* float64 only */
    DISFOM_ADMM    /* float64 only */
} disfom_method;

/* Entry (row, i) is data[row * row_stride + (per_coordinate ? i : 0)]. NULL data: absent. */
typedef struct {
    const void *data;
    size_t row_stride;
    bool per_coordinate;
} disfom_operand;

/* The caller ensures that lower <= upper, lower < inf, upper > -inf, and that parameter and
 * ball_radius are at least 0. The solver checks v and the centers. */
typedef struct {
    disfom_dtype dtype;
    disfom_penalty penalty;
    size_t rows, length;
    disfom_operand v, center, lower, upper, ball_center; /* of type dtype; only v is required */
    disfom_operand parameter, ball_radius;               /* one double for each row */
    double slack; /* sets that miss each other by this share of their size count as touching */
} disfom_problem;

/* All zeros asks for DISFOM_AUTO on the calling thread. */
typedef struct {
    disfom_method method;
    size_t workers; /* the most threads to use; the answer does not depend on it */
    /* Optional. Long calls poll it on the calling thread, and stop when it returns true. */
    bool (*interrupted)(void *context);
    void *context;

    /* DISFOM_BISECT and DISFOM_ADMM */
    double tol;       /* absolute; 0 picks one relative to the data */
    int64_t max_iter; /* of ADMM, or of each level of bisection */
    /* DISFOM_BISECT */
    double residual_tol; /* the equation for tau must also hold to within this */
    /* DISFOM_ADMM */
    double beta;             /* 0 picks the paper's */
    double time_limit;       /* seconds for each row */
    double target_objective; /* also stop at or below this objective, */
    double feasibility_tol;  /* provided that no radius is exceeded by more than this */
} disfom_settings;

typedef struct {
    double tau, mu; /* multipliers of |x - center|_1 and of the ball */
    int64_t iterations;
} disfom_info;

/* Writes rows * length values to x and, unless info is NULL, one entry of info for each row.
 * After an error, *failed_row is the first row at fault. That row of x is untouched, and others
 * may be written. With DISFOM_AUTO and one row, x may be the very array of an operand; otherwise it
 * must overlap none. */
disfom_status disfom_solve(const disfom_problem *problem, const disfom_settings *settings, void *x,
                           disfom_info *info, size_t *failed_row);

/* z = argmin over the box of <gradient, z> + D(z, x)/stepsize, with D the Bregman divergence of
 * e^2/(2(p - 1)) |.|_p^2 and 1 < p <= 2. All values are doubles, x and gradient are finite, and z
 * overlaps no input. A coordinate too large for a double comes out infinite. */
disfom_status disfom_mirror_step(size_t length, const double *x, const double *gradient,
                                 double stepsize, double p, disfom_operand lower,
                                 disfom_operand upper, double *z);

/* The code path in use: the fastest that the CPU has, unless another was forced. */
const char *disfom_isa(void);
/* The code paths that this CPU can run, fastest first, then NULL. */
const char *disfom_supported_isa(size_t index);
/* Returns false if the CPU lacks the path. Do not call it while a solve is running. */
bool disfom_force_isa(const char *name);

#endif
