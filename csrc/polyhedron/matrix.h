/* Computes products with the constraint matrix A, dense or sparse. Each row counts as scaled to a
 * length near 1, by a power of two, so no entry is rounded and the matrix is never copied.
 *
 * x, sizes, sums and magnitudes have an entry for each column, and y, values and terms for each
 * row. Each array is padded with zeros to whole vectors. No function here can fail. */
#pragma once

#include <string.h>

#include "polyhedron.h"
#include "vector/arrays.h"

/* Dense columns are taken this many at a time, so that a hundred rows of them stay in the cache. */
#define PANEL ((size_t)256)

typedef struct {
    size_t count, length;
    const real *dense; /* NULL if the matrix is sparse */
    const disfom_sparse *rows, *columns;
    const disfom_order *order;
    real *scales, *largest; /* each row's factor, and its largest magnitude after that */
} matrix;

#define scale_rows PER_PATH(scale_rows)
#define multiply PER_PATH(multiply)
#define multiply_roughly PER_PATH(multiply_roughly)
#define add_rows PER_PATH(add_rows)
#define add_rows_and_magnitudes PER_PATH(add_rows_and_magnitudes)
#define add_rows_precisely PER_PATH(add_rows_precisely)

/* Fills in A->scales and A->largest, which the products below need. */
void scale_rows(const matrix *A);

/* Computes values = A x with compensated sums, and terms = |A| sizes unless `terms` is NULL. */
void multiply(const matrix *A, const real *x, real *values, const real *sizes, real *terms);

/* Computes values = A x for the Hessian, whose x is mostly zeros and whose sums need no
 * compensation. */
void multiply_roughly(const matrix *A, const real *x, real *values);

/* Computes sums = A' y. */
void add_rows(const matrix *A, const real *y, real *sums);

/* Computes sums = A' y, unless `sums` is NULL, and magnitudes = |A|' |y|, in one pass over A. */
void add_rows_and_magnitudes(const matrix *A, const real *y, real *sums, real *magnitudes);

/* Computes sums = A' y as if in twice the precision. `errors` is room of the same length. */
void add_rows_precisely(const matrix *A, const real *y, real *sums, real *errors);

/* Returns the largest magnitude in an array, or NaN if an entry is not finite. The array must be
 * padded with zeros to whole vectors, as all of the solver's own are. */
static inline real largest_magnitude(const real *a, size_t length)
{
    vec largest = vset(0), nonfinite = vset(0);
    for (size_t i = 0; i < length; i += LANES) {
        largest = vmax(vabs(vload(a + i)), largest);
        nonfinite = vadd(nonfinite, vsub(vload(a + i), vload(a + i)));
    }
    return vgreatest(largest) + vtotal(nonfinite);
}

INLINE real dot(const real *a, const real *b, size_t length)
{
    vec sum = vset(0);
    for (size_t i = 0; i < length; i += LANES) {
        const size_t count = lesser_size(length - i, LANES);
        sum = vadd(sum, vmul(load_array(a + i, count), load_array(b + i, count)));
    }
    return vtotal(sum);
}

/* Returns the power of two that brings a positive size to between 1 and 2. */
INLINE real unit_for(real size)
{
    uint64_t bits;
    size = clamp(size, DBL_MIN, 1 / DBL_MIN);
    memcpy(&bits, &size, sizeof bits);
    bits = (UINT64_C(2046) - (bits >> 52)) << 52;
    memcpy(&size, &bits, sizeof bits);
    return size;
}

/* A panel lists whole vectors of an array that are not all zero. They hold about PANEL nonzeros. */
typedef struct {
    size_t starts[PANEL], count, nonzeros;
} panel;

/* Finds the next panel of x from *end on, and moves *end past it. */
INLINE void next_panel(panel *found, const real *x, size_t length, size_t *end)
{
    size_t count = 0, nonzeros = 0, i = *end;
    for (; i < length && nonzeros < PANEL; i += LANES) {
        const size_t more = LANES - mcount(vequal(vload(x + i), vset(0)));
        found->starts[count] = i, count += more > 0, nonzeros += more;
    }
    found->count = count, found->nonzeros = nonzeros, *end = i;
}

/* Returns the scaled entries of the dense row k from column i on. */
INLINE vec scaled_entries(const matrix *A, size_t k, size_t i)
{
    return vmul(load_array(A->dense + k * A->length + i, lesser_size(A->length - i, LANES)),
                vset(A->scales[k]));
}
