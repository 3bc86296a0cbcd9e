/* Screening for a weighted penalty on a long simplex, so that the outer steps read few coordinates.
 *
 * Samples suggest a range for each of the two multipliers. A coordinate that stays at a bound or at
 * its center over both ranges is settled, and the others make a short problem. If its multipliers
 * lie in the ranges, they are those of the whole. A wrong guess costs time, never accuracy.
 */
#pragma once

#include "paths.h"

/* Below this length, the samples cost more than they save. The fuzzer sets a shorter one. */
#ifndef SCREEN_FROM_LENGTH
#define SCREEN_FROM_LENGTH 20000
#endif
/* The sample is drawn in this many parts. The spread of their answers is the doubt in the mean. */
#define REPLICATES 4
/* After a miss, the ranges grow by this factor for one more try. */
#define WIDENING 4
/* A root finder that stops within this share of its bracket's end may have been held there. */
#define RANGE_MARGIN 0.01

typedef struct {
    wide lo, hi;
} range;

/* Of tau, and of the threshold of the legs. */
typedef struct {
    range tau, t;
} multiplier_ranges;

/* Copies of some coordinates. One whose numbers are all scaled by s counts as s^2 of them. */
typedef struct {
    real *v, *center, *weights, *lower, *upper, *scales;
    size_t count;
} working_set;

/* A working set holds up to a third of the vector. The arrays of the legs are then half empty. */
static working_set empty_working_set(const nested_problem *n)
{
    const size_t first = padded(n->p->length), second = first + padded(n->p->length / 2);
    const paths *s = &n->paths;
    return (working_set){s->tops + first,
                         s->tops + second,
                         s->heights + first,
                         s->heights + second,
                         s->weights + first,
                         s->weights + second,
                         0};
}

/* It stores whole vectors, as a pool does. */
INLINE void append(working_set *s, operands o, mask keep, vec scale)
{
    if (!mcount(keep))
        return;
    vstore(s->v + s->count, vcompress(keep, vmul(o.v, scale)));
    vstore(s->center + s->count, vcompress(keep, vmul(o.center, scale)));
    vstore(s->weights + s->count, vcompress(keep, vmul(o.weights, scale)));
    vstore(s->lower + s->count, vcompress(keep, vmul(o.lower, scale)));
    vstore(s->upper + s->count, vcompress(keep, vmul(o.upper, scale)));
    vstore(s->scales + s->count, scale);
    s->count += mcount(keep);
}

static bool solve_working_set(nested_problem *n, const working_set *s, equation d, range tau)
{
    const instance *whole = n->p;
    instance part = *whole;
    part.length = s->count, part.v = array_stream(s->v), part.center = array_stream(s->center);
    part.lower = array_stream(s->lower), part.upper = array_stream(s->upper);
    part.weights = array_stream(s->weights), part.ball_weights = array_stream(s->scales);
    n->p = &part, n->legs.length = 2 * s->count;
    const bool solved = s->count > 0 && n->settled_room <= n->room &&
                        find_tau(n, d, tau.lo, tau.hi) == DISFOM_OK && !n->paths.found.at_floor;
    n->p = whole;
    return solved;
}

/* The threshold that the answer is written with. */
INLINE wide threshold_of(const paths *s) { return (wide)s->found.root.pivot - s->found.root.delta; }

/* A few coordinates may hold much of the total, and no sample can stand for them. They are heavy if
 * their center, or their value at a rough answer, is this far above their lower bound. */
typedef struct {
    real tau, t, cutoff;
} heaviness;

INLINE mask is_heavy(operands o, heaviness h)
{
    const vec bought = vsub(vsub(o.v, vset(h.t)), vmul(vset(h.tau), o.weights));
    return vless(vset(h.cutoff), vsub(vmin(vmax(bought, o.center), o.upper), o.lower));
}

/* Solves the problem of the heavy coordinates, which are in s, and a sample of the others. */
static bool solve_sample(nested_problem *n, working_set s, heaviness h, equation d, size_t runs,
                         uint64_t *state)
{
    const instance p = *n->p;
    const vec scale = vset((real)sqrt((wide)p.length / (wide)(runs * RUN)));
    for (size_t run = 0; run < runs; run++) {
        const size_t start = start_of_run(run, runs, p.length, state);
        for (size_t i = start; i < start + RUN; i += LANES) {
            const operands o = load(&p, i, LANES, WEIGHTED_BOXED);
            append(&s, o, mbut_not(mfirst(LANES), is_heavy(o, h)), scale);
        }
    }
    /* The sample's center is made to lack as much of the total as the whole center does. */
    n->settled_room = n->center_room;
    for (size_t i = 0; i < s.count; i++)
        n->settled_room -= s.scales[i] * (clamp(s.center[i], s.lower[i], s.upper[i]) - s.lower[i]);
    n->paths.weighted = true, n->legs.shape = WEIGHTED_DIRECTED;
    return solve_working_set(n, &s, d, (range){0, INFINITY});
}

/* Their mean, give or take their spread. Where they agree, half the digits are left in doubt. */
static range range_of(const wide values[REPLICATES], wide scale)
{
    wide mean = 0, least = INFINITY, most = -INFINITY;
    for (size_t k = 0; k < REPLICATES; k++) {
        mean += values[k] / REPLICATES;
        least = lesser(values[k], least), most = greater(values[k], most);
    }
    const wide doubt = most - least + sqrt(REAL_EPSILON) * scale;
    return (range){mean - doubt, mean + doubt};
}

