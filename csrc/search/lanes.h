/* The threshold of short vectors, where a sample and a pool would be mostly overhead.
 *
 * A pack is what one pass over the registers solves: LANES vectors with one in each lane, or one
 * vector across the lanes. Each number of a vector, such as its radius, is a `vec`, so the two
 * layouts differ only in whether a sum crosses the lanes. No lane reads another vector's data, and
 * padding adds exact zeros. So a vector's bits do not depend on the rest of the batch.
 *
 * A quick rule proposes a pivot, and the closed form on its piece is then checked. A vector is left
 * to the full solver if it fails the check, or has a number outside the range ORDINARY.
 */
#pragma once

#include "ramps.h"

/* The longest vector of a pack, and the longest that has a lane to itself. */
#define SHORT_LENGTH 1024
#define LANE_LENGTH 64
/* Sums, products and quotients of a few numbers within this factor of 1 stay in range. */
#define ORDINARY (DISFOM_BITS == 32 ? 0x1p40f : (real)0x1p300)
/* After the first of these counts every second step bisects. After the second, the vector is left
 * to the full solver. Normal data need about five steps. */
#define FREE_LANE_STEPS 8
#define MOST_LANE_STEPS 40

typedef struct {
    instance p;
    size_t filled;  /* Up to this entry, every lane holds a coordinate. */
    bool across;    /* It is one vector, across the lanes. */
    bool all_pairs; /* N is read at every breakpoint, in place of Newton's method. */
    vec lengths;
} pack;

INLINE vec pack_total(const pack *pk, vec a) { return pk->across ? vset(vtotal(a)) : a; }
INLINE vec pack_least(const pack *pk, vec a) { return pk->across ? vset(vleast(a)) : a; }
INLINE vec pack_greatest(const pack *pk, vec a) { return pk->across ? vset(vgreatest(a)) : a; }

INLINE vec pack_sum(const pack *pk, vector_sum s)
{
    return pack_total(pk, vadd(s.sum, vadd(s.block, s.error)));
}

/* A loop header for the entries of a pack, with `i` their index. */
#define EACH_ENTRY_OF(pk) for (size_t i = 0, end = (pk)->p.length; i < end; i += LANES)

/* Runs `body` for each entry, and `after_block` as in sums.h. Up to `filled`, every lane holds a
 * coordinate. There `count` is the constant LANES and `is_filled` the constant true. */
#define FOR_EACH_ENTRY(pk, filled, body, after_block)                                              \
    do {                                                                                           \
        const size_t end = (pk)->p.length, fast_end = (filled);                                    \
        for (size_t i = 0; i < end;) {                                                             \
            const size_t block_end = lesser_size(i + BLOCK, end);                                  \
            for (const size_t stop = lesser_size(block_end, fast_end); i < stop; i += LANES) {     \
                const size_t count = LANES;                                                        \
                const bool is_filled = true;                                                       \
                (void)count, (void)is_filled, body;                                                \
            }                                                                                      \
            for (; i < block_end; i += LANES) {                                                    \
                const size_t count = lesser_size(end - i, LANES);                                  \
                const bool is_filled = false;                                                      \
                (void)count, (void)is_filled, body;                                                \
            }                                                                                      \
            after_block;                                                                           \
        }                                                                                          \
    } while (0)

INLINE void add_blocked(vector_sum *s, vec term, size_t i)
{
    add_term(s, term);
    if ((i + LANES) % BLOCK == 0)
        end_block(s);
}

/* The lanes of entry i that hold a coordinate. */
INLINE mask is_inside(const pack *pk, size_t i)
{
    const vec position =
        pk->across ? vadd(vindices(), vset((real)(int)i)) : vset((real)(int)(i / LANES));
    return vless(position, pk->lengths);
}

INLINE operands load_pack(const pack *pk, size_t i, size_t count, shape_kind shape)
{
    const instance *p = &pk->p;
    operands o = {.v = load_stream(p->v, i, count), .direction = vset(p->direction)};
    if (shape & HAS_CENTER)
        o.center = load_stream(p->center, i, count);
    if (shape & HAS_WEIGHTS)
        o.weights = load_stream(p->weights, i, count);
    if (shape & HAS_METRIC)
        o.metric = load_metric(p->metric, i, count);
    if (shape & HAS_BOX)
        o.lower = load_stream(p->lower, i, count), o.upper = load_stream(p->upper, i, count);
    return o;
}

