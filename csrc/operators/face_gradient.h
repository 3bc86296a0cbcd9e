/* The backward pass of a projection onto a box and one row: g on the free coordinates, less its
 * part along the row. */
#pragma once

#include "vector/arrays.h"

typedef struct {
    stream x, g, lower, upper, normal;
} face_row;

/* A NaN is free, and so reaches the sums. Lanes past the end have lower = x = 0, and are not. */
INLINE mask is_free(const face_row *f, vec x, size_t i, size_t count)
{
    return mand(vnot_at_most(x, load_stream(f->lower, i, count)),
                vnot_at_most(load_stream(f->upper, i, count), x));
}

INLINE void add_free(const face_row *f, vector_sum *along, vector_sum *length, size_t i,
                     size_t count)
{
    const vec x = load_ahead(f->x, i, count), a = load_stream(f->normal, i, count);
    const mask free = is_free(f, x, i, count);
    add_term(along, vadd(vkeep(free, vmul(a, load_ahead(f->g, i, count))), vsub(x, x)));
    add_term(length, vkeep(free, vmul(a, a)));
}

INLINE void row_gradient(size_t n, face_row f, bool binds, real *result)
{
    vector_sum along = empty_sum(), length = empty_sum();
    if (binds)
        FOR_EACH_VECTOR(0, n, add_free(&f, &along, &length, i, count),
                        (end_block(&along), end_block(&length)));
    const wide squares = sum_value(&length);
    const vec push = vset(squares > 0 ? (real)(sum_value(&along) / squares) : 0);
    vec x;
    STORE_EACH_VECTOR(
        result, 0, n,
        (x = load_stream(f.x, i, count),
         vadd(vkeep(is_free(&f, x, i, count),
                    vsub(load_stream(f.g, i, count), vmul(push, load_stream(f.normal, i, count)))),
              vsub(x, x))));
}

static void face_gradient(const disfom_face *face, void *result)
{
    const size_t count = face->offsets ? face->n_segments : 1;
    real lanes[3][LANES];
    for (size_t row = 0; row * count < face->n_vectors; row++) {
        for (size_t k = 0; k < count; k++) {
            const size_t start = face->offsets ? face->offsets[k] : 0;
            const disfom_place at = {row, start,
                                     (face->offsets ? face->offsets[k + 1] : face->length) - start};
            const size_t first = row * face->length + start;
            const face_row f = {array_stream((const real *)face->x + first),
                                array_stream((const real *)face->g + first),
                                open_stream_at(face->lower, at, -INFINITY, lanes[0]),
                                open_stream_at(face->upper, at, INFINITY, lanes[1]),
                                open_stream_at(face->normal, at, 1, lanes[2])};
            row_gradient(at.length, f, face->binds[row * count + k], (real *)result + first);
        }
    }
}
