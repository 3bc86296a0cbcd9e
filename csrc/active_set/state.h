/* One thread's state of the reduced-gradient method (Murtagh and Saunders, "Large-scale linearly
 * constrained optimization", 1978), with piecewise linear costs.
 *
 * Each row, a sum or an l1 ball too, is an equation: its value less a slack variable is 0. So all
 * that is left of the set is bounds. A variable's kinks are its bounds and its centers, and between
 * two of them both the penalty and the ball's row are linear. A variable is one of three kinds:
 *
 *   - resting:    it stays where it is, which is at a kink unless it depends on the others;
 *   - superbasic: it moves freely on one piece, and has a column of the Cholesky factor;
 *   - basic:      there is one for each row, and they move on their pieces so that the rows hold.
 *
 * The last two are free, and make up the face. The basis is never singular, because the slack of a
 * dependent row stays in it. Nor is the factor, because a flat direction is followed to a kink. */
#ifndef DISFOM_QP_STATE_H
#define DISFOM_QP_STATE_H

#include <math.h>

#include "factor.h"
#include "matrix.h"
#include "runtime/threads.h"

#define QP_NONE SIZE_MAX
/* A variable's seat is its place in the basis, or one of these. */
#define QP_RESTING SIZE_MAX
#define QP_SUPERBASIC (SIZE_MAX - 1)

/* A sum that is below this share of its terms is taken for 0, where a pivot on its rounding errors
 * would make the basis singular. It is a tenth of what a row may be missed by. */
#define QP_CANCELLED (DISFOM_ROW_SLACK / 10)

/* The final check allows this many times the violation at which a variable is freed. */
#define QP_CHECK_MARGIN 8

#define QP_TRY(call)                                                                               \
    do {                                                                                           \
        const qp_status tried = (call);                                                            \
        if (tried != QP_OK)                                                                        \
            return tried;                                                                          \
    } while (0)

typedef struct {
    const disfom_quadratic *problem;
    const qp_loops *loops;
    disfom_watch *watch;
    size_t m, n;     /* The counts of rows and of variables, slacks included. */
    double rounding; /* The share of a gradient's terms that may be rounding errors. */

    /* The vector in hand. */
    size_t vector; /* QP_NONE before the first. */
    qp_matrix matrix;
    const double *b;
    double b_length;  /* 0 for a quadratic. */
    double *diagonal; /* That of the matrix's Hessian, in the caller's order. */
    qp_variables v;
    size_t stride;    /* From each array of `v` to the next. The rows follow them. */
    double *rows;     /* Each has -1 for its slack. The ball's comes first, and has only that. */
    double *row_norm; /* Each row's largest entry, or 1 if it has none. */
    size_t *column;   /* Each coordinate's place in the caller's order. */

    /* The working set is the first variables. Only those are priced between two steps. */
    size_t working;
    bool keeps_all; /* It is all of them, and its Gram matrix serves every vector. */
    double *gram;   /* The Hessian on its coordinates. */
    size_t gram_stride;

    /* The face. */
    size_t *free; /* The m basic variables, and then the superbasic ones. */
    size_t *seat;
    double *inverse; /* That of the basis, by columns. */
    /* Row i, at the factor's stride, has the fall of basic variable i for a unit rise of each
     * superbasic one. */
    double *tableau;
    qp_factor factor;
    double *y;          /* The multipliers, signed so that the Lagrangian adds y'rows. */
    bool is_infeasible; /* The objective is then the slacks' distance from their bounds. */
    bool has_small_pivot;
    size_t exchanges; /* Those of the basis, since it was made. */

    /* Progress. */
    double size;    /* |b| + sum(scale |x|), and the like for each move since it was measured. */
    double moved;   /* That sum for the moves alone. */
    size_t changes; /* How often a variable came to rest or was freed. */
    size_t stalls;  /* The steps of length 0 since the last that was longer. */
    int64_t steps;

    /* Scratch space. `work` has the matrix's height, and the others an entry for each variable. */
    double *work, *direction, *entering, *terms, *values, *spare;
    size_t *list, *list_columns, *old_seat;
} qp_state;

static inline double qp_max(double a, double b) { return a > b ? a : b; }

static inline double qp_clip(double a, double lower, double upper)
{
    return a < lower ? lower : a > upper ? upper : a;
}

static inline double qp_square(size_t count, const double *a)
{
    double sum = 0;
    for (size_t k = 0; k < count; k++)
        sum += a[k] * a[k];
    return sum;
}

/* Returns the sum, or 0 if it is within this share of the sum of its terms' magnitudes. */
static inline double qp_flushed(double sum, double terms, double share)
{
    return fabs(sum) <= share * terms ? 0 : sum;
}

static inline size_t qp_count_free(const qp_state *s) { return s->m + s->factor.order; }

static inline double *qp_tableau_row(const qp_state *s, size_t i)
{
    return s->tableau + i * s->factor.stride;
}

/* The entry of row i for variable j on its piece. */
static inline double qp_coefficient(const qp_state *s, size_t i, size_t j)
{
    const qp_variables *v = &s->v;
    if (i == 0 && v->ball_weight[j] != 0)
        return v->left[j] >= v->ball_center[j] ? v->ball_weight[j] : -v->ball_weight[j];
    return s->rows[i * s->stride + j];
}

static inline double qp_penalty_slope(const qp_variables *v, size_t j)
{
    return v->left[j] >= v->center[j] ? v->l1[j] : -v->l1[j];
}

/* The objective's derivative in variable j on its piece. */
static inline double qp_slope(const qp_state *s, size_t j)
{
    const qp_variables *v = &s->v;
    if (s->is_infeasible)
        return j < s->m ? ((v->x[j] > v->upper[j]) - (v->x[j] < v->lower[j])) / s->row_norm[j] : 0;
    return v->gradient[j] + qp_penalty_slope(v, j);
}

/* A bound on the rounding errors of that. */
static inline double qp_noise(const qp_state *s, size_t j)
{
    const qp_variables *v = &s->v;
    return s->rounding * (s->is_infeasible
                              ? fabs(qp_slope(s, j))
                              : v->scale[j] * s->size + fabs(v->gradient[j]) + v->l1[j]);
}

static inline bool qp_is_at_kink(const qp_variables *v, size_t j)
{
    const double x = v->x[j];
    return x == v->lower[j] || x == v->upper[j] || (v->l1[j] > 0 && x == v->center[j]) ||
           (v->ball_weight[j] > 0 && x == v->ball_center[j]);
}

#endif
