/* The prox of the largest magnitude. By Moreau's identity it is v less its projection onto the l1
 * ball whose radius is the penalty, which is v clipped at that projection's threshold. */
#pragma once

#include "search/threshold.h"

typedef struct {
    real *x, limit;
} clipping;

static pass_result clip_chunk(const instance *p, const void *argument, size_t begin, size_t end,
                              size_t offset)
{
    (void)offset;
    const clipping c = *(const clipping *)argument;
    const stream v = p->v;
    STORE_EACH_VECTOR(c.x, begin, end,
                      vclip(load_ahead(v, i, count), vset(0 - c.limit), vset(c.limit)));
    return (pass_result){0};
}

static disfom_status solve_linf(const instance *p, wide penalty, real *x, disfom_info *info)
{
    const search_result f = find_threshold(p, (equation){penalty, 0, 0}, 0);
    if (f.out_of_range)
        return diagnose(p);
    const clipping c = {x, (real)greater(f.root.t, 0)};
    sweep(p, clip_chunk, &c);
    info->iterations = f.root.rounds;
    return DISFOM_OK;
}
