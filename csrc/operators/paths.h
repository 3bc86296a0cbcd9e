/* One search inside another, for a penalty and a set whose sums do not split.
 *
 * For a given tau, a coordinate's path from the ball's center, or from its lower bound, has two
 * legs: towards the penalty's center, where tau helps it, and past that center, where tau holds it
 * back. Each leg is a ramp in the set's multiplier, so one search on twice the length gives x(tau),
 * exactly in the set. Its distance N(tau) to the center is piecewise linear and falls with tau, and
 * Newton's method on that meets the target.
 *
 * In a ball without weights, the threshold is mu - tau and not mu. The first legs then do not
 * depend on tau, so that a large tau, or a small metric, cannot round v away.
 */
#pragma once

#include "search/root.h"
#include "simplex.h"
#include "soft_threshold.h"

#define NESTED_ARRAYS 3

typedef struct {
    bool simplex;
    bool weighted; /* the set's sum is */
    bool shifted;  /* the threshold is mu - tau */
    real tau;
    real *tops, *heights, *weights; /* all first legs, then all second legs */
    real *metric;                   /* likewise, or NULL */
    search_result found;
    real *x;
} paths;

typedef struct {
    operands o;
    vec set_weights, rate, from, joint, to, direction, first_top, second_top;
} path;

INLINE path path_at(const instance *p, const paths *s, size_t i, size_t count)
{
    path a = {.o = load(p, i, count, WEIGHTED_BOXED | HAS_BALL),
              .set_weights = load_stream(p->ball_weights, i, count)};
    a.o.metric = s->metric ? load_metric(p->metric, i, count) : vset(1);
    a.rate = s->metric ? rate_of(a.o, HAS_METRIC) : a.o.weights;
    operands pulled = a.o;
    pulled.weights = a.rate;
    const vec pull = vmul(vset(s->tau), a.rate);
    a.from = into_box(a.o.ball_center, a.o);
    a.to = s->simplex ? a.o.upper : soft_threshold(pulled, given(s->tau, NULL), WEIGHTED_BOXED);
    a.direction = vsub(a.to, a.from);
    a.joint = vclip(a.o.center, vmin(a.from, a.to), vmax(a.from, a.to));
    a.first_top = vflip(vsub(a.o.v, a.from), a.direction);
    a.second_top = vsub(vflip(vsub(a.o.v, a.joint), a.direction), pull);
    if (s->shifted) {
        a.second_top = vsub(a.second_top, pull);
        return a;
    }
    a.first_top = vadd(a.first_top, pull);
    /* Without the ball, both legs are gone to their ends, whatever the rounding. */
    if (!s->simplex) {
        a.first_top = vmax(a.first_top, vdistance(a.joint, a.from));
        a.second_top = vmax(a.second_top, vdistance(a.to, a.joint));
    }
    return a;
}

INLINE void store_leg(const paths *s, size_t i, size_t count, vec top, vec height, const path *a)
{
    store_array(s->tops + i, count, vkeep(vless(vset(0), height), top));
    store_array(s->heights + i, count, height);
    if (s->weighted)
        store_array(s->weights + i, count, a->set_weights);
    if (s->metric)
        store_array(s->metric + i, count, a->o.metric);
}

static pass_result lay_legs_chunk(const instance *p, const void *argument, size_t begin, size_t end,
                                  size_t offset)
{
    (void)offset;
    const paths s = *(const paths *)argument;
    for (size_t i = begin; i < end; i += LANES) {
        const size_t count = lesser_size(end - i, LANES);
        const path a = path_at(p, &s, i, count);
        store_leg(&s, i, count, a.first_top, vdistance(a.joint, a.from), &a);
        store_leg(&s, p->length + i, count, a.second_top, vdistance(a.to, a.joint), &a);
    }
    return (pass_result){0};
}

INLINE vec along_leg(const paths *s, const path *a, vec top, vec height, vec from, vec to,
                     shape_kind shape)
{
    const operands leg = {.v = top,
                          .upper = height,
                          .weights = a->set_weights,
                          .metric = a->o.metric,
                          .direction = vset(1)};
    ramps r = ramps_of(leg, shape);
    r.from = from, r.to = to, r.direction = a->direction;
    return advance(r, s->found.root.pivot, s->found.root.delta, shape);
}

