/* A pass over a whole vector, chunk by chunk, on one thread or several. The chunks and the order in
 * which their results are added never change, so neither do the bits. */
#pragma once

#include "instance.h"

/* Long enough to hide the work at a chunk's end, and short enough to share among threads. */
#define CHUNK ((size_t)1 << 15)
#define PASS_SUMS 4

/* What a pass learns. Each pass says what it keeps in `sums`. */
typedef struct pass_result {
    wide sums[PASS_SUMS], largest;
    size_t offset, count; /* the entries that it appended to the pool */
} pass_result;

INLINE void end_blocks(vector_sum sums[PASS_SUMS])
{
    for (size_t k = 0; k < PASS_SUMS; k++)
        end_block(&sums[k]);
}

INLINE pass_result pass_result_of(const vector_sum sums[PASS_SUMS], vec largest)
{
    pass_result t = {.largest = vgreatest(largest)};
    for (size_t k = 0; k < PASS_SUMS; k++)
        t.sums[k] = sum_value(&sums[k]);
    return t;
}

/* Visits the coordinates from begin to end, and may append one entry for each at `offset`. */
typedef pass_result chunk_pass(const instance *p, const void *argument, size_t begin, size_t end,
                               size_t offset);

typedef struct {
    const instance *p;
    chunk_pass *pass;
    const void *argument;
    size_t chunks, threads;
} sweep_job;

INLINE size_t chunk_count(size_t length) { return (length + CHUNK - 1) / CHUNK; }

static void sweep_share(void *context, size_t thread)
{
    const sweep_job *job = context;
    size_t first = job->chunks * thread / job->threads;
    size_t last = job->chunks * (thread + 1) / job->threads;
    for (size_t chunk = first, offset = first * CHUNK; chunk < last; chunk++) {
        size_t begin = chunk * CHUNK, end = lesser_size(begin + CHUNK, job->p->length);
        pass_result part = job->pass(job->p, job->argument, begin, end, offset);
        part.offset = offset;
        offset += part.count;
        job->p->pass_results[chunk] = part;
    }
}

static pass_result sweep(const instance *p, chunk_pass *pass, const void *argument)
{
    if (p->length <= CHUNK)
        return pass(p, argument, 0, p->length, 0);
    sweep_job job = {p, pass, argument, chunk_count(p->length),
                     disfom_useful_threads(p->workers, p->length)};
    disfom_parallel(job.threads, sweep_share, &job, NULL);

    pass_result whole = {.largest = -INFINITY};
    scalar_sum sums[PASS_SUMS] = {{0, 0}};
    for (const pass_result *part = p->pass_results; part < p->pass_results + job.chunks; part++) {
        for (size_t k = 0; k < PASS_SUMS; k++)
            accumulate(&sums[k], part->sums[k]);
        whole.largest = greater(part->largest, whole.largest);
        if (part->count && part->offset != whole.count) {
            const columns used = columns_for(p->pool, p->shape);
            move_ramps(columns_from(used, whole.count), columns_from(used, part->offset),
                       part->count);
        }
        whole.count += part->count;
    }
    for (size_t k = 0; k < PASS_SUMS; k++)
        whole.sums[k] = sums[k].sum;
    return whole;
}
