#include "matrix.h"

void scale_rows(const matrix *A)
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

void multiply(const matrix *A, const real *x, real *values, const real *sizes, real *terms)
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

void multiply_roughly(const matrix *A, const real *x, real *values)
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

void add_rows(const matrix *A, const real *y, real *sums) { combine_rows(A, y, sums, NULL); }

void add_rows_and_magnitudes(const matrix *A, const real *y, real *sums, real *magnitudes)
{
    combine_rows(A, y, sums, magnitudes);
}

/* Adds a b to a sum, and the rounding errors of both operations to `error` (Ogita, Rump and Oishi,
 * "Accurate sum and dot product", SIAM Journal on Scientific Computing 26(6), 2005). */
INLINE void add_product(real a, real b, real *sum, real *error)
{
    const real product = a * b, total = *sum + product, added = total - *sum;
    *error += fma(a, b, -product) + ((*sum - (total - added)) + (product - added));
    *sum = total;
}

void add_rows_precisely(const matrix *A, const real *y, real *sums, real *errors)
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
