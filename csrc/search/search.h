/* Finds the root in a pool: Newton's method, with each step carried on to the next breakpoint.
 *
 * Once a step lands on the right linear piece, the next two close the bracket around that piece,
 * and the root has a closed form. There is no tolerance. Probes are breakpoints or short numbers,
 * so data that are small integers meet no rounding before the last division.
 *
 * On a simplex, Newton's method is Michelot's (1986). Cominetti, Mascarenhas and Silva (2014)
 * extend it to a box. The safeguard is a random breakpoint, as in Duchi and others (2008).
 */
#pragma once

#include "pool.h"

/* Newton's method runs alone until it has visited the pool this many times over. On ordinary data
 * it needs about three. The constant allows for the last rounds, which shrink a pool very little.
 */
#define NEWTON_VISITS 5
#define NEWTON_EXTRA_WORK 64
/* Tightening pays from this many entries. It ends once it can cut the pool by TIGHTEN_GAIN. */
#define TIGHTEN_FROM_COUNT (16 * LANES)
#define TIGHTEN_GAIN 8
#define TIGHTEN_STEPS 5
#define OVERSHOOT 1.5
#define PROBE_BITS 13
/* Entries tried when picking a breakpoint at random. */
#define RANDOM_TRIES 8

/* The seed is fixed, so that the same input gives the same bits. */
INLINE size_t random_below(uint64_t *state, size_t limit)
{
    *state = *state * 6364136223846793005u + 1442695040888963407u;
    return limit >> 32 ? (size_t)((*state >> 16) % limit) : (size_t)((*state >> 32) * limit >> 32);
}

/* Halves the range of exponents while there is one, and then that of the digits. So any interval is
 * empty after as many halvings as a float has bits. */
static wide middle_float(wide lo, wide hi)
{
    if (lo < 0 && 0 < hi)
        return 0;
    const wide near = greater(lesser(fabs(lo), fabs(hi)), REAL_TRUE_MIN);
    const wide far = greater(fabs(lo), fabs(hi));
    return far > 4 * near ? copysign(sqrt(near) * sqrt(far), lo + hi) : lo / 2 + hi / 2;
}

static wide random_breakpoint(const pool *q, uint64_t *state, wide otherwise)
{
    for (int attempt = 0; attempt < RANDOM_TRIES; attempt++) {
        size_t i = random_below(state, q->count);
        real point = q->ramps.tops[i];
        if (q->ramps.heights && point >= q->hi)
            point -= q->ramps.heights[i];
        if (q->lo < point && point < q->hi)
            return point;
    }
    return otherwise;
}

/* How far to the right of t the line through an evaluation meets the target. */
INLINE wide newton_step(equation d, evaluation r, wide t)
{
    if (d.rate > 1) /* rate * t may overflow */
        return ((r.value - d.target) / d.rate - (t - d.origin)) / (r.slope / d.rate + 1);
    return (r.value - right_side(d, t)) / (r.slope + d.rate);
}

/* The closed form, given that N is linear from lo to hi, with the evaluation r at hi. Where N is
 * flat and every point is a root, it returns the leftmost. */
static threshold root_on_piece(equation d, evaluation r, real lo, real hi)
{
    threshold root = {.pivot = hi, .t = lo, .value = r.value, .slope = r.slope, .lo = lo, .hi = hi};
    if (r.slope > 0) {
        wide delta = clamp(-newton_step(d, r, hi), 0, (real)(hi - lo));
        root.delta = (real)delta;
        root.under = r.slope * delta;
        root.over = r.slope * ((wide)hi - lo - delta);
        root.value += root.under;
        root.t = greater(hi - delta, lo);
    } else if (hi == REAL_MAX) {
        root.hi = INFINITY;
    }
    /* hi - delta cancels when the root is far below hi. The right side's own line does not. */
    if (d.rate > r.slope)
        root.t = clamp(d.origin + (root.value - d.target) / d.rate, lo, root.hi);
    return root;
}

/* Rounds to PROBE_BITS bits (Veltkamp's split), so that sums of small integers stay exact. */
INLINE real coarse(wide t)
{
    const wide spread = t * (2 / WIDE_EPSILON / (1 << PROBE_BITS) + 1);
    return (real)(spread - (spread - t));
}

/* An evaluation costs a third as much as narrowing, so a long pool is first bracketed by
 * evaluations alone. Each step overshoots on purpose, to land on the root's other side. Returns a
 * new guess. */
