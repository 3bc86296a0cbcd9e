/* Every linear system of the solver has the matrix
 *
 *     H = A diag(shares) A' - sum of removed removed' + diag(damping).
 *
 * This file holds its parts and its memory, and factors.h solves with it.
 */
#pragma once

#include <stdlib.h>

#include "limits.h"
#include "matrix.h"

/* The penalty's norm and the ball's each remove a direction. */
#define MOST_REMOVED 2

/* A buffer is memory whose size is known only as the solver goes. It is kept from step to step. */
typedef struct {
    void *data;
    size_t size;
} buffer;

typedef struct {
    const matrix *A;
    real *shares, *signs[MOST_REMOVED]; /* The signs are room for the norms' gradients. */
    /* These have an entry for each row. The ridge is all that its diagonal has grown by. */
    real *damping, *removed[MOST_REMOVED], *diagonal, *ridge;
    size_t removed_count;

    /* These hold the matrix on the rows that may move, and its factors on those that do. */
    size_t order, *rows, last_column;
    buffer entries, factors, indices;
    real least_pivot; /* It is a share of that row's diagonal. */

    disfom_watch *watch;
    size_t work;         /* It counts the operations since the last check for an interrupt. */
    disfom_stop failure; /* It is DISFOM_SOLVED until memory runs out or the caller interrupts. */
} hessian;

/* Grows the buffer to more than `size` bytes, and keeps its contents. Returns NULL on failure. */
INLINE void *reserve(hessian *h, buffer *b, size_t size)
{
    if (size >= b->size) {
        size += size / 4 + 1;
        void *larger = realloc(b->data, size);
        if (!larger)
            return h->failure = DISFOM_OUT_OF_MEMORY, NULL;
        *b = (buffer){larger, size};
    }
    return b->data;
}

/* Checks for an interrupt if enough work has been done. True after one, or after any failure. */
INLINE bool must_stop(hessian *h)
{
    if (h->work >= WORK_BETWEEN_REPORTS) {
        h->failure = disfom_should_stop(h->watch, h->work) ? DISFOM_STOPPED : h->failure;
        h->work = 0;
    }
    return h->failure != DISFOM_SOLVED;
}

/* Records the diagonal of A diag(shares) A' in row k, and returns the ridge to add to it. */
INLINE real set_diagonal(const hessian *h, size_t k, real diagonal)
{
    h->diagonal[k] = diagonal;
    return h->ridge[k] = h->damping[k] + MIN_RIDGE * diagonal;
}

/* Returns row k's pivot, raised to its ridge, which is the least in exact arithmetic, and to the
 * share `least` of its diagonal. */
INLINE real row_pivot(hessian *h, size_t k, real pivot, real least)
{
    if (pivot < h->least_pivot * h->diagonal[k])
        h->least_pivot = pivot / h->diagonal[k];
    return greater(pivot, greater(h->ridge[k], least * h->diagonal[k]));
}
