/* The projection onto one row of a polyhedron, with or without a box: x = clip(v + y normal), with
 * the normal over the metric if there is one.
 *
 * From clip(v), the moves towards the row are ramps with the normal for weights. Their sum has the
 * rounding of v, which may dwarf x. But v + y normal has the same projection as v, so another round
 * from there gains as many digits again. One round is the rule.
 */
#pragma once

#include "search/threshold.h"
#include "soft_threshold.h"

/* Enough to cross the range of a double. */
#define MOST_SLAB_ROUNDS 64

typedef struct {
    real y, *to;
    bool clipped; /* whether what is written is brought into the box */
} shift;

enum { ROW_SUM, TERM_SUM, NORM_SUM };

INLINE void shift_vector(vector_sum sums[], vec *largest, operands o, shift s, size_t i,
                         size_t count, shape_kind shape)
{
    if (s.to) {
        /* What cancels to within its rounding is 0: a cone has no slack at its apex. */
        const vec moved = vadd(o.v, vmul(vset(s.y), rate_of(o, shape)));
        o.v = vkeep(vnot_at_most(vabs(moved), vmul(vabs(o.v), vset(2 * REAL_EPSILON))), moved);
        store_array(s.to + i, count, s.clipped ? into_box(o.v, o) : o.v);
    }
    const vec x = into_box(o.v, o), term = vmul(o.weights, x);
    add_term(&sums[ROW_SUM], term);
    add_term(&sums[TERM_SUM], vadd(vabs(term), nan_unless_finite(o.v)));
    const vec weight = vabs(o.weights);
    add_term(&sums[NORM_SUM],
             vadd(weight, shape & HAS_METRIC ? infinite_unless_both_in_range(weight, o.metric)
                                             : infinite_unless_in_range(weight)));
    *largest = vmax(vabs(x), *largest);
}

INLINE pass_result shift_as(instance p, shift s, size_t begin, size_t end, shape_kind shape)
{
    vector_sum sums[] = {empty_sum(), empty_sum(), empty_sum(), empty_sum()};
    vec largest = vset(0);
    FOR_EACH_VECTOR(begin, end,
                    shift_vector(sums, &largest, load(&p, i, count, shape), s, i, count, shape),
                    end_blocks(sums));
    return pass_result_of(sums, largest);
}

static pass_result shift_chunk(const instance *p, const void *argument, size_t begin, size_t end,
                               size_t offset)
{
    (void)offset;
    const shift s = *(const shift *)argument;
    return p->shape & HAS_METRIC ? shift_as(*p, s, begin, end, WEIGHTED_BOXED | HAS_METRIC)
                                 : shift_as(*p, s, begin, end, WEIGHTED_BOXED);
}

/* The spare array holds the shifted v between rounds. */
static scratch_needs slab_needs(shape_kind shape)
{
    (void)shape;
    return (scratch_needs){.ramps = WEIGHTED_DIRECTED, .spare_arrays = 1};
}

static disfom_status project_onto_slab(const instance *p, stream normal, wide least, wide most,
                                       real *x, disfom_info *info)
{
    instance q = *p;
    q.weights = normal, q.shape = WEIGHTED_DIRECTED | (p->shape & HAS_METRIC);
    pass_result t = sweep(&q, shift_chunk, &(shift){0});
    const wide target = clamp(t.sums[ROW_SUM], least, most);
    wide y = 0;
    real spent = 0; /* the direction in which the box has no room left */
    bool written = false;
    for (int round = 0; !written; round++) {
        const wide miss = target - t.sums[ROW_SUM], size = t.sums[TERM_SUM] + fabs(target);
        if (!(size + t.sums[NORM_SUM] <= SAFE_SUM) || round == MOST_SLAB_ROUNDS)
            return diagnose(p);
        if (fabs(miss) <= (round ? 4 : 1) * SUM_NOISE * size)
            break;
        q.center = q.v, q.direction = miss > 0 ? 1 : -1;
        if (q.direction == spent) {
            if (fabs(miss) <= p->slack * greater(t.sums[TERM_SUM], fabs(target)))
                break;
            /* The floor can have cut the moves short only if v is vast. */
            const real vast = SAFE_SUM / WEIGHT_RANGE / (p->shape & HAS_METRIC ? SLOPE_RANGE : 2);
            const bool sure = t.largest <= vast && all_between(q.v, q.length, -vast, vast);
            return IS_WIDEST || sure ? DISFOM_INFEASIBLE : DISFOM_OUT_OF_RANGE;
        }
        search_result f = find_threshold(&q, (equation){fabs(miss), 0, 0}, LOWEST);
        /* Where the rounding of large terms decides how far small ones go, stop short of them. */
        const wide noise = SUM_NOISE * size;
        if (!f.at_floor && 16 * noise > f.root.slope * -f.root.t && fabs(miss) > 4 * noise)
            f = find_threshold(&q, (equation){fabs(miss) - 2 * noise, 0, 0}, LOWEST);
        wide step = -f.root.t;
        /* Large moves that run out may hide small ones, which the next round will see. */
        spent = f.at_floor && f.root.value <= noise ? q.direction : 0;
        if (f.at_floor && !f.out_of_range) {
            f = find_threshold(&q, just_short_of(f.root.value), LOWEST);
            step = f.at_floor ? 0 : -2 * f.root.t;
        }
        if (f.out_of_range)
            return diagnose(p);
        /* One round is the rule, so the first writes the answer itself, unless that is an input. */
        const shift s = {(real)(q.direction * step), p->spare, false};
        if (round == 0 && x != p->v.data && x != p->metric.data) {
            t = sweep(&q, shift_chunk, &(shift){s.y, x, true});
            const wide terms = t.sums[TERM_SUM] + fabs(target);
            written = terms <= SAFE_SUM && fabs(target - t.sums[ROW_SUM]) <= 4 * SUM_NOISE * terms;
        }
        if (!written) {
            t = sweep(&q, shift_chunk, &s);
            q.v = array_stream(p->spare);
        }
        y += q.direction * step;
        info->iterations += f.root.rounds;
    }
    info->y = (double)y;
    operands o;
    if (!written)
        STORE_EACH_VECTOR(x, 0, q.length, (o = load(&q, i, count, BOXED), into_box(o.v, o)));
    return DISFOM_OK;
}
