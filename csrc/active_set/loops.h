/* The active set's loops over dense arrays. loops.c is compiled for each instruction set. */
#ifndef DISFOM_QP_LOOPS_H
#define DISFOM_QP_LOOPS_H

#include <stddef.h>

/* `price` works on whole registers, so its arrays have room up to a multiple of this. */
#define QP_PADDING 8

/* Some lines of a matrix. Line k has `length` entries from base + index[k] * stride. */
typedef struct {
    const double *base;
    size_t stride, length;
    const size_t *index;
    size_t count;
} qp_lines;

/* An entry for each variable. The slacks of the rows come first, and then the coordinates. */
typedef struct {
    double *x, *lower, *upper, *center, *l1, *l2, *ball_center, *ball_weight;
    double *scale;        /* The root of the Hessian's diagonal, which is a column's length. */
    double *priority;     /* It turns a violation into a score. */
    double *unit;         /* Its largest entry in any row, as a share of that row's largest. */
    double *gradient;     /* That of the smooth part. */
    double *seen;         /* The x at which the gradient holds. */
    double *left, *right; /* The ends of a free variable's linear piece. */
    /* The rate at which a move lowers the Lagrangian, signed as the move is, or 0 if none does. */
    double *violation;
    double *score;
} qp_variables;

typedef struct {
    qp_lines rows;             /* Those whose multiplier is not 0. */
    const double *multipliers; /* One for each of those. */
    double ball_multiplier;
    double objective; /* 1, or 0 to leave the objective out. */
    /* A violation is 0 if it is within this share of its terms. The gradient's terms add up to
     * scale * size at most. */
    double rounding, size;
} qp_prices;

typedef struct {
    /* out[k] = <line k, v>, or the line's square if v is NULL. */
    void (*dots)(qp_lines lines, const double *v, double *out);
    /* y += sum(factors[k] * line k). */
    void (*combine)(qp_lines lines, const double *factors, double *y);
    /* out[i * stride + j] = <line i of a, line j of b>. */
    void (*products)(qp_lines a, qp_lines b, double *out, size_t stride);
    /* These solve R'y = v and Ry = v in place, for an upper triangle that is stored by rows. */
    void (*forward)(size_t order, const double *R, size_t stride, double *v);
    void (*backward)(size_t order, const double *R, size_t stride, double *v);
    /* (a, b) = (ca + sb, cb - sa). */
    void (*rotate)(size_t length, double c, double s, double *a, double *b);
    /* Writes the violations and scores of the first rows.length variables. */
    void (*price)(const qp_variables *variables, const qp_prices *prices);
    /* The index of the first greatest value, or `count` if none is above 0. */
    size_t (*greatest)(size_t count, const double *values);
} qp_loops;

extern const qp_loops qp_loops_avx512, qp_loops_avx2, qp_loops_neon, qp_loops_portable;

/* Those of the code path in use. */
const qp_loops *qp_active_loops(void);

#endif
