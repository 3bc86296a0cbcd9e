/* What the processes that share a vector tell one another. Each finds its own pool, the pools are
 * united, and each then searches the same union. So all get the same threshold, bit for bit. */
#pragma once

#include "plan.h"

/* A first message has room for this many ramps, which is enough if few coordinates move. */
#define FEW_RAMPS 128

/* Returns the messages of all processes in turn, or NULL if the step must stop. */
static const void *all_gather(const disfom_processes *all, const void *own, size_t size)
{
    return all->all_gather(all->context, own, size);
}

/* What the survey found in the coordinates that count. No threshold is below the floor. */
typedef struct {
    wide base, rounding, floor;
    uint64_t length, length_above_floor, status;
} step_summary;

/* Makes a process's summary that of the whole vector. Returns the first error of any process. */
static disfom_status unite_summaries(const disfom_processes *all, step_summary *summary)
{
    if (!all)
        return (disfom_status)summary->status;
    const step_summary *each = all_gather(all, summary, sizeof *summary);
    if (!each)
        return DISFOM_INTERRUPTED;
    step_summary whole = {0};
    for (size_t k = 0; k < all->count; k++) {
        if (each[k].status)
            return (disfom_status)each[k].status;
        whole.base += each[k].base, whole.rounding += each[k].rounding;
        whole.length += each[k].length, whole.length_above_floor += each[k].length_above_floor;
        whole.floor = greater(whole.floor, each[k].floor);
    }
    *summary = whole;
    return DISFOM_OK;
}

typedef struct {
    wide value, slope; /* These are of the settled ramps. */
    wide probe;        /* This is a random breakpoint inside the bracket, or NaN. */
    uint64_t count;
    real tops[FEW_RAMPS], heights[FEW_RAMPS]; /* They are filled if all the ramps fit. */
} pool_message;

/* Exchanges the first messages on a pool. Returns them all or NULL, and sets *largest to the one
 * with the most ramps. */
static const pool_message *exchange_pools(const disfom_processes *all, const pool *q,
                                          uint64_t *state, const pool_message **largest)
{
    pool_message own = {q->settled.sum, q->slope, NAN, q->count, {0}, {0}};
    if (q->count > FEW_RAMPS)
        own.probe = random_breakpoint(q, state, NAN);
    else
        move_ramps((columns){own.tops, own.heights, NULL}, q->ramps, q->count);
    const pool_message *each = *largest = all_gather(all, &own, sizeof own);
    for (size_t k = 0; each && k < all->count; k++)
        *largest = each[k].count > (*largest)->count ? &each[k] : *largest;
    return each;
}

/* Moves one end of every process's bracket to the probe. Returns false to stop. */
static bool narrow_together(const disfom_processes *all, pool *q, equation d, real probe)
{
    const wide own = evaluate(q, probe).value, *each = all_gather(all, &own, sizeof own);
    if (!each)
        return false;
    scalar_sum value = {0, 0};
    for (size_t k = 0; k < all->count; k++)
        accumulate(&value, each[k]);
    if (value.sum <= right_side(d, probe))
        lower_hi(q, probe);
    else
        q->lo = probe;
    narrow(q, q->ramps);
    return true;
}

/* Sends all of a pool's ramps, padded to `width` with ramps that never rise. Returns the tops and
 * then any heights of each process in turn. */
static disfom_status exchange_ramps(const disfom_processes *all, const pool *q, size_t width,
                                    const real **each)
{
    const size_t size = (q->ramps.heights ? 2 : 1) * width * sizeof(real);
    real *own = calloc(size, 1);
    if (!own)
        return DISFOM_NO_MEMORY;
    move_ramps((columns){own, own + width, NULL}, q->ramps, q->count);
    *each = all_gather(all, own, size);
    free(own);
    return *each ? DISFOM_OK : DISFOM_INTERRUPTED;
}

/* Makes each process's pool the union of all, with as much room again after it. Given the equation
 * `d`, a union that would be too large is first narrowed, which is expected to halve it each time.
 */
static disfom_status unite_pools(step_plan *plan, pool *q, const equation *d)
{
    const disfom_processes *all = plan->step->processes;
    if (!all)
        return DISFOM_OK;
    const pool_message *each, *largest;
    uint64_t state = 0;
    while ((each = exchange_pools(all, q, &state, &largest)) && d &&
           largest->count * all->count > all->most_ramps && !isnan(largest->probe))
        if (!narrow_together(all, q, *d, (real)largest->probe))
            return DISFOM_INTERRUPTED;
    if (!each)
        return DISFOM_INTERRUPTED;

    pool whole = {.lo = q->lo, .hi = q->hi};
    for (size_t k = 0; k < all->count; k++)
        accumulate(&whole.settled, each[k].value), whole.slope += each[k].slope;
    const size_t width = largest->count;
    const real *sent = NULL;
    const disfom_status status =
        width > FEW_RAMPS ? exchange_ramps(all, q, width, &sent) : DISFOM_OK;
    if (status != DISFOM_OK)
        return status;
    if (!reserve(plan, 2 * (all->count * width + LANES)))
        return DISFOM_NO_MEMORY;
    whole.ramps = plan->pool;
    for (size_t k = 0; k < all->count; k++) {
        const real *tops = sent ? sent + k * (whole.ramps.heights ? 2 : 1) * width : each[k].tops;
        const real *heights = sent ? tops + width : each[k].heights;
        for (size_t i = 0; i < width && tops[i] > 0; i++, whole.count++) {
            whole.ramps.tops[whole.count] = tops[i];
            if (whole.ramps.heights)
                whole.ramps.heights[whole.count] = heights[i];
        }
    }
    pad(&whole);
    *q = whole;
    return DISFOM_OK;
}
