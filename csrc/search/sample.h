/* Guesses a bracket for the root from a sample. A wrong guess costs a pass, never accuracy. The
 * idea is that of Floyd and Rivest's selection algorithm (1975). */
#pragma once

#include "search.h"

/* The sample is made of runs of one cache line. */
#define RUN (CACHE_LINE / sizeof(real))
/* With k moving coordinates in the sample, its N is trusted to a factor exp(DEVIATIONS/sqrt(k) +
 * SKEW/k). The relative error of such a sum is near 1.4/sqrt(k), and skewed when k is small. */
#define DEVIATIONS 3.6
#define SKEW 2.0
/* With fewer, the sample says nothing of the largest values, and the bracket stays open above. */
#define MOVERS_FOR_UPPER_END 24

typedef struct {
    real lo, hi;
} bracket;

/* Whether a pass met bad data, or numbers that need a wider type. DIRECTED moves may have no end,
 * so at a floor far below them N may overflow, which only means that it exceeds the target. */
INLINE bool is_out_of_range(shape_kind shape, wide base, evaluation at_lo)
{
    return !((shape & ONE_WAY && shape & HAS_BOX ? base : at_lo.value) <= SAFE_SUM);
}

/* A sample of m leaves about length/sqrt(m) in the pool; m near length^(2/3) evens the costs. */
INLINE size_t runs_to_draw(size_t length)
{
    const double side = cbrt((double)length);
    return (size_t)(side * side) / RUN;
}

/* A random place in one of `runs` equal strata, which suits sorted and periodic data alike. */
INLINE size_t start_of_run(size_t run, size_t runs, size_t length, uint64_t *state)
{
    const double spacing = (double)(length / RUN) / (double)runs;
    return ((size_t)((double)run * spacing) + random_below(state, length / RUN / runs)) * RUN;
}

/* Returns the largest top. */
INLINE real draw_as(const instance *p, pool *sample, size_t runs, shape_kind shape)
{
    const size_t length = p->length;
    uint64_t state = 0;
    vec base = vset(0), largest = vset(-INFINITY);
    for (size_t run = 0, at = 0; run < runs; run++) {
        const size_t start = start_of_run(run, runs, length, &state);
        for (size_t i = start; i < start + RUN; i += LANES, at += LANES) {
            ramps r = ramps_of(load(p, i, LANES, shape), shape);
            vstore(sample->ramps.tops + at, r.top);
            if (shape & HAS_BOX)
                vstore(sample->ramps.heights + at, r.height);
            if (shape & HAS_SLOPES)
                vstore(sample->ramps.slopes + at, r.slope);
            if (has_base(shape))
                base = vadd(base, r.base);
            largest = vmax(r.top, largest);
        }
    }
    sample->settled.sum = vtotal(base);
    return vgreatest(largest);
}

static size_t count_movers(const pool *q, real t)
{
    size_t count = 0;
    for (size_t i = 0; i < q->count; i += LANES) {
        mask moves = vless(vset(t), vload(q->ramps.tops + i));
        count += mcount(q->ramps.heights ? mand(moves, vless(vset(0), vload(q->ramps.heights + i)))
                                         : moves);
    }
    return count;
}

/* A first guess at the root: Newton's step from lo, or for plain ramps the root for the largest top
 * alone, which is the better lower bound when few coordinates move. */
INLINE wide first_guess(const pool *q, equation d, evaluation at_lo, wide largest)
{
    wide guess = q->lo + newton_step(d, at_lo, q->lo);
    if (q->ramps.heights || q->ramps.slopes)
        return guess;
    return greater(largest + newton_step(d, (evaluation){0, 1, 0}, largest), guess);
}

/* The root at which the sample meets a share of the target. */
static threshold sample_root(const pool *sample, evaluation at_lo, real largest, equation d,
                             wide share)
{
    d = (equation){d.target * share, d.rate * share, d.origin};
    if (at_lo.value <= right_side(d, sample->lo))
        return (threshold){.pivot = sample->lo, .t = sample->lo, .lo = sample->lo};
    const columns space = columns_from(sample->ramps, sample->count + LANES);
    return search(*sample, space, d, first_guess(sample, d, at_lo, largest));
}

