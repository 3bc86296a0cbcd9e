/* The scratch space of one thread. Each solver says what it needs, and this file lays that out. */
#pragma once

#include "shortlist.h"

typedef struct {
    /* The shapes of the ramps that the solver searches, or-ed together. They decide which columns
     * the pool has. */
    shape_kind ramps;
    bool shortlists;     /* It may search the shape PLAIN or RISING. */
    bool two_legs;       /* It makes two ramps of each coordinate. */
    size_t spare_arrays; /* Each has room for all the ramps. */
} scratch_needs;

/* The needs of searches on ramps of one shape, and no more. */
static inline scratch_needs search_needs(shape_kind shape)
{
    return (scratch_needs){.ramps = shape, .shortlists = shape == PLAIN || shape == RISING};
}

/* Where each part starts. Most of the space is never touched, and so never becomes resident. */
typedef struct {
    size_t shortlists, arrays, end; /* These are in bytes. The passes' results come first. */
    size_t stride;                  /* The count of values in each array. */
    size_t slopes, spare;           /* These count arrays. The tops and the heights come first. */
} scratch_plan;

INLINE scratch_plan plan_scratch(scratch_needs needs, size_t coordinates)
{
    const size_t length = coordinates * (needs.two_legs ? 2 : 1);
    scratch_plan plan = {.shortlists = chunk_count(length) * sizeof(pass_result),
                         .stride = padded(length),
                         .slopes = needs.ramps & HAS_BOX ? 2 : 1};
    plan.spare = plan.slopes + (needs.ramps & HAS_SLOPES ? 1 : 0);
    plan.arrays =
        plan.shortlists + (needs.shortlists ? shortlist_count(length) : 0) * sizeof(shortlist);
    plan.end =
        plan.arrays + CACHE_LINE + (plan.spare + needs.spare_arrays) * plan.stride * sizeof(real);
    return plan;
}

INLINE void give_scratch(instance *p, char *scratch, scratch_needs needs)
{
    const scratch_plan plan = plan_scratch(needs, p->length);
    char *unaligned = scratch + plan.arrays;
    real *arrays = (void *)(unaligned + -(uintptr_t)unaligned % CACHE_LINE);
    p->pass_results = (void *)scratch;
    p->shortlists = plan.shortlists < plan.arrays ? (void *)(scratch + plan.shortlists) : NULL;
    p->pool = (columns){arrays, arrays + plan.stride, arrays + plan.slopes * plan.stride};
    p->spare = arrays + plan.spare * plan.stride;
}
