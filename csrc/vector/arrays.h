/* Reading and writing arrays of any length and alignment, a vector at a time. */
#pragma once

#include "runtime/kernel.h"
#include "sums.h"

/* An array, or with index_mask 0 one vector that stands for a scalar at every index. */
typedef struct {
    const real *data;
    size_t index_mask;
} stream;

/* How far ahead, in bytes, a loop asks for the arrays that it reads. */
#define PREFETCH_DISTANCE 2048

#define CACHE_LINE 64

/* The room for a scratch array: whole cache lines, with at least one to spare. */
INLINE size_t padded(size_t length)
{
    const size_t line = CACHE_LINE / sizeof(real);
    return (length / line + 2) * line;
}

INLINE stream array_stream(const real *data) { return (stream){data, SIZE_MAX}; }

INLINE stream scalar_stream(real value, real lanes[LANES])
{
    vstore(lanes, vset(value));
    return (stream){lanes, 0};
}

/* `lanes` backs the stream if the operand is a scalar or absent. */
INLINE stream open_stream_at(disfom_operand operand, disfom_place at, real absent,
                             real lanes[LANES])
{
    const real *data =
        operand.data ? (const real *)operand.data + disfom_offset(operand, at) : NULL;
    return data && operand.per_coordinate ? array_stream(data)
                                          : scalar_stream(data ? *data : absent, lanes);
}

/* The same for a problem with no segments. */
INLINE stream open_stream(disfom_operand operand, size_t vector, real absent, real lanes[LANES])
{
    return open_stream_at(operand, (disfom_place){.row = vector}, absent, lanes);
}

INLINE real entry(stream s, size_t i) { return s.data[i & s.index_mask]; }

INLINE vec load_array(const real *from, size_t count)
{
    return count == LANES ? vload(from) : vload_first(from, count);
}

INLINE void store_array(real *to, size_t count, vec a)
{
    if (count == LANES)
        vstore(to, a);
    else
        vstore_first(to, count, a);
}

INLINE void prefetch_ahead(const real *at)
{
    /* Integer arithmetic, because the address may lie past the end of the array. */
    PREFETCH((const void *)((uintptr_t)at + PREFETCH_DISTANCE));
}

INLINE vec load_stream(stream s, size_t i, size_t count)
{
    return load_array(s.data + (i & s.index_mask), count);
}

INLINE vec load_ahead(stream s, size_t i, size_t count)
{
    prefetch_ahead(s.data + (i & s.index_mask));
    return load_stream(s, i, count);
}

/* A store across two cache lines costs double, so a short first vector aligns the others. */
INLINE size_t unaligned_head(const real *x, size_t length)
{
    return lesser_size(-(uintptr_t)x % sizeof(vec) / sizeof(real), length);
}

/* Stores the expression `value` of `i` and `count` to each vector of x from `begin` to `end`. */
#define STORE_EACH_VECTOR(x, begin, end, value)                                                    \
    do {                                                                                           \
        real *const to = (x);                                                                      \
        size_t i = (begin);                                                                        \
        while (i < (end)) {                                                                        \
            const size_t head = unaligned_head(to + i, (end) - i);                                 \
            if (head || (end) - i < LANES) {                                                       \
                const size_t count = head ? head : (end) - i;                                      \
                store_array(to + i, count, value);                                                 \
                i += count;                                                                        \
            }                                                                                      \
            _Pragma("GCC unroll 2") for (const size_t count = LANES; i + LANES <= (end);           \
                                         i += LANES)                                               \
            {                                                                                      \
                prefetch_ahead(to + i);                                                            \
                store_array(to + i, count, value);                                                 \
            }                                                                                      \
        }                                                                                          \
    } while (0)
