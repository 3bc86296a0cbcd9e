/* The passes of a step over its coordinates. Only the survey reads them all. The others skip each
 * tile whose highest ramp is too low to matter. */
#pragma once

#include "plan.h"

/* A move of up to this size cannot take a finite x to infinity. */
#define SAFE_MOVE (REAL_MAX * (REAL_EPSILON / 4))

typedef struct {
    const real *x;
    stream gradient, lower, upper;
    /* The product of the two scales is -stepsize, which may be too small for the dtype. */
    real scale, more_scale, decay;
} step_reader;

INLINE step_reader scaled_reader(const real *x, stream gradient, stream lower, stream upper,
                                 double stepsize, double decay)
{
    const bool is_tiny = fabs(stepsize) < REAL_MIN;
    return (step_reader){x,
                         gradient,
                         lower,
                         upper,
                         (real)(is_tiny ? -stepsize / REAL_MIN : -stepsize),
                         is_tiny ? REAL_MIN : 1,
                         (real)decay};
}

INLINE step_reader open_reader(const step_plan *plan, const step_chunk *c, real lanes[3][LANES])
{
    const disfom_step *step = plan->step;
    const disfom_step_part *part = c->part;
    const disfom_operand absent = {0};
    return scaled_reader(part->x, open_stream(part->gradient, 0, 0, lanes[0]),
                         open_stream(step->has_box ? part->lower : absent, 0, -INFINITY, lanes[1]),
                         open_stream(step->has_box ? part->upper : absent, 0, INFINITY, lanes[2]),
                         step->stepsize, step->decay);
}

/* A ramp's top is the length of the plain gradient step, less any distance to the box. So a small
 * step beside a large x keeps its digits. The lanes past `count` get the top 0. */
INLINE ramps step_ramps(const step_reader *r, size_t i, size_t count, shape_kind shape)
{
    /* A gradient that is read alone is fetched twice as far ahead, to keep as many bytes in flight
     * as two arrays do. */
    const uintptr_t at = (uintptr_t)(r->gradient.data + (i & r->gradient.index_mask));
    PREFETCH((const void *)(at + (shape & HAS_BOX ? 1u : 2u) * PREFETCH_DISTANCE));
    vec gradient = load_stream(r->gradient, i, count), x = vset(0);
    if (shape & HAS_BOX) {
        x = load_ahead(array_stream(r->x), i, count);
        gradient = vadd(gradient, vmul(vset(r->decay), x));
    }
    const vec descent = vmul(vmul(gradient, vset(r->scale)), vset(r->more_scale));
    ramps found = {.top = vabs(descent), .height = vset(INFINITY), .direction = descent};
    if (shape & HAS_BOX) {
        const vec lower = load_ahead(r->lower, i, count), upper = load_ahead(r->upper, i, count);
        found.from = vclip(x, lower, upper);
        found.to = vselect(vless(descent, vset(0)), lower, upper);
        found.height = vdistance(found.to, found.from);
        found.base = vadd(vdistance(found.from, x), vkeep(vnot_at_most(lower, upper), vset(1)));
        found.top = vsub(found.top, found.base);
    }
    return found;
}

/* Looks at each value of a tile in which the survey met something unusual: bad data, a huge move,
 * or a coordinate outside the box. */
static disfom_status inspect_tile(const step_plan *plan, const step_reader *r, step_chunk *c,
                                  size_t begin, size_t end)
{
    scalar_sum base = {c->base, 0};
    for (size_t i = begin; i < end; i++) {
        const real x = r->x[i], gradient = entry(r->gradient, i);
        const real lower = entry(r->lower, i), upper = entry(r->upper, i);
        if (!isfinite(gradient))
            return DISFOM_NONFINITE_GRADIENT;
        if (!isfinite(x))
            return DISFOM_NONFINITE_V;
        if (!(lower <= upper && lower < INFINITY && upper > -INFINITY))
            return DISFOM_INFEASIBLE;
        if (!isfinite(x + (gradient + r->decay * x) * r->scale * r->more_scale))
            return DISFOM_OUT_OF_RANGE;
        const wide nearest = clamp(x, lower, upper);
        if (nearest != x) {
            accumulate(&base, fabs(nearest - x));
            c->rounding += plan->step->slack / DISFOM_SLACK_IN_EPS * fabs(nearest) + REAL_TRUE_MIN;
        }
    }
    c->base = base.sum + base.error;
    return DISFOM_OK;
}