/* The bracket that a sample of this share of the ramps suggests. The floor is the sample's `lo`,
 * and `largest` is at most its largest top. `only_estimate` is NULL, or asks for the sample's own
 * root instead, if that can be trusted. */
static bracket bracket_from_sample(const pool *sample, shape_kind shape, real largest, equation d,
                                   wide share, threshold *only_estimate)
{
    const real floor = sample->lo;
    const bracket everything = {floor, REAL_MAX};
    const evaluation at_lo = evaluate(sample, floor);
    if (is_out_of_range(shape, sample->settled.sum, at_lo))
        return everything;
    const threshold estimate = sample_root(sample, at_lo, largest, d, share);
    const bool convex = !sample->ramps.heights && estimate.slope > 0;
    const wide movers = convex && !sample->ramps.slopes
                            ? estimate.slope
                            : (wide)count_movers(sample, (real)estimate.lo);
    if (only_estimate) {
        if (movers >= MOVERS_FOR_UPPER_END)
            *only_estimate = (threshold){.t = estimate.t, .slope = estimate.slope / share};
        return everything;
    }
    const wide doubt = DEVIATIONS / sqrt(movers + 0.5) + SKEW / (movers + 0.5);
    bracket guess = everything;
    if (movers >= MOVERS_FOR_UPPER_END && convex) {
        /* Without a box log N is nearly straight, which saves two more searches. */
        const wide margin = doubt * estimate.value / (estimate.slope + d.rate * share);
        const wide hi = estimate.t + margin;
        guess.lo = (real)greater(lesser(estimate.t - margin, estimate.lo), floor);
        guess.hi = (real)clamp(fabs(coarse(hi) - hi) < margin / 8 ? coarse(hi) : hi, estimate.pivot,
                               REAL_MAX);
    } else {
        /* No part of the vector can exceed the whole target, so a share of 1 gives a true bound. */
        guess.lo = (real)sample_root(sample, at_lo, largest, d, lesser(share * exp(doubt), 1)).lo;
        if (movers >= MOVERS_FOR_UPPER_END)
            guess.hi = sample_root(sample, at_lo, largest, d, share / exp(doubt)).pivot;
    }
    /* The sample puts the root at the floor. End the bracket one float above it, so that the pool
     * stays empty. */
    if (guess.hi == floor)
        guess.hi = floor + (real)greater(fabs(floor) * REAL_EPSILON, REAL_TRUE_MIN / REAL_EPSILON);
    return guess.lo < guess.hi ? guess : everything;
}

static inline bracket guess_bracket(const instance *p, equation d, real floor,
                                    threshold *only_estimate)
{
    if (p->length < SAMPLE_FROM_LENGTH)
        return (bracket){floor, REAL_MAX};
    const size_t runs = runs_to_draw(p->length);
    pool sample = {
        .ramps = columns_for(p->pool, p->shape), .count = runs * RUN, .lo = floor, .hi = REAL_MAX};
    const real largest = SPECIALISE(p->shape, draw_as, p, &sample, runs);
    const wide share = (wide)sample.count / (wide)p->length;
    return bracket_from_sample(&sample, p->shape, largest, d, share, only_estimate);
}

/* Whether the root lies in the pool's bracket, which was a guess. If it does not, this sets *b to a
 * bracket that holds it. */
INLINE bool holds_root(const pool *q, evaluation at_lo, equation d, real floor, bracket *b)
{
    if (at_lo.value <= right_side(d, q->lo))
        *b = (bracket){floor, q->lo};
    else if (q->hi < REAL_MAX && !(evaluate(q, q->hi).value <= right_side(d, q->hi)))
        *b = (bracket){q->hi, REAL_MAX};
    else
        return true;
    return false;
}

/* The root if N, which is `value` at the floor, meets the target there already. */
INLINE threshold root_at_floor(wide value, equation d, real floor)
{
    const wide t = d.rate > 0 ? lesser(d.origin + (value - d.target) / d.rate, floor) : floor;
    return (threshold){.pivot = floor, .t = t, .value = value, .lo = -INFINITY, .hi = floor};
}
