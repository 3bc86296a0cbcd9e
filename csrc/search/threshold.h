/* The few-pass solver: guess a bracket, gather its pool in one pass, and search the pool. */
#pragma once

#include "sample.h"
#include "scratch.h"

enum { SETTLED_SUM, BASE_SUM, SLOPE_SUM };

INLINE void gather_vector(pool_builder *s, vector_sum *base, vec *largest, ramps r,
                          shape_kind shape)
{
    filter_ramps(s, r, shape);
    if (has_base(shape))
        add_term(base, r.base);
    if (!(shape & HAS_BOX))
        *largest = vmax(r.top, *largest);
}

INLINE pass_result gather_as(instance p, bracket b, size_t begin, size_t end, size_t offset,
                             shape_kind shape)
{
    pool_builder s = start_pool(columns_from(columns_for(p.pool, shape), offset), b.lo, b.hi);
    vector_sum base = empty_sum();
    vec largest = vset(-INFINITY);
    FOR_EACH_VECTOR(
        begin, end,
        gather_vector(&s, &base, &largest, ramps_of(load(&p, i, count, shape), shape), shape),
        (end_ramp_block(&s.settled, shape), has_base(shape) ? end_block(&base) : (void)0));
    return (pass_result){
        .sums = {sum_value(&s.settled.value), sum_value(&base), slope_of(&s.settled, shape)},
        .largest = vgreatest(largest),
        .count = s.count};
}

static pass_result gather_chunk(const instance *p, const void *argument, size_t begin, size_t end,
                                size_t offset)
{
    const bracket b = *(const bracket *)argument;
    instance from = *p;
    shortlist *list = shortlist_of(p, begin);
    if (list && fill_shortlist(list, p->v.data + begin, end - begin, b.lo, p->shape))
        from.v.data = list->values, begin = 0, end = list->count;
    return SPECIALISE(p->shape, gather_as, from, b, begin, end, offset);
}

typedef struct {
    pool pool;
    evaluation at_lo;
    wide base, largest;
} gathered_pool;

static gathered_pool gather(const instance *p, bracket b)
{
    pass_result t = sweep(p, gather_chunk, &b);
    gathered_pool g = {.pool = {.ramps = columns_for(p->pool, p->shape),
                                .count = t.count,
                                .lo = b.lo,
                                .hi = b.hi,
                                .settled = {t.sums[SETTLED_SUM] + t.sums[BASE_SUM], 0},
                                .slope = t.sums[SLOPE_SUM]},
                       .base = t.sums[BASE_SUM],
                       .largest = t.largest};
    pad(&g.pool);
    g.at_lo = evaluate(&g.pool, b.lo);
    return g;
}

/* The outcome of solving for a threshold. */
typedef struct {
    threshold root;
    wide base;
    bool at_floor;     /* N meets the target at the floor already; below it N counts as constant */
    bool out_of_range; /* the data are bad, or need a wider type; the rest means nothing */
} search_result;

static search_result result_at_floor(const gathered_pool *g, equation d, real floor)
{
    return (search_result){root_at_floor(g->at_lo.value, d, floor), g->base, .at_floor = true};
}

/* A pool that outlives its search. A later one whose root lies in its bracket reads no coordinate.
 */
typedef struct kept_pool {
    columns room;
    gathered_pool last;
    bool filled;
} kept_pool;

/* A pool is kept if it has at most this share of the coordinates. One spare array holds three, and
 * a second their slopes. */
#define KEPT_SHARE 8

/* The n-th of those three. */
INLINE kept_pool room_to_keep(const instance *p, size_t n)
{
    const size_t stride = padded(p->length) / KEPT_SHARE / LANES * LANES;
    real *const tops = p->spare + 2 * n * stride;
    return (kept_pool){
        .room = {tops, tops + stride, p->shape & HAS_METRIC ? tops + padded(p->length) : NULL}};
}

static void keep_pool(const instance *p, const gathered_pool *g)
{
    kept_pool *kept = p->kept;
    const size_t size = (g->pool.count + LANES) * sizeof(real);
    if (!kept || g->pool.count + 2 * LANES > p->length / KEPT_SHARE)
        return;
    kept->last = *g, kept->last.pool.ramps = kept->room, kept->filled = true;
    memcpy(kept->room.tops, g->pool.ramps.tops, size);
    memcpy(kept->room.heights, g->pool.ramps.heights, size);
    if (kept->room.slopes)
        memcpy(kept->room.slopes, g->pool.ramps.slopes, size);
}

