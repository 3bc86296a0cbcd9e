/* The backward pass of a projection onto a simplex. */
#pragma once

#include "../vector/arrays.h"

INLINE mask is_free(vec x) { return vnot_at_most(x, vset(0)); }

INLINE void row_gradient(size_t length, stream x, stream g, real *result)
{
    vector_sum sum = empty_sum();
    size_t free = 0;
    vec a;
    FOR_EACH_VECTOR(0, length,
                    (a = load_ahead(x, i, count), free += mcount(is_free(a)),
                     add_term(&sum, vadd(vkeep(is_free(a), load_ahead(g, i, count)), vsub(a, a)))),
                    end_block(&sum));
    const vec mean = vset(free ? (real)(sum_value(&sum) / (wide)(int64_t)free) : 0);
    STORE_EACH_VECTOR(
        result, 0, length,
        vkeep(is_free(load_stream(x, i, count)), vsub(load_stream(g, i, count), mean)));
}

static void simplex_gradient(size_t rows, size_t length, const void *x, const void *g, void *result)
{
    for (size_t start = 0; start < rows * length; start += length)
        row_gradient(length, array_stream((const real *)x + start),
                     array_stream((const real *)g + start), (real *)result + start);
}
