/* The Cholesky factor R of the reduced Hessian, kept up to date by plane rotations (Gill, Golub,
 * Murray and Saunders, "Methods for modifying matrix factorizations", 1974). */
#ifndef DISFOM_QP_FACTOR_H
#define DISFOM_QP_FACTOR_H

#include "loops.h"

typedef struct {
    size_t order, stride;
    double *R; /* An upper triangle, stored by rows. */
    /* The reduced gradient is R'u, so Newton's step is -R^-1 u. Each update keeps that true. */
    double *u;
} qp_factor;

/* Appends a column. It has order + 1 entries, of which the last is the pivot. */
void qp_append_column(qp_factor *f, const double *column, double u);

void qp_delete_column(const qp_loops *loops, qp_factor *f, size_t q);

/* Subtracts ratios[k] times column q from each other column k, and multiplies column q by
 * -ratios[q]. That is the change of variables when variable q enters the basis. */
void qp_substitute_column(const qp_loops *loops, qp_factor *f, size_t q, const double *ratios);

#endif
