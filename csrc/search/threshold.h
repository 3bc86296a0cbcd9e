/* The few-pass solver: guess a bracket, gather its pool in one pass, and search the pool. */
#pragma once

#include "sample.h"
#include "shortlist.h"

enum { SETTLED_SUM, BASE_SUM, LINEAR_COUNT };

INLINE void gather_vector(sieve *s, vector_sum *base, vec *largest, ramps r, shape_kind shape)
{
    sift(s, r.top, r.height, has_heights(shape));
    if (shape == BOXED)
        add_term(base, r.base);
    if (!has_heights(shape))
        *largest = vmax(r.top, *largest);
}

INLINE tally gather_as(instance p, bracket b, size_t begin, size_t end, size_t offset,
                       shape_kind shape, bool scaled)
{
    sieve s =
        start_sieve(p.tops + offset, has_heights(shape) ? p.heights + offset : NULL, b.lo, b.hi);
    vector_sum base = empty_sum();
    vec largest = vset(0);
    FOR_EACH_VECTOR(begin, end,
                    gather_vector(&s, &base, &largest,
                                  ramps_of(load(&p, i, count, shape, scaled), shape), shape),
                    (end_block(&s.settled), shape == BOXED ? end_block(&base) : (void)0));
    return (tally){.sums = {sum_value(&s.settled), sum_value(&base), (double)s.linear},
                   .largest = vgreatest(largest),
                   .count = s.count};
}

static tally gather_chunk(const instance *p, const void *b, size_t begin, size_t end, size_t offset)
{
#if HAS_EXPAND
    if (p->shortlists && p->shape == PLAIN) {
        shortlist *list = &p->shortlists[begin / CHUNK];
        const real lo = ((const bracket *)b)->lo;
        list->complete = p->scale == 1 && fill_shortlist(list, p->v.data + begin, end - begin, lo);
        if (list->complete) {
            instance listed = *p;
            listed.v.data = list->values;
            return gather_as(listed, *(const bracket *)b, 0, list->count, offset, PLAIN, false);
        }
    }
#endif
    return SPECIALISE(p, gather_as, *p, *(const bracket *)b, begin, end, offset);
}

typedef struct {
    pool pool;
    reading at_lo;
    double base, largest;
} gathering;

static gathering gather(const instance *p, bracket b)
{
    tally t = sweep(p, gather_chunk, &b);
    gathering g = {.pool = {.tops = p->tops,
                            .heights = has_heights(p->shape) ? p->heights : NULL,
                            .count = t.count,
                            .lo = b.lo,
                            .hi = b.hi,
                            .settled = {t.sums[SETTLED_SUM] + t.sums[BASE_SUM], 0},
                            .slope = t.sums[LINEAR_COUNT]},
                   .base = t.sums[BASE_SUM],
                   .largest = t.largest};
    pad(&g.pool);
    g.at_lo = evaluate(&g.pool, b.lo);
    return g;
}

/* The outcome of solving for a threshold. */
typedef struct {
    threshold root;
    double base;
    bool at_floor; /* N meets the demand at the floor already; below it N counts as constant */
    bool suspect;  /* a sum was huge or not finite: check the data, settle the scale, and retry */
} finding;

INLINE bool is_suspect(const instance *p, const gathering *g)
{
    return !p->checked && !(g->at_lo.value <= SAFE_SUM);
}

static finding finding_at_floor(const gathering *g, demand d, real floor)
{
    double value = g->at_lo.value;
    double t = d.give > 0 ? lesser(d.anchor + (value - d.target) / d.give, floor) : floor;
    threshold root = {.pivot = floor, .t = t, .value = value, .lo = -INFINITY, .hi = floor};
    return (finding){.root = root, .base = g->base, .at_floor = true};
}

/* The least t, from `floor` up, at which N(t) is at most the demand. */
static finding find_threshold(const instance *p, demand d, real floor)
{
    /* An infinite demand needs no pool. The pass then only checks the data. */
    bracket b = d.target == INFINITY ? (bracket){REAL_MAX, REAL_MAX} : guess_bracket(p, d, floor);
    for (bool trusted = false;; trusted = true) {
        gathering g = gather(p, b);
        if (is_suspect(p, &g))
            return (finding){.suspect = true};
        bool met_at_lo = g.at_lo.value <= demand_at(d, b.lo);
        if (d.target == INFINITY || (met_at_lo && b.lo == floor))
            return finding_at_floor(&g, d, floor);
        if (!trusted && met_at_lo) {
            b = (bracket){floor, b.lo};
        } else if (!trusted && b.hi < REAL_MAX &&
                   !(evaluate(&g.pool, b.hi).value <= demand_at(d, b.hi))) {
            b = (bracket){b.hi, REAL_MAX};
        } else {
            double guess = first_guess(&g.pool, d, g.at_lo, g.largest);
            return (finding){.root = search(g.pool, p->tops, p->heights, d, guess), .base = g.base};
        }
    }
}
