/* The paper's two closed forms without a constraint: take the magnitudes in falling order, for as
 * long as they stay above the threshold that they imply. A heapsort can stop there, and can be
 * interrupted. */
#pragma once

#include "search/threshold.h"

/* Sinking an entry counts as this many coordinates of a pass. */
#define SINK_WORK 32

static void sink(real *heap, size_t count, size_t at)
{
    const real value = heap[at];
    for (size_t child; (child = 2 * at + 1) < count; at = child) {
        child += child + 1 < count && heap[child] < heap[child + 1];
        if (heap[child] <= value)
            break;
        heap[at] = heap[child];
    }
    heap[at] = value;
}

static search_result find_by_sorting(const instance *p, equation d, real floor)
{
    gathered_pool g = gather(p, (bracket){floor, REAL_MAX});
    if (is_out_of_range(p->shape, g.base, g.at_lo))
        return (search_result){.out_of_range = true};
    if (g.at_lo.value <= right_side(d, floor))
        return result_at_floor(&g, d, floor);

    pool q = g.pool;
    real *const heap = q.ramps.tops;
    for (size_t i = q.count / 2; i-- > 0 && !disfom_should_stop(p->watch, SINK_WORK);)
        sink(heap, q.count, i);
    while (q.count > 0 && !disfom_should_stop(p->watch, SINK_WORK)) {
        pool next = q;
        lower_hi(&next, heap[0]);
        if (!(next.settled.sum <= right_side(d, next.hi))) {
            q.lo = next.hi;
            break;
        }
        q = next;
        q.slope++;
        heap[0] = heap[--q.count];
        sink(heap, q.count, 0);
    }
    return (search_result){
        .root = root_on_piece(d, (evaluation){q.settled.sum, q.slope, 0}, q.lo, q.hi)};
}