/* The second leg is measured from where the first ends, so that a short one is not lost. */
INLINE vec along_legs(const paths *s, const path *a, shape_kind shape)
{
    const vec start =
        along_leg(s, a, a->first_top, vdistance(a->joint, a->from), a->from, a->joint, shape);
    return along_leg(s, a, a->second_top, vdistance(a->to, a->joint), start,
                     join_legs(start, a->joint, a->to), shape);
}

INLINE vec point_on(const paths *s, const path *a)
{
    vec x = a->to;
    if (s->simplex || !s->found.at_floor) {
        x = s->metric     ? along_legs(s, a, WEIGHTED_DIRECTED | HAS_METRIC)
            : s->weighted ? along_legs(s, a, WEIGHTED_DIRECTED)
                          : along_legs(s, a, DIRECTED);
        x = vselect(vless(vset(0), a->set_weights), into_box(x, a->o), a->to);
    }
    return vselect(vequal(x, a->o.center), a->o.center, x);
}

enum { DISTANCE_SUM, SIZE_SUM, FREE_SUM, SHARED_SUM };

INLINE void measure_vector(vector_sum sums[], vec *largest, const paths *s, path a)
{
    const vec x = point_on(s, &a), w = a.o.weights, away = vsub(x, a.o.center);
    const mask moved = vless(vset(0), vabs(away));
    mask free = mand(moved, mand(vless(a.o.lower, x), vless(x, a.o.upper)));
    if (!s->found.at_floor)
        free = mbut_not(free, mand(vequal(x, a.from), vless(vset(0), a.set_weights)));
    add_term(&sums[DISTANCE_SUM], vmul(w, vabs(away)));
    add_term(&sums[SIZE_SUM], vkeep(moved, vmul(w, vabs(x))));
    add_term(&sums[FREE_SUM], vkeep(free, vmul(w, a.rate)));
    add_term(&sums[SHARED_SUM],
             vkeep(free, vflip(vflip(vmul(a.rate, a.set_weights), away), a.direction)));
    *largest = vmax(vkeep(free, vabs(a.o.v)), *largest);
}

static pass_result measure_paths_chunk(const instance *p, const void *argument, size_t begin,
                                       size_t end, size_t offset)
{
    (void)offset;
    const paths s = *(const paths *)argument;
    vector_sum sums[] = {empty_sum(), empty_sum(), empty_sum(), empty_sum()};
    vec largest = vset(0);
    for (size_t i = begin; i < end; end_blocks(sums))
        for (const size_t last = lesser_size(i + BLOCK, end); i < last; i += LANES)
            measure_vector(sums, &largest, &s, path_at(p, &s, i, lesser_size(end - i, LANES)));
    return pass_result_of(sums, largest);
}

static pass_result write_paths_chunk(const instance *p, const void *argument, size_t begin,
                                     size_t end, size_t offset)
{
    (void)offset;
    const paths s = *(const paths *)argument;
    path a;
    STORE_EACH_VECTOR(s.x, begin, end, (a = path_at(p, &s, i, count), point_on(&s, &a)));
    return (pass_result){0};
}

/* The first is the distance from the set's center to the box. The largest is the reach of v. */
enum { OFFSET_SUM, RATE_SUM, METRIC_SUM, FLAW_SUM };

static pass_result survey_paths_chunk(const instance *p, const void *argument, size_t begin,
                                      size_t end, size_t offset)
{
    (void)offset;
    const paths s = {.metric = ((const paths *)argument)->metric};
    vector_sum sums[] = {empty_sum(), empty_sum(), empty_sum(), empty_sum()};
    vec reach = vset(0);
    for (size_t i = begin; i < end; end_blocks(sums)) {
        for (const size_t last = lesser_size(i + BLOCK, end); i < last; i += LANES) {
            const size_t count = lesser_size(end - i, LANES);
            const path a = path_at(p, &s, i, count);
            const vec c = into_box(a.o.center, a.o), flaw = nan_unless_finite(a.o.center);
            const vec far = vmax(vdistance(a.o.v, c), vdistance(a.o.v, a.from));
            add_term(&sums[OFFSET_SUM], vmul(a.set_weights, vdistance(a.from, a.o.ball_center)));
            add_term(&sums[RATE_SUM], a.rate);
            add_term(&sums[FLAW_SUM], vadd(flaw, nan_unless_finite(far)));
            add_term(&sums[FLAW_SUM], vadd(infinite_unless_in_range(a.o.weights),
                                           infinite_unless_in_range(a.set_weights)));
            if (s.metric) {
                add_term(&sums[METRIC_SUM], vkeep(mfirst(count), a.o.metric));
                add_term(&sums[FLAW_SUM], infinite_unless_both_in_range(a.o.weights, a.o.metric));
            }
            reach = vmax(far, reach);
        }
    }
    return pass_result_of(sums, reach);
}