static wide tighten(pool *q, equation d, wide guess)
{
    wide probe = guess, linear_at_lo = INFINITY, linear_at_hi = -INFINITY;
    for (int step = 0; step < TIGHTEN_STEPS && q->count >= TIGHTEN_FROM_COUNT; step++) {
        const real t = coarse(probe);
        if (!(q->lo < t && t < q->hi))
            break;
        const evaluation r = evaluate(q, t);
        if (r.value <= right_side(d, t)) {
            lower_hi(q, t);
            linear_at_hi = (wide)r.linear;
        } else {
            q->lo = t;
            linear_at_lo = (wide)r.linear;
        }
        const wide move = newton_step(d, r, t);
        guess = t + move;
        if (fabs(linear_at_lo - linear_at_hi) <= (wide)q->count / TIGHTEN_GAIN)
            break;
        probe = t + OVERSHOOT * move + copysign(t, move) * 2 / (1 << PROBE_BITS);
    }
    return guess;
}

/* Probes until no breakpoint is left inside the bracket. Returns the number of probes. */
static int64_t close_bracket(pool *q, columns space, equation d, wide guess)
{
    wide budget = NEWTON_VISITS * (wide)q->count + NEWTON_EXTRA_WORK;
    wide least = q->lo, most = q->hi; /* no breakpoint inside the bracket lies outside these */
    uint64_t state = 0;
    bool rightward = true;
    /* Each round removes a breakpoint at least. */
    const int64_t most_rounds = 2 * (int64_t)q->count + 1;
    for (int64_t round = 0;; round++) {
        narrow(q, space);
        if (q->count == 0 || round == most_rounds)
            return round;
        neighbours near = neighbours_of(q, (real)clamp(guess, q->lo, q->hi));
        const bool any_above = isfinite(near.above), any_below = isfinite(near.below);
        if (!any_above && !any_below)
            return round;
        real probe = (rightward ? any_above : !any_below) ? near.above : near.below;
        evaluation r = evaluate(q, probe);
        /* A sum that overflows may be a NaN, and exceeds the target. */
        rightward = !(r.value <= right_side(d, probe));
        if (rightward) {
            q->lo = probe;
            least = any_above ? near.above : probe;
        } else {
            lower_hi(q, probe);
            most = any_below ? near.below : probe;
            r.slope += r.slope == 0;
        }

        /* Over budget, Newton's steps take turns with a random breakpoint, which is expected to
         * halve the pool, and with the middle float, which bounds the number of rounds. */
        guess = probe + newton_step(d, r, probe);
        budget -= (wide)q->count;
        if (!(q->lo <= guess && guess <= q->hi) || (budget < 0 && round % 3 != 0)) {
            guess = middle_float(least, most);
            if (round % 3 != 2)
                guess = random_breakpoint(q, &state, guess);
        }
    }
}

/* The root, which the caller has shown to lie in the pool's bracket. The pool's own columns are
 * left as they are unless they are the working space. */
static threshold search(pool q, columns space, equation d, wide guess)
{
    guess = tighten(&q, d, guess);
    int64_t rounds = close_bracket(&q, space, d, guess);
    if (q.count == 0) {
        threshold root = root_on_piece(d, (evaluation){q.settled.sum, q.slope, 0}, q.lo, q.hi);
        root.rounds = rounds;
        return root;
    }

    /* What is left reaches full height within rounding of an end of the bracket, as when v is 1e20
     * and the box has width 1. Measured from hi, those breakpoints can be told apart. */
    const real least = q.lo, origin = q.hi, width = origin - least;
    for (size_t i = 0; i < q.count; i += LANES)
        vstore(space.tops + i, vsub(vload(space.tops + i), vset(origin)));
    q.lo = -width;
    q.hi = 0;
    equation shifted = {d.target, d.rate, d.origin - origin};
    rounds += close_bracket(&q, space, shifted, 0);
    evaluation r = {evaluate(&q, q.hi).value, evaluate(&q, q.lo / 2 + q.hi / 2).slope, 0};
    threshold root = root_on_piece(shifted, r, q.lo, q.hi);
    root.delta = (real)lesser(root.delta - root.pivot, width);
    root.to_hi = -root.pivot, root.pivot = origin;
    root.t = greater(root.t + origin, least);
    if (d.rate > r.slope) /* that sum may cancel, as in root_on_piece */
        root.t = clamp(d.origin + (root.value - d.target) / d.rate, least, origin);
    root.lo += origin;
    root.hi += origin;
    root.rounds = rounds;
    return root;
}
