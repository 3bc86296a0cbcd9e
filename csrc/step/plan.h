/* What a step knows between its passes, and how the passes visit the vector.
 *
 * The parts are cut into chunks, which threads share, and the chunks into tiles. The chunks and the
 * order in which their results are added never change, so neither do the bits.
 */
#pragma once

#include <stdlib.h>

#include "search/sample.h"
#include "step.h"

#define TILE DISFOM_TILE
/* A chunk is long enough to hide the work at its ends, and short enough to share among threads. */
#define STEP_CHUNK (64 * TILE)
/* A pool of up to this many ramps lies in the plan, so that a short vector allocates nothing. */
#define SMALL_POOL ((size_t)1024)

typedef struct {
    const disfom_step_part *part;
    size_t begin, end, first_tile;
    /* The survey finds these. `base` is the distance from x to the box, and `rounding` is how much
     * of that may be due to rounding. */
    disfom_status status;
    wide base, rounding;
    /* A gathering finds these: where the chunk's ramps lie in the pool, and the settled sums. */
    size_t offset, count;
    wide value, slope;
} step_chunk;

typedef struct {
    const disfom_step *step;
    shape_kind shape;
    /* The chunks that count in the norm come first, and so do their tiles. */
    step_chunk *chunks;
    size_t n_chunks, n_counted_chunks, n_tiles, n_counted_tiles, counted_length;
    columns
        highest; /* For each tile, it has the ramp with the highest top among those with room. */
    columns pool;
    size_t capacity; /* This is the count of ramps that `pool` has room for. */
    void *allocated;
    threshold root;
    bool inward; /* The moves count against a radius, so none is rounded up. */
} step_plan;

INLINE size_t count_of(size_t length, size_t size) { return (length + size - 1) / size; }

typedef struct {
    size_t chunks, tiles, small_pool;
} plan_sizes;

static plan_sizes sizes_of_plan(const disfom_step *step)
{
    plan_sizes n = {0};
    for (size_t k = 0; k < step->n_parts; k++) {
        n.chunks += count_of(step->parts[k].length, STEP_CHUNK);
        n.tiles += count_of(step->parts[k].length, TILE);
    }
    n.small_pool = lesser_size(n.tiles * TILE, SMALL_POOL);
    return n;
}

/* The ramps have heights only if they depend on x. */
INLINE shape_kind shape_of_step(const disfom_step *step)
{
    return step->has_box || step->decay != 0 ? BOXED : PLAIN;
}

/* The count of values in the columns of this many ramps. */
INLINE size_t size_of_columns(size_t count, shape_kind shape)
{
    return (shape & HAS_BOX ? 2 : 1) * padded(count);
}

INLINE columns columns_at(real *memory, size_t count, shape_kind shape)
{
    return (columns){memory, shape & HAS_BOX ? memory + padded(count) : NULL, NULL};
}

static size_t step_plan_size(const disfom_step *step)
{
    const plan_sizes n = sizes_of_plan(step);
    const shape_kind shape = shape_of_step(step);
    return sizeof(step_plan) + n.chunks * sizeof(step_chunk) +
           (size_of_columns(n.tiles, shape) + size_of_columns(n.small_pool, shape)) * sizeof(real);
}

/* Appends the chunks of the replicas or of the other parts. Returns the count of tiles so far. */
static size_t add_chunks(step_plan *plan, bool of_replicas, size_t tiles)
{
    for (size_t k = 0; k < plan->step->n_parts; k++) {
        const disfom_step_part *part = &plan->step->parts[k];
        if (part->is_replica != of_replicas)
            continue;
        for (size_t begin = 0; begin < part->length; begin += STEP_CHUNK)
            plan->chunks[plan->n_chunks++] =
                (step_chunk){.part = part,
                             .begin = begin,
                             .end = lesser_size(begin + STEP_CHUNK, part->length),
                             .first_tile = tiles + begin / TILE};
        tiles += count_of(part->length, TILE);
        plan->counted_length += of_replicas ? 0 : part->length;
    }
    return tiles;
}

static step_plan *open_plan(const disfom_step *step)
{
    const plan_sizes n = sizes_of_plan(step);
    step_plan *plan = step->plan;
    *plan = (step_plan){.step = step,
                        .shape = shape_of_step(step),
                        .chunks = (step_chunk *)(plan + 1),
                        .capacity = n.small_pool};
    real *arrays = (real *)(plan->chunks + n.chunks);
    plan->highest = columns_at(arrays, n.tiles, plan->shape);
    plan->pool =
        columns_at(arrays + size_of_columns(n.tiles, plan->shape), n.small_pool, plan->shape);
    plan->n_counted_tiles = add_chunks(plan, false, 0);
    plan->n_counted_chunks = plan->n_chunks;
    plan->n_tiles = add_chunks(plan, true, plan->n_counted_tiles);
    return plan;
}

/* Makes room in plan->pool for this many ramps, and forgets those that it had. */
static bool reserve(step_plan *plan, size_t count)
{
    if (count <= plan->capacity)
        return true;
    free(plan->allocated);
    plan->allocated = malloc(size_of_columns(count, plan->shape) * sizeof(real));
    plan->capacity = plan->allocated ? count : 0;
    if (plan->allocated)
        plan->pool = columns_at(plan->allocated, count, plan->shape);
    return plan->allocated;
}

INLINE size_t tiles_in(const step_chunk *c) { return count_of(c->end - c->begin, TILE); }

/* Visits some consecutive chunks, on one thread. */
typedef void chunks_pass(const step_plan *plan, step_chunk *first, step_chunk *end,
                         const void *argument);

typedef struct {
    const step_plan *plan;
    chunks_pass *pass;
    const void *argument;
    size_t n_chunks, threads;
} chunks_job;

static void visit_share(void *context, size_t thread)
{
    const chunks_job *job = context;
    step_chunk *chunks = job->plan->chunks;
    job->pass(job->plan, chunks + job->n_chunks * thread / job->threads,
              chunks + job->n_chunks * (thread + 1) / job->threads, job->argument);
}

/* Runs a pass over the first n_chunks chunks, in which it will read about `work` coordinates. */
static void visit_chunks(const step_plan *plan, size_t n_chunks, size_t work, chunks_pass *pass,
                         const void *argument)
{
    const size_t threads = disfom_useful_threads(plan->step->workers, work);
    if (threads == 1)
        pass(plan, plan->chunks, plan->chunks + n_chunks, argument);
    else
        disfom_parallel(threads, visit_share,
                        &(chunks_job){plan, pass, argument, n_chunks, threads}, NULL);
}
