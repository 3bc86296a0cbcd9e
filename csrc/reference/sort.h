/* The paper's two closed forms without a constraint: sort the magnitudes, and take the largest for
 * as long as they stay above the threshold that they imply. */
#pragma once

#include <stdlib.h>

#include "../search/threshold.h"

static int descending(const void *a, const void *b)
{
    real x = *(const real *)a, y = *(const real *)b;
    return (x < y) - (x > y);
}

static finding find_by_sorting(const instance *p, demand d, real floor)
{
    gathering g = gather(p, (bracket){floor, REAL_MAX});
    if (is_suspect(p, &g))
        return (finding){.suspect = true};
    if (d.target == INFINITY || g.at_lo.value <= demand_at(d, floor))
        return finding_at_floor(&g, d, floor);

    pool q = g.pool;
    qsort(q.tops, q.count, sizeof(real), descending);
    for (size_t i = 0; i < q.count; i++) {
        pool next = q;
        lower_hi(&next, q.tops[i]);
        if (!(next.settled.sum <= demand_at(d, next.hi))) {
            q.lo = next.hi;
            break;
        }
        q = next;
        q.slope++;
    }
    return (finding){.root = root_on_piece(d, (reading){q.settled.sum, q.slope}, q.lo, q.hi)};
}