INLINE mask is_ordinary(vec a)
{
    return mand(vat_most(vset(1 / ORDINARY), a), vat_most(a, vset(ORDINARY)));
}

INLINE mask is_ordinary_or_zero(vec a) { return mor(is_ordinary(a), vequal(a, vset(0))); }

/* What the pass that makes a pack's ramps learns of them. */
typedef struct {
    columns ramps;
    vec base;         /* For one-way moves, the sum of their starts. */
    vec whole;        /* N(0) less the base. One-way moves have none. */
    vec largest;      /* The largest top. */
    vec steepness;    /* The slope of the ramp that has it. */
    vec tops, slopes; /* The sums of slope * top, and of the slopes. */
    mask ordinary;
} pack_ramps;

typedef struct {
    vector_sum base, whole;
    vec largest, steepness, tops, slopes;
    mask flaws;
} ramp_totals;

INLINE void make_ramp(const pack *pk, size_t i, size_t count, bool is_filled, columns to,
                      ramp_totals *t, shape_kind shape)
{
    ramps r = ramps_of(load_pack(pk, i, count, shape), shape);
    vec start = shape & ONE_WAY ? r.from : r.base, top = r.top;
    if (!is_filled) {
        const mask inside = is_inside(pk, i);
        r.top = vselect(inside, top, vset(-INFINITY)), top = vkeep(inside, top);
        r.height = vkeep(inside, r.height), r.slope = vkeep(inside, r.slope);
        start = vkeep(inside, start);
    }
    t->flaws = mor(t->flaws, vnot_at_most(top, vset(ORDINARY)));
    if (shape & ONE_WAY && shape & HAS_METRIC) /* Bad data show in r.base, which no sum takes. */
        t->flaws = mor(t->flaws, vnot_at_most(r.base, vset(0)));
    vstore(to.tops + i, r.top);
    if (shape & HAS_BOX)
        vstore(to.heights + i, r.height);
    if (shape & HAS_SLOPES) {
        vstore(to.slopes + i, r.slope);
        t->slopes = vadd(t->slopes, r.slope);
        t->steepness = vselect(vless(t->largest, r.top), r.slope, t->steepness);
    }
    t->largest = vmax(r.top, t->largest);
    if (shape & (HAS_BOX | ONE_WAY))
        t->tops = vadd(t->tops, shape & HAS_SLOPES ? vmul(r.slope, top) : top);
    if (has_base(shape))
        add_term(&t->base, start);
    if (!(shape & ONE_WAY))
        add_term(&t->whole, shape & HAS_SLOPES ? vmul(r.slope, r.height) : r.height);
}

INLINE pack_ramps make_ramps(const pack *pk, columns to, shape_kind shape)
{
    ramp_totals t = {empty_sum(), empty_sum(), vset(-INFINITY), vset(1),
                     vset(0),     vset(0),     mfirst(0)};
    FOR_EACH_ENTRY(pk, pk->filled, make_ramp(pk, i, count, is_filled, to, &t, shape),
                   (end_block(&t.base), end_block(&t.whole)));
    pack_ramps made = {.ramps = columns_for(to, shape),
                       .base = has_base(shape) ? pack_sum(pk, t.base) : vset(0),
                       .whole = shape & ONE_WAY ? vset(INFINITY) : pack_sum(pk, t.whole),
                       .largest = pack_greatest(pk, t.largest),
                       .slopes = shape & HAS_SLOPES ? pack_total(pk, t.slopes) : pk->lengths};
    made.tops = shape & (HAS_BOX | ONE_WAY) ? pack_total(pk, t.tops) : made.whole;
    made.steepness = shape & HAS_SLOPES
                         ? pack_greatest(pk, vkeep(vequal(t.largest, made.largest), t.steepness))
                         : t.steepness;
    made.ordinary =
        mbut_not(mand(vat_most(made.base, vset(ORDINARY)), vat_most(vset(-ORDINARY), made.largest)),
                 t.flaws);
    if (pk->across && mcount(t.flaws))
        made.ordinary = mfirst(0);
    return made;
}