/* For each lane: the highest ramp with room, the sum of the tops, and a sum that is 0 unless x is
 * outside the box or is not finite. Unlike a maximum, a sum keeps a NaN. */
typedef struct {
    vec top, height, tops, flaws;
} tile_survey;

INLINE void survey_vector(tile_survey *s, ramps r, shape_kind shape)
{
    s->tops = vadd(s->tops, r.top);
    if (shape & HAS_BOX) {
        r.top = vkeep(vless(vset(0), r.height), r.top);
        s->height = vselect(vless(s->top, r.top), r.height, s->height);
        s->flaws = vadd(s->flaws, r.base);
    }
    s->top = vmax(s->top, r.top);
}

INLINE bool is_unusual(const tile_survey *s)
{
    return mcount(mor(vnot_at_most(s->tops, vset(SAFE_MOVE)), vnot_at_most(s->flaws, vset(0))));
}

INLINE void survey_and_copy(tile_survey *s, const step_reader *r, real *z, size_t i, size_t count,
                            shape_kind shape)
{
    const vec x = load_ahead(array_stream(r->x), i, count);
    survey_vector(s, step_ramps(r, i, count, shape), shape);
    s->flaws = vadd(s->flaws, nan_unless_finite(x));
    prefetch_ahead(z + i);
    store_array(z + i, count, x);
}

INLINE void survey_as(const step_plan *plan, step_chunk *c, shape_kind shape)
{
    real lanes[3][LANES], *z = c->part->z;
    const step_reader r = open_reader(plan, c, lanes);
    for (size_t begin = c->begin, tile = c->first_tile; begin < c->end && !c->status;
         begin += TILE, tile++) {
        const size_t end = lesser_size(begin + TILE, c->end);
        tile_survey s = {vset(0), vset(0), vset(0), vset(0)};
        if (z == r.x)
            FOR_EACH_VECTOR(begin, end,
                            survey_vector(&s, step_ramps(&r, i, count, shape), shape), );
        else
            FOR_EACH_VECTOR(begin, end, survey_and_copy(&s, &r, z, i, count, shape), );
        const real top = plan->highest.tops[tile] = vgreatest(s.top);
        if (shape & HAS_BOX)
            plan->highest.heights[tile] = vgreatest(vkeep(vequal(s.top, vset(top)), s.height));
        if (is_unusual(&s))
            c->status = inspect_tile(plan, &r, c, begin, end);
    }
}

static void survey_chunks(const step_plan *plan, step_chunk *first, step_chunk *end,
                          const void *argument)
{
    (void)argument;
    for (step_chunk *c = first; c < end; c++)
        plan->shape == PLAIN ? survey_as(plan, c, PLAIN) : survey_as(plan, c, BOXED);
}

/* Adds the ramps from `begin` to `end` to a pool. */
INLINE void filter_range(pool_builder *s, const step_reader *r, size_t begin, size_t end,
                         shape_kind shape)
{
    FOR_EACH_VECTOR(begin, end, filter_ramps(s, step_ramps(r, i, count, shape), shape),
                    end_ramp_block(&s->settled, shape));
}

INLINE void gather_tiles_as(const step_plan *plan, step_chunk *c, bracket b, shape_kind shape)
{
    real lanes[3][LANES];
    const step_reader r = open_reader(plan, c, lanes);
    pool_builder s = start_pool(columns_from(plan->pool, c->offset), b.lo, b.hi);
    const real *top = plan->highest.tops + c->first_tile;
    for (size_t begin = c->begin; begin < c->end; begin += TILE)
        if (*top++ > b.lo)
            filter_range(&s, &r, begin, lesser_size(begin + TILE, c->end), shape);
    c->count = s.count, c->value = sum_value(&s.settled.value);
    c->slope = slope_of(&s.settled, shape);
}

/* Each thread starts at its first chunk's offset, and leaves no gaps from there. */
static void gather_chunks(const step_plan *plan, step_chunk *first, step_chunk *end,
                          const void *argument)
{
    const bracket b = *(const bracket *)argument;
    for (step_chunk *c = first; c < end; c++) {
        if (c > first)
            c->offset = c[-1].offset + c[-1].count;
        plan->shape == PLAIN ? gather_tiles_as(plan, c, b, PLAIN)
                             : gather_tiles_as(plan, c, b, BOXED);
    }
}

