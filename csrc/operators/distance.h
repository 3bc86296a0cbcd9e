/* The l-infinity distance between two arrays, in one pass. */
#pragma once

#include "vector/arrays.h"

INLINE void note_gap(vec *largest, vec *sum, vec gap)
{
    *largest = vmax(*largest, gap), *sum = vadd(*sum, gap);
}

static double distance(size_t length, const void *a, disfom_operand b)
{
    real lanes[LANES];
    const stream from = array_stream(a), to = open_stream(b, 0, 0, lanes);
    vec largest = vset(0), sum = vset(0);
    FOR_EACH_VECTOR(0, length,
                    note_gap(&largest, &sum,
                             vdistance(load_ahead(from, i, count), load_ahead(to, i, count))), );
    /* Unlike the maximum, the sum keeps a NaN. */
    return isnan(vtotal(sum)) ? NAN : vgreatest(largest);
}
