/* Sums whose error does not grow with their length.
 *
 * A loop adds one BLOCK plainly, then folds it into a compensated sum. For terms of one sign the
 * result is within 7 eps: 3.5 for the block, 1 for the compensation and 2 across the lanes.
 */
#pragma once

#include "vector.h"

#define BLOCK ((size_t)8 * LANES)

/* A sum may be off by this share, typically. */
#define SUM_NOISE (4 * REAL_EPSILON)

/* A loop header for the vectors of one block, unrolled, for a body of a few instructions. */
#define WHOLE_BLOCK(step)                                                                          \
    _Pragma("GCC unroll 8") for (size_t left = BLOCK; left; left -= LANES, step)

/* Runs the statement `body` for each vector from `begin` to `end`, with `i` its index and `count`
 * its number of lanes, and the statement `after_block` after each BLOCK. In whole blocks `count` is
 * the constant LANES, which removes the code for a short vector. */
#define FOR_EACH_VECTOR(begin, end, body, after_block)                                             \
    do {                                                                                           \
        size_t i = (begin);                                                                        \
        while (i + BLOCK <= (end)) {                                                               \
            const size_t count = LANES;                                                            \
            _Pragma("GCC unroll 2") for (size_t done = 0; done < BLOCK; done += LANES, i += LANES) \
                body;                                                                              \
            after_block;                                                                           \
        }                                                                                          \
        for (; i < (end); i += LANES) {                                                            \
            const size_t count = lesser_size((end)-i, LANES);                                      \
            body;                                                                                  \
        }                                                                                          \
        after_block;                                                                               \
    } while (0)

/* Unlike fmin and fmax these are one instruction. They return b if either is a NaN. */
INLINE wide lesser(wide a, wide b) { return a < b ? a : b; }
INLINE wide greater(wide a, wide b) { return a > b ? a : b; }
INLINE wide clamp(wide a, wide lo, wide hi) { return lesser(greater(a, lo), hi); }
INLINE size_t lesser_size(size_t a, size_t b) { return a < b ? a : b; }

typedef struct {
    vec block, sum, error;
} vector_sum;

INLINE vector_sum empty_sum(void) { return (vector_sum){vset(0), vset(0), vset(0)}; }
INLINE void add_term(vector_sum *s, vec term) { s->block = vadd(s->block, term); }

INLINE void end_block(vector_sum *s)
{
    vec term = vadd(s->block, s->error), sum = vadd(s->sum, term);
    s->error = vsub(term, vsub(sum, s->sum));
    s->sum = sum;
    s->block = vset(0);
}

INLINE wide sum_value(const vector_sum *s) { return vtotal(vadd(s->sum, s->error)); }

typedef struct {
    wide sum, error;
} scalar_sum;

INLINE void accumulate(scalar_sum *s, wide term)
{
    term += s->error;
    wide sum = s->sum + term;
    s->error = term - (sum - s->sum);
    s->sum = sum;
}