/* The count of the tiles from `first` on whose highest ramp rises above t. */
static size_t tiles_above(const step_plan *plan, size_t first, size_t count, real t)
{
    size_t above = 0;
    for (size_t tile = first; tile < first + count; tile++)
        above += plan->highest.tops[tile] > t;
    return above;
}

/* Makes the pool of this process's ramps for a bracket. Returns false if it is out of memory. */
static bool gather_step(step_plan *plan, bracket b, pool *q)
{
    size_t most = 0;
    for (step_chunk *c = plan->chunks; c < plan->chunks + plan->n_counted_chunks; c++)
        c->offset = most, most += TILE * tiles_above(plan, c->first_tile, tiles_in(c), b.lo);
    *q = (pool){.lo = b.lo, .hi = b.hi};
    if (!reserve(plan, most))
        return false;
    visit_chunks(plan, plan->n_counted_chunks, most, gather_chunks, &b);
    q->ramps = plan->pool;
    for (step_chunk *c = plan->chunks; c < plan->chunks + plan->n_counted_chunks; c++) {
        if (c->offset != q->count)
            move_ramps(columns_from(q->ramps, q->count), columns_from(q->ramps, c->offset),
                       c->count);
        q->count += c->count, q->slope += c->slope;
        accumulate(&q->settled, c->value);
    }
    pad(q);
    return true;
}

/* Makes a pool of the ramps above `floor` in a sample, which takes one run from a random place in
 * each `spacing` coordinates. Returns false if it is out of memory. */
static bool draw_step_sample(step_plan *plan, size_t spacing, real floor, pool *q)
{
    *q = (pool){.lo = floor, .hi = REAL_MAX};
    /* The search of a sample works in the space after it. */
    if (!reserve(plan, 2 * (plan->counted_length / spacing + 2) * RUN))
        return false;
    pool_builder s = start_pool(plan->pool, q->lo, q->hi);
    uint64_t state = 0;
    size_t stratum = 0, passed = 0, next = random_below(&state, spacing / RUN) * RUN;
    for (step_chunk *c = plan->chunks; c < plan->chunks + plan->n_counted_chunks; c++) {
        real lanes[3][LANES];
        const step_reader r = open_reader(plan, c, lanes);
        while (next < passed + (c->end - c->begin)) {
            const size_t begin = c->begin + (next - passed), end = lesser_size(begin + RUN, c->end);
            for (size_t i = begin; i < end; i += LANES)
                filter_ramps(&s, step_ramps(&r, i, lesser_size(end - i, LANES), plan->shape),
                             plan->shape);
            next = ++stratum * spacing + random_below(&state, spacing / RUN) * RUN;
        }
        passed += c->end - c->begin;
    }
    q->ramps = plan->pool, q->count = s.count;
    pad(q);
    return true;
}

/* Rounding to the nearest float at most doubles a move, so half the radius needs no care. */
INLINE bool must_round_inward(wide length, wide radius) { return length > radius / 2; }

INLINE vec stepped(const step_reader *r, const threshold *root, size_t i, size_t count,
                   shape_kind shape)
{
    ramps found = step_ramps(r, i, count, shape);
    if (!(shape & HAS_BOX))
        found.from = load_ahead(array_stream(r->x), i, count);
    return advance(found, root->pivot, root->delta, shape);
}

INLINE void write_tiles_as(const step_plan *plan, const step_chunk *c, shape_kind shape)
{
    real lanes[3][LANES], *z = c->part->z;
    const step_reader r = open_reader(plan, c, lanes);
    const threshold root = plan->root;
    const real *top = plan->highest.tops + c->first_tile;
    for (size_t begin = c->begin; begin < c->end; begin += TILE, top++)
        if ((*top - root.pivot) + root.delta > 0 || c->base > 0)
            FOR_EACH_VECTOR(begin, lesser_size(begin + TILE, c->end),
                            store_array(z + i, count, stepped(&r, &root, i, count, shape)), );
}

static void write_chunks(const step_plan *plan, step_chunk *first, step_chunk *end,
                         const void *argument)
{
    (void)argument;
    for (const step_chunk *c = first; c < end; c++) {
        if (plan->shape == PLAIN)
            plan->inward ? write_tiles_as(plan, c, CENTERED | INWARD)
                         : write_tiles_as(plan, c, CENTERED);
        else
            plan->inward ? write_tiles_as(plan, c, BOXED | INWARD) : write_tiles_as(plan, c, BOXED);
    }
}
