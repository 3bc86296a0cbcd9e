/* The three l1 penalties on a simplex, without weights: a portfolio and its turnover.
 *
 * With the multipliers tau and y, the moves up from the center depend only on a = tau - y, and the
 * moves down only on b = tau + y. The total fixes their difference, so one number is left: the
 * amount m that is traded beyond that difference. Each m gives two separate thresholds, and
 *
 *     a(m) + b(m) = 2 tau,        |x - center|_1 = least + 2 m.
 *
 * A radius gives m at once. Otherwise this is an equation in m, piecewise linear and falling.
 */
#pragma once

#include "simplex.h"

#define FREE_TRADE_STEPS 10
#define MOST_NUDGES 3
#define MOST_TRADE_STEPS (FREE_TRADE_STEPS + 5 * LIMIT(MANT_DIG))

typedef struct {
    instance p;
    wide total;
    wide up, down,
        kept;         /* at m = 0; `kept` is what stays between the lower bounds and the center */
    wide least, most; /* the least distance to the center, and the largest m */
    int64_t rounds;
    bool suspect;
} market;

/* One side at some m. */
typedef struct {
    threshold root;
    shape_kind shape;
    wide t;          /* a or b, and -infinity if the side cannot trade more */
    wide more, less; /* how far m can rise and fall while t is linear in it */
} side;

INLINE wide noise_at(const market *k, wide m)
{
    return SUM_NOISE * (k->up + m + lesser(k->down + m, k->kept));
}

static side solve_side(market *k, shape_kind shape, real direction, wide amount, wide m)
{
    k->p.shape = shape, k->p.direction = direction;
    const finding f = fill_moves(&k->p, greater(amount, 0), noise_at(k, m) / 2, k->total);
    k->suspect |= f.suspect;
    k->rounds += f.root.rounds;
    const wide t = f.at_floor ? -INFINITY : f.root.t;
    return shape == BETWEEN ? (side){f.root, shape, -t, f.root.under, f.root.over}
                            : (side){f.root, shape, t, f.root.over, f.root.under};
}

static side buy(market *k, wide m) { return solve_side(k, DIRECTED, 1, k->up + m, m); }

/* The sales are measured from their nearer end, so that neither they nor what is left cancel. */
static side sell(market *k, wide m)
{
    return k->down + m <= k->kept - m ? solve_side(k, DIRECTED, -1, k->down + m, m)
                                      : solve_side(k, BETWEEN, 1, k->kept - m, m);
}

typedef struct {
    real *x;
    wide m;
    side up, down;
} trade;

static trade trade_at(market *k, wide m) { return (trade){NULL, m, buy(k, m), sell(k, m)}; }

/* Newton's method, for tau = fixed + rho |x - center|_1. It ends on the root's own piece, or where
 * two pieces meet at a jump. */
static trade find_trade(market *k, wide fixed, wide rho)
{
    wide lo = 0, hi = k->most, m = 0;
    sighting last = {NAN, NAN};
    for (int step = 0, nudges = 0;; step++) {
        const trade t = trade_at(k, m);
        const wide excess = t.up.t + t.down.t - 2 * (fixed + rho * (k->least + 2 * m));
        const wide up = t.up.root.slope, down = t.down.root.slope;
        const wide move = excess / (1 / greater(up, 1) + 1 / greater(down, 1) + 4 * rho);
        const wide piece =
            excess > 0 ? lesser(t.up.more, t.down.more) : lesser(t.up.less, t.down.less);
        /* Under a huge rho, a trade that underflows still decides tau. */
        k->suspect |= !IS_WIDEST && m == 0 && excess > 0 && move < DBL_MIN;
        if (excess == 0 || (m == 0 && !(excess > 0)) || k->suspect || step == MOST_TRADE_STEPS ||
            disfom_should_stop(k->p.watch, 4 * k->p.length))
            return t;
        if (fabs(move) <= piece)
            return trade_at(k, clamp(m + move, 0, k->most));
        if (nudges > 0) {
            /* The end of a piece is known only to the rounding of v, until m is next to it. */
            if (nudges++ > MOST_NUDGES || !(piece > noise_at(k, m) / 2) || m == k->most)
                return t;
            m = clamp(m + copysign(piece, excess), 0, k->most);
            continue;
        }
        if (excess > 0)
            lo = lesser(m + piece, hi);
        else
            hi = greater(m - piece, lo);
        m += step_across_pieces(&last, (sighting){m, excess}, move, FEW_PIECES * piece);
        if (hi - lo <= noise_at(k, hi))
            nudges = 1, m = hi == k->most ? hi : lo;
        else if (!(lo < m && m < hi) || (step >= FREE_TRADE_STEPS && step % 2))
            m = lo / 2 + hi / 2;
    }
}

