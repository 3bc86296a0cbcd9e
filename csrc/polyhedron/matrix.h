/* Computes products with the constraint matrix A, dense or sparse. Each row counts as scaled to a
 * length near 1, by a power of two, so no entry is rounded and the matrix is never copied. */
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

/* Returns the largest magnitude in an array, or NaN if an entry is not finite. The array must be
 * padded with zeros to whole vectors, as all of the solver's own are. */
static real largest_magnitude(const real *a, size_t length)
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

/* Fills in A->scales and A->largest. */
static void scale_rows(const matrix *A)
{
    for (size_t k = 0; k < A->count; k++) {
        const size_t first = A->dense ? k * A->length : A->rows->starts[k];
        const size_t length = A->dense ? A->length : A->rows->starts[k + 1] - first;
        const real *row = (A->dense ? A->dense : A->rows->values) + first;
        vec largest = vset(0), squares = vset(0), a;
        FOR_EACH_VECTOR(0, length, largest = vmax(vabs(load_array(row + i, count)), largest), );
        const real top = vgreatest(largest), unit = top > 0 ? unit_for(top) : 1;
        FOR_EACH_VECTOR(0, length,
                        (a = vmul(load_array(row + i, count), vset(unit)),
                         squares = vadd(squares, vmul(a, a))), );
        A->scales[k] = top > 0 ? lesser(unit * unit_for(sqrt(vtotal(squares))), unit) : 1;
        A->largest[k] = top > 0 ? top * A->scales[k] : 1;
    }
}

/* Computes values = A x with compensated sums, and terms = |A| sizes unless that is NULL. */
static void multiply(const matrix *A, const real *x, real *values, const real *sizes, real *terms)
{
    sizes = terms ? sizes : x;
    for (size_t k = 0; k < A->count; k++) {
        const real scale = A->scales[k];
        real term = 0;
        if (A->dense) {
            const real *row = A->dense + k * A->length;
            vector_sum sum = empty_sum();
            vec a, magnitude = vset(0);
            FOR_EACH_VECTOR(0, A->length,
                            (a = vmul(load_ahead(array_stream(row), i, count), vset(scale)),
                             add_term(&sum, vmul(a, vload(x + i))),
                             magnitude = vadd(magnitude, vmul(vabs(a), vload(sizes + i)))),
                            end_block(&sum));
            values[k] = sum_value(&sum), term = vtotal(magnitude);
        } else {
            scalar_sum sum = {0, 0};
            real block = 0;
            EACH_ENTRY (at, A->rows, k) {
                const real a = A->rows->values[at] * scale;
                block += a * x[A->rows->indices[at]];
                term += fabs(a) * sizes[A->rows->indices[at]];
                if (at % 32 == 0)
                    accumulate(&sum, block), block = 0;
            }
            values[k] = sum.sum + (block + sum.error);
        }
        if (terms)
            terms[k] = term;
    }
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

INLINE vec scaled_entries(const matrix *A, size_t k, size_t i)
{
    return vmul(load_array(A->dense + k * A->length + i, lesser_size(A->length - i, LANES)),
                vset(A->scales[k]));
}

/* Computes values = A x for the Hessian, whose x is mostly zeros and whose sums need no
 * compensation. */
static void multiply_roughly(const matrix *A, const real *x, real *values)
{
    if (!A->dense) {
        multiply(A, x, values, NULL, NULL);
        return;
    }
    memset(values, 0, A->count * sizeof(real));
    panel columns;
    for (size_t end = 0; end < A->length;) {
        next_panel(&columns, x, A->length, &end);
        for (size_t k = 0; k < A->count; k++) {
            vec sum = vset(0);
            for (const size_t *i = columns.starts; i < columns.starts + columns.count; i++)
                sum = vadd(sum, vmul(scaled_entries(A, k, *i), vload(x + *i)));
            values[k] += vtotal(sum);
        }
    }
}

INLINE void add_entries(real *sums, real *magnitudes, size_t i, vec a)
{
    if (sums)
        vstore(sums + i, vadd(vload(sums + i), a));
    if (magnitudes)
        vstore(magnitudes + i, vadd(vload(magnitudes + i), vabs(a)));
}

/* Computes sums = A' y and magnitudes = |A|' |y|, in one pass over A. Either may be NULL. */
INLINE void combine_rows(const matrix *A, const real *y, real *sums, real *magnitudes)
{
    for (size_t i = 0; i < A->length; i += LANES) {
        if (sums)
            vstore(sums + i, vset(0));
        if (magnitudes)
            vstore(magnitudes + i, vset(0));
    }
    for (size_t k = 0, length = A->length; k < A->count; k++) {
        const real scale = A->scales[k], factor = y[k];
        if (factor == 0)
            continue;
        if (A->dense) {
            const real *row = A->dense + k * length;
            FOR_EACH_VECTOR(
                0, length,
                add_entries(sums, magnitudes, i,
                            vmul(vmul(load_ahead(array_stream(row), i, count), vset(scale)),
                                 vset(factor))), );
        } else {
            EACH_ENTRY (at, A->rows, k) {
                const real a = A->rows->values[at] * scale * factor;
                if (sums)
                    sums[A->rows->indices[at]] += a;
                if (magnitudes)
                    magnitudes[A->rows->indices[at]] += fabs(a);
            }
        }
    }
}

static void add_rows(const matrix *A, const real *y, real *sums) { combine_rows(A, y, sums, NULL); }

/* Adds a b to a sum, and the rounding errors of both operations to `error` (Ogita, Rump and Oishi,
 * "Accurate sum and dot product", SIAM Journal on Scientific Computing 26(6), 2005). */
INLINE void add_product(real a, real b, real *sum, real *error)
{
    const real product = a * b, total = *sum + product, added = total - *sum;
    *error += fma(a, b, -product) + ((*sum - (total - added)) + (product - added));
    *sum = total;
}

/* Computes sums = A' y as if in twice the precision. `errors` is room of the same length. */
static void add_rows_precisely(const matrix *A, const real *y, real *sums, real *errors)
{
    memset(sums, 0, padded(A->length) * sizeof(real)), memset(errors, 0, A->length * sizeof(real));
    for (size_t k = 0; k < A->count; k++) {
        const real scale = A->scales[k];
        if (y[k] != 0 && A->dense)
            for (size_t i = 0; i < A->length; i++)
                add_product(A->dense[k * A->length + i] * scale, y[k], sums + i, errors + i);
        else if (y[k] != 0)
            EACH_ENTRY (at, A->rows, k) {
                const size_t i = A->rows->indices[at];
                add_product(A->rows->values[at] * scale, y[k], sums + i, errors + i);
            }
    }
    for (size_t i = 0; i < A->length; i++)
        sums[i] += errors[i];
}