static const gathered_pool *kept_around_root(const instance *p, equation d, real floor)
{
    if (!p->kept || !p->kept->filled)
        return NULL;
    const pool *q = &p->kept->last.pool;
    const bool inside = floor <= q->lo && p->kept->last.at_lo.value > right_side(d, q->lo) &&
                        (q->hi == REAL_MAX || evaluate(q, q->hi).value <= right_side(d, q->hi));
    return inside ? &p->kept->last : NULL;
}

static search_result search_gathered(const instance *p, const gathered_pool *g, equation d)
{
    const wide guess = first_guess(&g->pool, d, g->at_lo, g->largest);
    return (search_result){.root = search(g->pool, p->pool, d, guess), .base = g->base};
}

static search_result bracket_and_search(const instance *p, equation d, real floor)
{
    const gathered_pool *kept = kept_around_root(p, d, floor);
    if (kept)
        return search_gathered(p, kept, d);
    bracket b = guess_bracket(p, d, floor, NULL);
    for (bool trusted = false;; trusted = true) {
        gathered_pool g = gather(p, b);
        if (is_out_of_range(p->shape, g.base, g.at_lo))
            return (search_result){.out_of_range = true};
        if (b.lo == floor && g.at_lo.value <= right_side(d, floor))
            return result_at_floor(&g, d, floor);
        if (trusted || holds_root(&g.pool, g.at_lo, d, floor, &b)) {
            keep_pool(p, &g);
            return search_gathered(p, &g, d);
        }
    }
}

/* Whether no coordinate that counts in N moves at the threshold t, by however little. */
static bool is_at_rest(const instance *p, real t)
{
    size_t moving = 0;
    for (size_t i = 0; i < p->length; i += LANES) {
        const operands o = load(p, i, lesser_size(p->length - i, LANES), p->shape);
        const mask moves = mand(vless(vset(0), unweighted_ramps(o, p->shape).height),
                                vless(vset(t), ramps_of(o, p->shape).top));
        moving +=
            mcount(p->shape & HAS_WEIGHTS ? mand(moves, vless(vset(0), vabs(o.weights))) : moves);
    }
    return moving == 0;
}

/* The least t, from `floor` up, at which N(t) is at most the target. */
static search_result find_threshold(const instance *p, equation d, real floor)
{
    search_result f = bracket_and_search(p, d, floor);
    /* A ramp that underflows is off by a subnormal, and N by its slope times that. */
    if (p->shape & HAS_SLOPES && !IS_WIDEST) {
        const wide least = (wide)p->length * SLOPE_RANGE * REAL_MIN;
        const bool has_digits = f.root.t == 0 || fabs(f.root.t) >= REAL_MIN;
        const bool has_no_room = d.target == 0 && d.rate == 0 && !f.at_floor && f.root.delta == 0;
        const real t = has_no_room && has_digits ? f.root.pivot : -INFINITY;
        if (greater(f.root.value - f.base, d.target) < least && !f.out_of_range)
            f.out_of_range = f.root.value != f.base || !(f.base >= least || is_at_rest(p, t));
    }
    return f;
}

/* As the sample has it, in the units of the whole. False if it has too few movers to tell. */
static bool estimate_threshold(const instance *p, wide amount, real floor, threshold *estimate)
{
    *estimate = (threshold){0};
    guess_bracket(p, (equation){amount, 0, 0}, floor, estimate);
    return estimate->slope > 0;
}

/* The threshold for an amount that is known only to within `noise`. If that much more or less would
 * leave no coordinate part of the way along a ramp, none is. */
static search_result find_tidy_threshold(const instance *p, wide amount, wide noise, real floor)
{
    search_result f = find_threshold(p, (equation){amount, 0, 0}, floor);
    if (f.root.slope > 0 && f.root.over <= noise) {
        const search_result past = find_threshold(p, (equation){amount + 2 * noise, 0, 0}, floor);
        if (past.root.under <= 3 * noise)
            f = past;
    }
    if (f.root.slope > 0 && f.root.under <= 3 * noise) {
        f.root.delta = f.root.to_hi;
        f.root.over += f.root.under, f.root.under = 0;
    }
    return f;
}

/* A target that rounding cannot take for `sum`, even among the subnormal numbers. */
INLINE equation just_short_of(wide sum)
{
    return (equation){greater(sum * (1 - 4 * SUM_NOISE) - REAL_TRUE_MIN, 0), 0, 0};
}