/* A side that is inside a piece gives y. If both are at a jump, y is the largest that fits. */
static wide sum_multiplier(market *k, const trade *t, wide tau)
{
    const wide noise = 4 * noise_at(k, t->m);
    if (lesser(t->up.more, t->up.less) > noise)
        return tau - t->up.t;
    if (lesser(t->down.more, t->down.less) > noise)
        return t->down.t - tau;
    const wide b = k->down + t->m > noise ? sell(k, t->m - noise).t : INFINITY;
    const wide y = lesser(tau - buy(k, t->m + noise).t, b - tau);
    /* Nothing can rise, and nothing has fallen. */
    return isfinite(y) ? y : greater(t->down.t - tau, tau - lesser(buy(k, t->m - noise).t, 0));
}

INLINE vec traded(const trade *t, operands o, shape_kind down_shape)
{
    o.direction = vset(-1);
    const vec start =
        advance(ramps_of(o, down_shape), t->down.root.pivot, t->down.root.delta, down_shape);
    o.direction = vset(1);
    const ramps r = ramps_of(o, DIRECTED);
    return into_box(
        join_legs(start, r.from, advance(r, t->up.root.pivot, t->up.root.delta, DIRECTED)), o);
}

static tally write_trade_chunk(const instance *shared, const void *argument, size_t begin,
                               size_t end, size_t offset)
{
    (void)offset;
    const instance p = *shared;
    const trade t = *(const trade *)argument;
    if (t.down.shape == BETWEEN)
        STORE_EACH_VECTOR(t.x, begin, end, traded(&t, load(&p, i, count, BOXED), BETWEEN));
    else
        STORE_EACH_VECTOR(t.x, begin, end, traded(&t, load(&p, i, count, BOXED), DIRECTED));
    return (tally){0};
}

/* Writes the projection and returns true if it is within the radius. */
static bool try_projection(market *k, wide room, wide radius, real *x, disfom_info *info)
{
    instance up = with_norms_swapped(k->p);
    up.shape = DIRECTED, up.direction = 1;
    const finding f = fill_moves(&up, room, SUM_NOISE * room, k->total);
    k->suspect |= f.suspect;
    if (k->suspect || distance_to_ball(&up, &(answer){.root = f.root}) > radius * (1 + SUM_NOISE))
        return false;
    write_projection(&up, f, x, info);
    return true;
}

/* The ball's center stands at 0, so the shape BETWEEN starts from the lower bounds. */
static disfom_status solve_turnover(const instance *p, disfom_penalty penalty, wide parameter,
                                    wide total, real *x, disfom_info *info, bool wants_y)
{
    simplex_survey s;
    const disfom_status status = survey_simplex(p, total, &s);
    if (status != DISFOM_OK)
        return status;
    /* A center that is on the simplex but for rounding need not move. */
    const wide lack = fabs(s.room - s.gap) <= SUM_NOISE * total ? 0 : s.room - s.gap;
    market k = {.p = *p,
                .total = total,
                .up = greater(lack, 0),
                .down = greater(-lack, 0),
                .kept = lack < 0 ? s.room : s.gap,
                .least = s.base + fabs(lack)};
    k.most = greater(lesser(k.kept, s.headroom - k.up), 0);

    trade t;
    wide tau;
    if (penalty == DISFOM_RADIUS) {
        if (k.least > parameter + 1.5 * p->slack * (parameter + total))
            return DISFOM_INFEASIBLE;
        /* What the center is off the simplex by is spent only if it is more than the slack. */
        if (k.least > parameter && fabs(lack) <= p->slack * total)
            k.up = k.down = 0, k.kept = s.gap;
        t = trade_at(&k, clamp((parameter - k.least) / 2, 0, k.most));
        tau = (t.up.t + t.down.t) / 2;
        if (!(tau > 0 && t.m < k.most) && try_projection(&k, s.room, parameter, x, info))
            return DISFOM_OK;
        if (tau == INFINITY)
            tau = (t.up.t + sell(&k, t.m + 4 * noise_at(&k, t.m)).t) / 2;
        tau = isfinite(tau) ? greater(tau, 0) : 0;
    } else {
        const wide rho = penalty == DISFOM_SQUARED ? parameter : 0, fixed = parameter - rho;
        t = find_trade(&k, fixed, rho);
        tau = fixed + rho * (k.least + 2 * t.m);
    }
    if (atomic_load(p->watch->stop))
        return DISFOM_INTERRUPTED;
    if (k.suspect)
        return diagnose(p);
    *info = (disfom_info){.tau = (double)tau, .iterations = k.rounds};
    if (wants_y)
        info->y = (double)sum_multiplier(&k, &t, tau);
    t.x = x;
    sweep(p, write_trade_chunk, &t);
    return DISFOM_OK;
}
