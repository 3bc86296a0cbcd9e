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

INLINE vec rate_of(operands o, shape_kind shape)
{
    return shape & HAS_METRIC ? vdiv(o.weights, o.metric) : o.weights;
}

INLINE vec soft_threshold(operands o, given_threshold t, shape_kind shape)
{
    vec reach = vset(t.rounded), rest = vset(t.rest);
    if (shape & HAS_WEIGHTS)
        reach = vmul(reach, rate_of(o, shape)), rest = vset(0);
    const vec x = vclip(o.center, vsub(vsub(o.v, reach), rest), vadd(vadd(o.v, reach), rest));
    return shape & HAS_BOX ? into_box(x, o) : x;
}

INLINE vec checked_soft_threshold(operands o, given_threshold t, vec *flaws, shape_kind shape)
{
    vec flaw = vsub(o.v, o.v);
    if (shape & HAS_CENTER)
        flaw = vadd(flaw, vsub(o.center, o.center));
    if (shape & HAS_METRIC)
        flaw = vadd(flaw, infinite_unless_both_in_range(o.weights, o.metric));
    else if (shape & HAS_WEIGHTS)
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
    if (p->shape & HAS_METRIC)
        return soft_threshold_as(*p, t, begin, end, WEIGHTED_BOXED | HAS_METRIC);
    return p->shape & HAS_WEIGHTS ? soft_threshold_as(*p, t, begin, end, WEIGHTED_BOXED)
           : p->shape == PLAIN    ? soft_threshold_as(*p, t, begin, end, PLAIN)
                                  : soft_threshold_as(*p, t, begin, end, BOXED);
}

INLINE bool is_in_range(wide tau, shape_kind shape)
{
    return tau <= REAL_MAX && !(shape & HAS_WEIGHTS && 0 < tau && tau < REAL_MIN);
}

static disfom_status check_before_writing(const instance *p)
{
    vec flaws = vset(0);
    for (size_t i = 0; p->shape & HAS_METRIC && i < p->length; i += LANES) {
        const operands o = load(p, i, lesser_size(p->length - i, LANES), HAS_SLOPES);
        flaws = vadd(flaws, infinite_unless_both_in_range(o.weights, o.metric));
    }
    return vtotal(flaws) == 0 ? check_data(p) : diagnose(p);
}

/* One pass writes and checks, unless x is an input, which an error must leave as it was. */
static disfom_status solve_soft_threshold(const instance *p, wide tau, real *x, disfom_info *info)
{
    if (!is_in_range(tau, p->shape))
        return DISFOM_OUT_OF_RANGE;
    const bool in_place =
        x == p->v.data || x == p->center.data || x == p->weights.data || x == p->metric.data;
    const disfom_status status = in_place ? check_before_writing(p) : DISFOM_OK;
    if (status != DISFOM_OK)
        return status;
    const given_threshold t = given(tau, x);
    info->tau = (double)tau;
    return sweep(p, soft_threshold_chunk, &t).sums[0] == 0 ? DISFOM_OK : diagnose(p);
}

/* Vectors that are too short to share among threads. The operator is elementwise, so if all their
 * data line up they are one run. */
static inline void soft_threshold_block(const disfom_problem *p, const disfom_block_of_vectors *b,
                                        shape_kind shape)
{
    const disfom_operand data[] = {p->center, p->weights, p->metric, p->lower, p->upper};
    bool one_run = !p->parameter.stride;
    for (size_t k = 0; k < sizeof data / sizeof *data; k++)
        one_run &= data[k].stride == (data[k].per_coordinate ? p->length : 0);
    const size_t run = one_run ? b->count : 1;
    real lanes[6][LANES];
    instance q = {.shape = shape};
    for (size_t k = 0; k < b->count; k += run) {
        const disfom_place at = b->places[k], last = b->places[k + run - 1];
        const wide tau = p->penalty == DISFOM_L1 ? disfom_number(p->parameter, b->first + k, 0) : 0;
        q.length = (last.row - at.row) * p->length + last.start + last.length - at.start;
        if (q.length > run * CHUNK || !is_in_range(tau, q.shape))
            continue;
        q.v = open_stream_at(p->v, at, 0, lanes[0]);
        q.center = open_stream_at(p->center, at, 0, lanes[1]);
        q.weights = open_stream_at(p->weights, at, 1, lanes[2]);
        q.metric = open_stream_at(p->metric, at, 1, lanes[5]);
        q.lower = open_stream_at(p->lower, at, -INFINITY, lanes[3]);
        q.upper = open_stream_at(p->upper, at, INFINITY, lanes[4]);
        const given_threshold t = given(tau, (real *)b->x + at.row * p->length + at.start);
        const bool solved = soft_threshold_chunk(&q, &t, 0, q.length, 0).sums[0] == 0;
        memset(b->solved + k, solved, run);
        for (size_t own = k; b->info && own < k + run; own++)
            b->info[b->first + own] = (disfom_info){.tau = b->places[own].length ? (double)tau : 0};
    }
}
