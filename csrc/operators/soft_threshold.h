/* A threshold that is given, over all of space or a box: each coordinate on its own. With tau = 0
 * this is the projection onto the box. */
#pragma once

#include "search/scratch.h"

/* tau = rounded + rest, so that a value next to tau keeps its digits in float32. */
typedef struct {
    real *x;
    real rounded, rest;
} given_threshold;

INLINE given_threshold given(wide tau, real *x)
{
    const real rounded = (real)tau;
    return (given_threshold){x, rounded, (real)(tau - rounded)};
}

INLINE vec soft_threshold(operands o, given_threshold t, shape_kind shape)
{
    vec reach = vset(t.rounded), rest = vset(t.rest);
    if (shape & HAS_WEIGHTS)
        reach = vmul(reach, o.weights), rest = vset(0);
    const vec x = vclip(o.center, vsub(vsub(o.v, reach), rest), vadd(vadd(o.v, reach), rest));
    return shape & HAS_BOX ? into_box(x, o) : x;
}

INLINE vec checked_soft_threshold(operands o, given_threshold t, vec *flaws, shape_kind shape)
{
    vec flaw = vsub(o.v, o.v);
    if (shape & HAS_CENTER)
        flaw = vadd(flaw, vsub(o.center, o.center));
    if (shape & HAS_WEIGHTS)
        flaw = vadd(flaw, vsub(vabs(o.weights), o.weights));
    *flaws = vadd(*flaws, flaw);
    return soft_threshold(o, t, shape);
}

INLINE pass_result soft_threshold_as(instance p, given_threshold t, size_t begin, size_t end,
                                     shape_kind shape)
{
    vec flaws = vset(0);
    STORE_EACH_VECTOR(t.x, begin, end,
                      checked_soft_threshold(load(&p, i, count, shape), t, &flaws, shape));
    return (pass_result){.sums = {vtotal(flaws)}};
}

static pass_result soft_threshold_chunk(const instance *p, const void *argument, size_t begin,
                                        size_t end, size_t offset)
{
    (void)offset;
    const given_threshold t = *(const given_threshold *)argument;
    return p->shape & HAS_WEIGHTS ? soft_threshold_as(*p, t, begin, end, WEIGHTED_BOXED)
           : p->shape == PLAIN    ? soft_threshold_as(*p, t, begin, end, PLAIN)
                                  : soft_threshold_as(*p, t, begin, end, BOXED);
}

INLINE scratch_needs soft_threshold_needs(void) { return (scratch_needs){0}; }

/* One pass writes and checks, unless x is an input, which an error must leave as it was. */
static disfom_status solve_soft_threshold(const instance *p, wide tau, real *x, disfom_info *info)
{
    if (tau > REAL_MAX || (p->shape & HAS_WEIGHTS && 0 < tau && tau < REAL_MIN))
        return DISFOM_OUT_OF_RANGE;
    const bool in_place = x == p->v.data || x == p->center.data || x == p->weights.data;
    const disfom_status status = in_place ? check_data(p) : DISFOM_OK;
    if (status != DISFOM_OK)
        return status;
    const given_threshold t = given(tau, x);
    info->tau = (double)tau;
    return sweep(p, soft_threshold_chunk, &t).sums[0] == 0 ? DISFOM_OK : diagnose(p);
}