/* N(t) = target + rate * t, with N less its base. It counts as met to within `noise`, plus the
 * rounding of the last term. */
typedef struct {
    vec target, rate, noise;
} pack_equation;

typedef struct {
    vec pivot, delta, t; /* As in `threshold`. */
    vec steps;
    mask at_floor, solved;
} pack_threshold;

INLINE vec noise_of(pack_equation d, vec t)
{
    return vadd(d.noise, vmul(vset(SUM_NOISE), vmul(d.rate, t)));
}

/* Returns the breakpoint at which the ramp reaches its height, rounded down so that the computed
 * move there is the whole height. */
INLINE vec end_of_ramp(ramps r)
{
    const vec end = vsub(r.top, r.height);
    const mask falls_short = vless(vsub(r.top, end), r.height);
    return vsub(end, vkeep(falls_short, vmul(vabs(end), vset(REAL_EPSILON))));
}

/* One ramp's part of N(t), and of its slope just below t. */
typedef struct {
    vec value, slope, above;
    mask linear;
} ramp_reading;

INLINE ramp_reading read_ramp(ramps r, vec t, shape_kind shape)
{
    ramp_reading at = {.above = vsub(r.top, t)};
    at.value = vmax(at.above, vset(0)), at.linear = vat_most(vset(0), at.above);
    if (shape & HAS_BOX) {
        at.value = vmin(at.value, r.height);
        at.linear = mand(at.linear, vless(at.above, r.height));
    }
    if (shape & HAS_SLOPES)
        at.value = vmul(at.value, r.slope);
    at.slope = vkeep(at.linear, shape & HAS_SLOPES ? r.slope : vset(1));
    return at;
}

/* Returns t if it is below `pivot` and meets the target, and otherwise `pivot`. */
INLINE vec lower_if_met(vec pivot, vec t, vec value, pack_equation d)
{
    const mask met = vat_most(value, vadd(d.target, vmul(d.rate, t)));
    return vselect(mand(met, vless(vset(-INFINITY), t)), vmin(t, pivot), pivot);
}

/* The least breakpoint at which the target is met. It has no branch that depends on the data. */
INLINE vec pivot_by_all_pairs(const pack *pk, columns c, pack_equation d, vec pivot,
                              shape_kind shape)
{
    for (size_t k = 0; k < pk->p.length; k += LANES) {
        const ramps own = load_ramps(c, k, shape);
        const vec low = shape & HAS_BOX ? end_of_ramp(own) : own.top;
        vec at_top = vset(0), at_low = vset(0);
        EACH_ENTRY_OF (pk) {
            const ramps r = load_ramps(c, i, shape);
            at_top = vadd(at_top, read_ramp(r, own.top, shape).value);
            at_low = vadd(at_low, read_ramp(r, low, shape).value);
        }
        pivot = lower_if_met(pivot, own.top, at_top, d);
        if (shape & HAS_BOX)
            pivot = lower_if_met(pivot, low, at_low, d);
    }
    return pivot;
}

/* The greater of the roots if all ramps were linear, and if only the largest were. */
INLINE vec first_point(const pack_ramps *made, pack_equation d, vec lo, vec hi)
{
    const vec by_all = vdiv(vsub(made->tops, d.target), vadd(made->slopes, d.rate));
    const vec by_largest =
        vdiv(vsub(vmul(made->steepness, made->largest), d.target), vadd(made->steepness, d.rate));
    return vmin(vmax(by_all, vmax(by_largest, lo)), hi);
}

/* Without heights N is convex, so Newton's steps rise to the root from the first point. They end
 * when one passes no top, and the next top is then the pivot. This is Michelot's method. */