typedef struct {
    const instance *p;
    instance legs;
    paths paths;
    wide room, reach;
    wide rate, metric; /* the sums of the rates at which tau moves x, and of the metric */
    wide center_room;  /* how much of a simplex's room the center takes up */
    wide settled_room, settled_distance; /* what the coordinates that p leaves out add to each */
    int64_t rounds;
} nested_problem;

static disfom_status solve_paths(nested_problem *n, wide tau)
{
    if (disfom_should_stop(n->p->watch, 8 * n->p->length))
        return DISFOM_INTERRUPTED;
    paths *s = &n->paths;
    const wide most = s->shifted ? REAL_MAX : SAFE_SUM / greater(n->rate, 1);
    if (!(tau <= most) || (0 < tau && tau < REAL_MIN))
        return DISFOM_OUT_OF_RANGE;
    s->tau = (real)tau;
    sweep(n->p, lay_legs_chunk, s);
    s->found =
        s->simplex
            ? fill_moves(&n->legs, n->room - n->settled_room, SUM_NOISE * n->room, n->room)
            : find_tidy_threshold(&n->legs, n->room, SUM_NOISE * n->room, s->shifted ? LOWEST : 0);
    n->rounds += s->found.root.rounds;
    return s->found.out_of_range ? DISFOM_OUT_OF_RANGE : DISFOM_OK;
}

/* Leaves n->paths at the answer, or at an end of the bracket if the answer is beyond it. */
static disfom_status find_tau(nested_problem *n, equation d, wide lo, wide hi)
{
    const wide length = (wide)n->p->length;
    root_finder f =
        bracket_root(lo, hi, greater(n->reach / n->rate * greater(length / 16, 1), REAL_MIN));
    for (wide tau = lo; !is_exhausted(&f);) {
        const disfom_status status = solve_paths(n, tau);
        if (status != DISFOM_OK)
            return status;
        const pass_result t = sweep(n->p, measure_paths_chunk, &n->paths);
        const wide distance = n->settled_distance + t.sums[DISTANCE_SUM];
        const wide size = distance + t.sums[SIZE_SUM];
        const wide tiny = length * WEIGHT_RANGE * REAL_MIN;
        if (!(size <= SAFE_SUM) || (!IS_WIDEST && 0 < size && size < tiny))
            return DISFOM_OUT_OF_RANGE;
        const wide set_slope = n->paths.found.root.slope, shared = t.sums[SHARED_SUM];
        wide slope = t.sums[FREE_SUM] - (set_slope > 0 ? shared / set_slope * shared : 0);
        slope = slope > 4 * SUM_NOISE * t.sums[FREE_SUM] ? slope : 0;
        const wide excess = distance - right_side(d, tau);
        /* Where nothing gives way, sets that touch up to the slack have met. */
        const wide noise = (slope + d.rate > 0 ? SUM_NOISE / 2 : n->p->slack / 2) * size;
        if (excess <= noise && (tau == lo || excess >= -SUM_NOISE * size))
            return DISFOM_OK;
        /* x(tau) is no worse than the nearest point of the set, so that is hardly nearer. */
        if (d.rate == 0 &&
            (n->reach == 0 || excess - noise > n->metric * n->reach / tau * n->reach))
            return DISFOM_INFEASIBLE;

        narrow_bracket(&f, tau, excess, 0);
        if (d.rate > 0)
            f.hi = lesser(f.hi, greater(distance / d.rate, tau) * (1 + SUM_NOISE));
        /* x follows tau at about the sum of the rates, and is itself rounded as v is. */
        const wide resolution = REAL_EPSILON * (2 * tau + t.largest / n->rate);
        if (is_closed(&f, 2 * resolution))
            return d.rate > 0 || tau == f.hi ? DISFOM_OK : solve_paths(n, f.hi);
        const wide move =
            newton_or_secant(&f, tau, excess, excess / (slope + d.rate), tau / length);
        const wide next = safeguarded(&f, tau + copysign(greater(fabs(move), resolution), excess));
        tau = next <= SAFE_SUM ? (real)next : next;
    }
    return DISFOM_OUT_OF_RANGE;
}
