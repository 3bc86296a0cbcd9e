/* A pass over a whole vector, chunk by chunk, on one thread or several. The chunks and the order in
 * which their results are added never change, so neither do the bits. */
#pragma once

#include "instance.h"

/* Long enough to hide the work at a chunk's end, and short enough to share among threads. */
#define CHUNK ((size_t)1 << 15)
#define TALLY_SUMS 4

/* What a pass learns. Each pass says what it keeps in `sums`. */
typedef struct tally {
    wide sums[TALLY_SUMS], largest;
    size_t offset, count; /* the entries that it appended to the pool */
} tally;

INLINE void end_blocks(vector_sum sums[TALLY_SUMS])
{
    for (size_t k = 0; k < TALLY_SUMS; k++)
        end_block(&sums[k]);
}

INLINE tally tally_of(const vector_sum sums[TALLY_SUMS], vec largest)
{
    tally t = {.largest = vgreatest(largest)};
    for (size_t k = 0; k < TALLY_SUMS; k++)
        t.sums[k] = sum_value(&sums[k]);
    return t;
}

/* Visits the coordinates from begin to end, and may append one entry for each at `offset`. */
typedef tally chunk_pass(const instance *p, const void *argument, size_t begin, size_t end,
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
        tally part = job->pass(job->p, job->argument, begin, end, offset);
        part.offset = offset;
        offset += part.count;
        job->p->tallies[chunk] = part;
    }
}

static tally sweep(const instance *p, chunk_pass *pass, const void *argument)
{
    if (p->length <= CHUNK)
        return pass(p, argument, 0, p->length, 0);
    sweep_job job = {p, pass, argument, chunk_count(p->length),
                     disfom_useful_threads(p->workers, p->length)};
    disfom_parallel(job.threads, sweep_share, &job, NULL);

    tally whole = {.largest = -INFINITY};
    scalar_sum sums[TALLY_SUMS] = {{0, 0}};
    for (const tally *part = p->tallies; part < p->tallies + job.chunks; part++) {
        for (size_t k = 0; k < TALLY_SUMS; k++)
            accumulate(&sums[k], part->sums[k]);
        whole.largest = greater(part->largest, whole.largest);
        if (part->offset != whole.count) {
            const columns used = columns_for(p->pool, p->shape);
            real *const arrays[] = {used.tops, used.heights, used.slopes};
            for (size_t k = 0; k < sizeof arrays / sizeof *arrays; k++)
                if (arrays[k])
                    memmove(arrays[k] + whole.count, arrays[k] + part->offset,
                            part->count * sizeof(real));
        }
        whole.count += part->count;
    }
    for (size_t k = 0; k < TALLY_SUMS; k++)
        whole.sums[k] = sums[k].sum;
    return whole;
}
