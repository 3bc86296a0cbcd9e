#include "matrix.h"

#include <string.h>

/* A square in this range can be multiplied or divided by the square of an epsilon. */
#define LEAST_SQUARE 1e-270
#define GREATEST_SQUARE 1e270

static qp_lines dense_columns(const qp_matrix *A, const size_t *columns, size_t count)
{
    return (qp_lines){A->values, A->height, A->height, columns, count};
}

void qp_add_columns(const qp_loops *loops, const qp_matrix *A, const size_t *columns, size_t count,
                    const double *factors, double *work)
{
    if (!A->starts) {
        loops->combine(dense_columns(A, columns, count), factors, work);
        return;
    }
    for (size_t k = 0; k < count; k++)
        for (size_t e = A->starts[columns[k]]; e < A->starts[columns[k] + 1]; e++)
            work[A->indices[e]] += factors[k] * A->values[e];
}

void qp_hessian_product(const qp_loops *loops, const qp_matrix *A, const size_t *columns,
                        size_t count, const double *work, double *out)
{
    if (A->is_hessian) {
        for (size_t k = 0; k < count; k++)
            out[k] = work[columns[k]];
    } else if (!A->starts) {
        loops->dots(dense_columns(A, columns, count), work, out);
    } else {
        for (size_t k = 0; k < count; k++) {
            double sum = 0;
            for (size_t e = A->starts[columns[k]]; e < A->starts[columns[k] + 1]; e++)
                sum += A->values[e] * work[A->indices[e]];
            out[k] = sum;
        }
    }
}

void qp_hessian_rows(const qp_loops *loops, const qp_matrix *A, const size_t *columns, size_t first,
                     size_t count, double *work, double *out, size_t stride)
{
    if (A->starts) {
        memset(work, 0, A->height * sizeof *work);
        for (size_t i = first; i < count; i++) {
            qp_add_columns(loops, A, columns + i, 1, &(double){1}, work);
            qp_hessian_product(loops, A, columns, i + 1, work, out + i * stride);
            qp_add_columns(loops, A, columns + i, 1, &(double){-1}, work);
        }
    } else if (A->is_hessian) {
        for (size_t i = first; i < count; i++)
            qp_hessian_product(loops, A, columns, i + 1, A->values + columns[i] * A->height,
                               out + i * stride);
    } else {
        loops->products(dense_columns(A, columns + first, count - first),
                        dense_columns(A, columns, count), out + first * stride, stride);
    }
    for (size_t j = 0; j < count; j++)
        for (size_t i = first > j ? first : j + 1; i < count; i++)
            out[j * stride + i] = out[i * stride + j];
}

bool qp_square_is_in_range(double square, const double *values, size_t count)
{
    if (square != 0)
        return square >= LEAST_SQUARE && square <= GREATEST_SQUARE;
    while (count && values[count - 1] == 0)
        count--;
    return count == 0;
}

bool qp_hessian_diagonal(const qp_loops *loops, const qp_matrix *A, const size_t *all, double *out)
{
    if (!A->starts && !A->is_hessian)
        loops->dots(dense_columns(A, all, A->width), NULL, out);
    for (size_t j = 0; j < A->width; j++) {
        const size_t start = A->starts ? A->starts[j] : j * A->height;
        const size_t end = A->starts ? A->starts[j + 1] : start + A->height;
        if (A->starts) {
            out[j] = 0;
            for (size_t e = start; e < end; e++)
                out[j] += A->values[e] * (A->is_hessian ? A->indices[e] == j : A->values[e]);
        } else if (A->is_hessian) {
            out[j] = A->values[start + j];
        }
        if (!qp_square_is_in_range(out[j], A->values + start, end - start))
            return false;
    }
    return true;
}
