/* The few-pass solver: guess a bracket, gather its pool in one pass, and search the pool. */
#pragma once

#include "sample.h"
#include "shortlist.h"

enum { SETTLED_SUM, BASE_SUM, SLOPE_SUM };

INLINE void gather_vector(sieve *s, vector_sum *base, vec *largest, ramps r, shape_kind shape)
{
    sift(s, r, shape);
    if (has_base(shape))
        add_term(base, r.base);
    if (!(shape & HAS_BOX))
        *largest = vmax(r.top, *largest);
}

INLINE tally gather_as(instance p, bracket b, size_t begin, size_t end, size_t offset,
                       shape_kind shape)
{
    sieve s = start_sieve(columns_from(columns_for(p.pool, shape), offset), b.lo, b.hi);
    vector_sum base = empty_sum();
    vec largest = vset(-INFINITY);
    FOR_EACH_VECTOR(
        begin, end,
        gather_vector(&s, &base, &largest, ramps_of(load(&p, i, count, shape), shape), shape),
        (end_ramp_block(&s.settled, shape), has_base(shape) ? end_block(&base) : (void)0));
    return (tally){
        .sums = {sum_value(&s.settled.value), sum_value(&base), slope_of(&s.settled, shape)},
        .largest = vgreatest(largest),
        .count = s.count};
}

static tally gather_chunk(const instance *p, const void *argument, size_t begin, size_t end,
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
    reading at_lo;
    wide base, largest;
} gathering;

static gathering gather(const instance *p, bracket b)
{
    tally t = sweep(p, gather_chunk, &b);
    gathering g = {.pool = {.ramps = columns_for(p->pool, p->shape),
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
    bool at_floor; /* N meets the demand at the floor already; below it N counts as constant */
    bool suspect;  /* the data are bad, or need a wider type; the rest means nothing */
} finding;

static finding finding_at_floor(const gathering *g, demand d, real floor)
{
    wide value = g->at_lo.value;
    wide t = d.give > 0 ? lesser(d.anchor + (value - d.target) / d.give, floor) : floor;
    threshold root = {.pivot = floor, .t = t, .value = value, .lo = -INFINITY, .hi = floor};
    return (finding){.root = root, .base = g->base, .at_floor = true};
}

static finding bracket_and_search(const instance *p, demand d, real floor)
{
    bracket b = guess_bracket(p, d, floor);
    for (bool trusted = false;; trusted = true) {
        gathering g = gather(p, b);
        if (is_suspect(p->shape, g.base, g.at_lo))
            return (finding){.suspect = true};
        bool met_at_lo = g.at_lo.value <= demand_at(d, b.lo);
        if (met_at_lo && b.lo == floor)
            return finding_at_floor(&g, d, floor);
        if (!trusted && met_at_lo) {
            b = (bracket){floor, b.lo};
        } else if (!trusted && b.hi < REAL_MAX &&
                   !(evaluate(&g.pool, b.hi).value <= demand_at(d, b.hi))) {
            b = (bracket){b.hi, REAL_MAX};
        } else {
            wide guess = first_guess(&g.pool, d, g.at_lo, g.largest);
            return (finding){.root = search(g.pool, p->pool, d, guess), .base = g.base};
        }
    }
}

/* The least t, from `floor` up, at which N(t) is at most the demand. */
static finding find_threshold(const instance *p, demand d, real floor)
{
    finding f = bracket_and_search(p, d, floor);
    /* A weighted ramp that underflows is off by a subnormal, and N by its slope times that. */
    if (p->shape & HAS_WEIGHTS && !IS_WIDEST) {
        const wide least = (wide)p->length * WEIGHT_RANGE * WEIGHT_RANGE * REAL_MIN;
        const bool nothing_moves = d.target == 0 && d.give == 0 && !f.at_floor;
        f.suspect |= greater(f.root.value - f.base, d.target) < least && !nothing_moves;
    }
    return f;
}

/* The threshold for an amount that is known only to within `noise`. If that much more or less would
 * leave no coordinate part of the way along a ramp, none is. */
static finding find_tidy_threshold(const instance *p, wide amount, wide noise, real floor)
{
    finding f = find_threshold(p, (demand){amount, 0, 0}, floor);
    if (f.root.slope > 0 && f.root.over <= noise) {
        const finding past = find_threshold(p, (demand){amount + 2 * noise, 0, 0}, floor);
        if (past.root.under <= 3 * noise)
            f = past;
    }
    if (f.root.slope > 0 && f.root.under <= 3 * noise) {
        const wide rest = f.root.delta - f.root.under / f.root.slope;
        f.root.delta = rest <= 4 * REAL_EPSILON * f.root.delta ? 0 : (real)rest;
        f.root.over += f.root.under, f.root.under = 0;
    }
    return f;
}