static bool guess_ranges(nested_problem n, equation d, multiplier_ranges *r)
{
    const instance p = *n.p;
    const size_t runs = runs_to_draw(p.length) / REPLICATES, sample = REPLICATES * runs * RUN;
    uint64_t state = 0;
    working_set heavy = empty_working_set(&n);
    if (!solve_sample(&n, heavy, (heaviness){.cutoff = INFINITY}, d, runs, &state))
        return false;

    /* At the true answer, this cutoff lets the center and x each have one sample's worth. */
    const heaviness h = {n.paths.tau, (real)threshold_of(&n.paths), (real)(n.room / (wide)sample)};
    for (size_t i = 0; i + LANES <= p.length; i += LANES) {
        const operands o = load(&p, i, LANES, WEIGHTED_BOXED);
        append(&heavy, o, is_heavy(o, h), vset(1));
        if (heavy.count > 2 * sample)
            return false;
    }
    wide taus[REPLICATES], ts[REPLICATES];
    for (size_t k = 0; k < REPLICATES; k++) {
        if (!solve_sample(&n, heavy, h, d, runs, &state))
            return false;
        taus[k] = n.paths.tau, ts[k] = threshold_of(&n.paths);
    }
    const wide weight = n.rate / (wide)p.length, size = fabs(ts[0]) + taus[0] * weight;
    *r = (multiplier_ranges){range_of(taus, size / weight), range_of(ts, size)};
    return r->tau.hi <= SAFE_SUM && LOWEST <= r->t.lo && r->t.hi <= SAFE_SUM;
}

typedef struct {
    paths least, most; /* at the ends of tau's range */
    vec lo, hi;
    vector_sum room, distance;
    working_set kept;
} screen;

/* A rising tau lifts the top of a first leg, and lowers that of a second. */
INLINE void screen_vector(screen *s, const instance *p, size_t i, size_t count)
{
    const path a = path_at(p, &s->least, i, count), b = path_at(p, &s->most, i, count);
    const mask first_full =
        mor(vat_most(vsub(a.joint, a.from), vsub(a.first_top, s->hi)), vequal(a.joint, a.from));
    const mask second_empty = mor(vat_most(a.second_top, s->lo), vequal(a.joint, a.to));
    const mask at_joint = mand(first_full, second_empty);
    const mask at_end = vat_most(vsub(a.to, a.joint), vsub(b.second_top, s->hi));
    const mask settled = mor(mor(vat_most(b.first_top, s->lo), at_joint), at_end);
    const vec x = vselect(at_end, a.to, vselect(at_joint, a.joint, a.from));
    add_term(&s->room, vsub(x, a.from));
    add_term(&s->distance, vkeep(settled, vmul(a.o.weights, vdistance(x, a.o.center))));
    append(&s->kept, a.o, mbut_not(mfirst(count), settled), vset(1));
}

/* Where too few coordinates settle, the range of tau still saves outer steps. */
static bool solve_within(nested_problem *n, equation d, multiplier_ranges r)
{
    const instance p = *n->p;
    const range tau = {(real)greater(r.tau.lo, 0), (real)r.tau.hi};
    screen s = {{.simplex = true, .tau = (real)tau.lo},
                {.simplex = true, .tau = (real)tau.hi},
                vset((real)r.t.lo),
                vset((real)r.t.hi),
                empty_sum(),
                empty_sum(),
                empty_working_set(n)};
    const size_t most = p.length / 3;
    for (size_t begin = 0; begin < p.length && s.kept.count <= most; begin += BLOCK) {
        FOR_EACH_VECTOR(begin, lesser_size(begin + BLOCK, p.length),
                        screen_vector(&s, &p, i, count),
                        (end_block(&s.room), end_block(&s.distance)));
    }
    bool solved;
    if (s.kept.count > most) {
        solved = find_tau(n, d, tau.lo, tau.hi) == DISFOM_OK;
    } else {
        n->settled_room = sum_value(&s.room), n->settled_distance = sum_value(&s.distance);
        solved = solve_working_set(n, &s.kept, d, tau);
        const wide t = threshold_of(&n->paths),
                   rounding = 4 * REAL_EPSILON * (fabs(t) + fabs(n->paths.found.root.pivot));
        solved = solved && r.t.lo + rounding < t && t < r.t.hi - rounding;
    }
    const wide margin = RANGE_MARGIN * (tau.hi - tau.lo), found = n->paths.tau;
    return solved && (tau.lo == 0 || tau.lo + margin < found) && found < tau.hi - margin;
}

INLINE range widened(range r)
{
    const wide more = (WIDENING - 1) * (r.hi - r.lo) / 2;
    return (range){r.lo - more, r.hi + more};
}

/* Leaves n->paths at the answer, or returns false with n as it was. */
static bool solve_screened(nested_problem *n, equation d)
{
    multiplier_ranges r;
    if (n->p->length < SCREEN_FROM_LENGTH || n->paths.metric || !guess_ranges(*n, d, &r))
        return false;
    for (int attempt = 0; attempt < 2; attempt++) {
        nested_problem trial = *n;
        if (solve_within(&trial, d, r)) {
            n->paths = trial.paths, n->rounds = trial.rounds;
            return true;
        }
        r = (multiplier_ranges){widened(r.tau), widened(r.t)};
    }
    return false;
}