INLINE vec pivot_from_below(const pack *pk, columns c, pack_equation d, vec t, mask open,
                            vec *steps, shape_kind shape)
{
    for (int step = 1;; step++) {
        vec value = vset(0), slope = vset(0), pivot = vset(INFINITY);
        _Pragma("GCC unroll 2") EACH_ENTRY_OF (pk)
        {
            const ramps r = load_ramps(c, i, shape);
            const ramp_reading at = read_ramp(r, t, shape);
            value = vadd(value, at.value), slope = vadd(slope, at.slope);
            pivot = vmin(vselect(at.linear, r.top, vset(INFINITY)), pivot);
        }
        const vec excess = vsub(pack_total(pk, value), vadd(d.target, vmul(d.rate, t)));
        const vec next = vadd(t, vdiv(excess, vadd(pack_total(pk, slope), d.rate)));
        pivot = pack_least(pk, pivot);
        *steps = vadd(*steps, vkeep(open, vset(1)));
        open = mand(open, vless(pivot, next));
        if (!mcount(open) || step == MOST_LANE_STEPS)
            return pivot;
        t = vselect(open, next, t);
    }
}

/* Returns a point within rounding of the root, by Newton's method inside a bracket. With heights N
 * is not convex, so a step that would leave the bracket bisects it instead. */
INLINE vec root_in_bracket(const pack *pk, const pack_ramps *made, pack_equation d, vec lo, vec hi,
                           mask open, vec *steps, shape_kind shape)
{
    vec t = first_point(made, d, lo, hi);
    for (int step = 0; step < MOST_LANE_STEPS && mcount(open); step++) {
        vec value = vset(0), slope = vset(0);
        EACH_ENTRY_OF (pk) {
            const ramp_reading at = read_ramp(load_ramps(made->ramps, i, shape), t, shape);
            value = vadd(value, at.value), slope = vadd(slope, at.slope);
        }
        const vec excess = vsub(pack_total(pk, value), vadd(d.target, vmul(d.rate, t)));
        const vec stiffness = vadd(pack_total(pk, slope), d.rate);
        /* These sums are not compensated, so they get the noise of SHORT_LENGTH plain terms. */
        const vec noise =
            vadd(vmul(vset(8), noise_of(d, t)), vmul(vmul(stiffness, vabs(t)), vset(REAL_EPSILON)));
        *steps = vadd(*steps, vkeep(open, vset(1)));
        open = mand(open, vless(noise, vabs(excess)));
        const vec next = vadd(t, vdiv(excess, stiffness));
        const mask below = vless(vset(0), excess);
        lo = vselect(below, t, lo), hi = vselect(below, hi, t);
        /* Until a point is below the root, the bracket grows fourfold from the largest top. */
        const vec middle = vmul(vset(0.5f), vadd(lo, hi));
        const vec further = vsub(hi, vmul(vset(3), vsub(made->largest, hi)));
        const vec safe = vselect(vless(vset(-INFINITY), lo), middle, further);
        const bool overdue = step >= FREE_LANE_STEPS && step % 2;
        const mask trusted = overdue ? mfirst(0) : mand(vless(lo, next), vat_most(next, hi));
        t = vselect(open, vselect(trusted, next, safe), t);
    }
    return t;
}

INLINE vec least_breakpoint_from(const pack *pk, columns c, vec t, vec pivot, shape_kind shape)
{
    EACH_ENTRY_OF (pk) {
        const ramps r = load_ramps(c, i, shape);
        const vec point = vselect(vat_most(t, end_of_ramp(r)), end_of_ramp(r), r.top);
        pivot = vmin(pivot, vselect(vat_most(t, point), point, vset(INFINITY)));
    }
    return pack_least(pk, pivot);
}

/* N and its slope at the pivot, the next top below that, and how far the next full height is. */
typedef struct {
    vector_sum value, slope;
    vec next_top, to_full;
} piece;

INLINE void add_to_piece(piece *s, ramps r, vec pivot, shape_kind shape)
{
    const ramp_reading at = read_ramp(r, pivot, shape);
    add_term(&s->value, at.value), add_term(&s->slope, at.slope);
    const mask started = shape & HAS_BOX ? vat_most(vset(0), at.above) : at.linear;
    s->next_top = vmax(vselect(started, vset(-INFINITY), r.top), s->next_top);
    if (shape & HAS_BOX)
        s->to_full = vmin(vselect(at.linear, vsub(r.height, at.above), vset(INFINITY)), s->to_full);
}

