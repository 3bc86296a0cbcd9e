/* Estimates the multipliers by an interior-point method, where Newton's method is slow.
 *
 * It is Mehrotra's predictor and corrector ("On the implementation of a primal-dual interior point
 * method", SIAM Journal on Optimization 2(4), 1992), with a small ridge on both blocks for sets
 * with dependent rows or no interior. Its steps solve with the same kind of Hessian as Newton's. It
 * need not succeed, since only Newton's method can accept an answer.
 */
#pragma once

#include "emptiness.h"
#include "hessian.h"

/* The memory of the interior-point method. */
typedef struct {
    hessian *hessian;
    certificate *proof;
    bool *flags;    /* This is room for a flag for each row. */
    buffer program; /* It grows as needed, and the owner frees it. */
    int64_t steps;  /* Each run adds its steps to this. */
} interior_workspace;

#define estimate_multipliers PER_PATH(estimate_multipliers)

/* Writes an estimate of the multipliers to y, which has an entry for each row, from the quadratic
 * program about `anchor`. It leaves y as it was if it finds none, and returns DISFOM_SOLVED either
 * way. It returns DISFOM_GAP if w->proof shows that the set is empty, DISFOM_STOPPED if the caller
 * interrupts, and DISFOM_OUT_OF_MEMORY if the program or the factors do not fit. */
disfom_stop estimate_multipliers(const subproblem *p, const point *anchor, interior_workspace *w,
                                 real *y);
