/* Products with some columns of A or H, dense or sparse. `columns` holds `count` indices. */
#ifndef DISFOM_QP_MATRIX_H
#define DISFOM_QP_MATRIX_H

#include "loops.h"
#include "quadratic.h"

/* work += sum(factors[k] * column k). `work` has the matrix's height. */
void qp_add_columns(const qp_loops *loops, const qp_matrix *A, const size_t *columns, size_t count,
                    const double *factors, double *work);

/* Turns such a sum into the Hessian's product with the factors, at these columns. That is A'work,
 * or for H the entries of `work` itself. */
void qp_hessian_product(const qp_loops *loops, const qp_matrix *A, const size_t *columns,
                        size_t count, const double *work, double *out);

/* Writes rows `first` to `count` of the Hessian on these columns to `out`, which has that many rows
 * before them, and mirrors them into its columns. */
void qp_hessian_rows(const qp_loops *loops, const qp_matrix *A, const size_t *columns, size_t first,
                     size_t count, double *work, double *out, size_t stride);

/* Writes the Hessian's whole diagonal. `all` counts from 0 to the width. Returns false if an entry
 * is out of range. */
bool qp_hessian_diagonal(const qp_loops *loops, const qp_matrix *A, const size_t *all, double *out);

/* Whether `square` can stand for the sum of these values' squares in the solver's arithmetic. */
bool qp_square_is_in_range(double square, const double *values, size_t count);

#endif