/* The root on the piece below the pivot, and whether it is on that piece. */
INLINE pack_threshold close_on_piece(const pack *pk, columns c, pack_equation d, vec pivot,
                                     vec floor, shape_kind shape)
{
    piece s = {empty_sum(), empty_sum(), floor, vset(INFINITY)};
    FOR_EACH_ENTRY(pk, SIZE_MAX, add_to_piece(&s, load_ramps(c, i, shape), pivot, shape),
                   (end_block(&s.value), shape & HAS_SLOPES ? end_block(&s.slope) : (void)0));
    const vec value = pack_sum(pk, s.value), slope = pack_sum(pk, s.slope);
    const vec stiffness = vadd(slope, d.rate), noise = noise_of(d, pivot);
    const vec remainder = vsub(vadd(d.target, vmul(d.rate, pivot)), value);
    const vec next_top = pack_greatest(pk, s.next_top);
    vec length = vsub(pivot, next_top);
    if (shape & HAS_BOX) /* It is rounded up, so that a ramp that ends the piece is full there. */
        length = vmin(vmul(pack_least(pk, s.to_full), vset(1 + 2 * REAL_EPSILON)), length);

    vec delta = vkeep(vless(vset(0), stiffness), vdiv(remainder, stiffness));
    delta = vmin(vmax(delta, vset(0)), length);
    if (shape & HAS_BOX) {
        /* Move delta to an end of the piece if it is within rounding of it, so that no coordinate
         * stops just short of the end of its ramp. */
        const mask fills = vat_most(vabs(vsub(remainder, vmul(stiffness, length))), noise);
        delta = vselect(fills, length, vkeep(vless(noise, remainder), delta));
    }
    const vec miss = vabs(vsub(remainder, vmul(stiffness, delta)));
    const vec by_rate = vdiv(vsub(vadd(value, vmul(slope, delta)), d.target), d.rate);
    return (pack_threshold){
        .pivot = pivot,
        .delta = delta,
        .t = vselect(vless(slope, d.rate), by_rate, vmax(vsub(pivot, delta), next_top)),
        .solved = vat_most(miss, noise)};
}

/* The least t at which N(t) is at most the target. One-way moves have no floor, and others 0. */
INLINE pack_threshold find_pack_threshold(const pack *pk, const pack_ramps *made, pack_equation d,
                                          mask wanted, shape_kind shape)
{
    const vec floor = vset(shape & ONE_WAY ? -INFINITY : 0);
    const mask at_floor = vat_most(made->whole, d.target), ordinary = mand(wanted, made->ordinary);
    /* With a rate, the base alone may put the root above every top. */
    const vec by_base = vselect(vless(d.target, vset(0)), vdiv(vabs(d.target), d.rate), floor);
    const vec ceiling = has_base(shape) ? vmax(by_base, made->largest) : made->largest;
    vec pivot, steps = vset(0);
    const mask open = mbut_not(ordinary, at_floor);
    if (pk->all_pairs) {
        pivot = vmax(pivot_by_all_pairs(pk, made->ramps, d, ceiling, shape), floor);
    } else if (shape & HAS_BOX) {
        const vec t = root_in_bracket(pk, made, d, floor, ceiling, open, &steps, shape);
        pivot = least_breakpoint_from(pk, made->ramps, t, ceiling, shape);
    } else {
        const vec t = first_point(made, d, floor, ceiling);
        pivot = pivot_from_below(pk, made->ramps, d, t, open, &steps, shape);
    }
    pack_threshold root = close_on_piece(pk, made->ramps, d, pivot, floor, shape);
    root.steps = steps, root.at_floor = at_floor;
    root.solved = mand(ordinary, mor(root.solved, at_floor));
    root.t = vselect(at_floor, floor, root.t);
    root.pivot = vselect(at_floor, floor, root.pivot);
    root.delta = vselect(at_floor, vset(0), root.delta);
    return root;
}
