/* Both cases over an l1 ball around w, with or without a box.
 *
 * With the multipliers tau and mu, a coordinate's place between the two centers depends only on
 * kappa = mu - tau, and its move past either center only on sigma = mu + tau. Let R(kappa) add up
 * the first, measured from w, and Q(sigma) the second. Each is a sum of ramps, and
 *
 *     |x - w|_1 = ball_base + R + Q,        |x - center|_1 = base + gap - R + Q.
 *
 * When both multipliers are positive, with room = ball_radius - ball_base, the conditions become
 *
 *     R(kappa) + Q(sigma) = room,
 *     Q(sigma) = (target + room - base - gap)/2 + (give/4) (sigma - kappa).
 *
 * Case 2 has no give, so these are two separate thresholds. Case 1 alternates between them.
 */
#pragma once

#include "one_ball.h"
#include "survey.h"

/* After this many Newton steps on kappa, every second step bisects. Most inputs need under six. */
#define FREE_NEWTON_STEPS 10

/* The bracket shrinks by the square of the precision at most. */
#define MOST_STEPS (FREE_NEWTON_STEPS + 5 * LIMIT(MANT_DIG))

/* Solves as if there were no ball. If that answer lies in the ball, writes it and returns true. */
static bool try_without_ball(const instance *p, demand d, wide ball_radius, real *x,
                             double *multiplier, disfom_info *info)
{
    finding f = find_threshold(p, d, 0);
    *multiplier = (double)greater(f.root.t, 0);
    info->iterations += f.root.rounds;
    answer a = answer_of(f, x);
    if (distance_to_ball(p, &a) > ball_radius * (1 + SUM_NOISE))
        return false;
    write_answer(p, &a);
    return true;
}

typedef struct {
    instance p;
    wide room;
    demand beyond; /* the second condition, at kappa = 0 */
    real floor;    /* kappa is at least this, */
    wide reach;    /* and at most this */
    int64_t rounds;
} coupling;

static threshold solve_part(coupling *c, shape_kind part, demand d)
{
    c->p.shape = part;
    threshold root = find_threshold(&c->p, d, part == BETWEEN ? c->floor : 0).root;
    if (part == BETWEEN)
        root.t = greater(root.t, c->floor);
    c->rounds += root.rounds;
    return root;
}

static threshold fill_part(coupling *c, shape_kind part, wide amount)
{
    return solve_part(c, part, (demand){greater(amount, 0), 0, 0});
}

/* The second condition's sigma at a given kappa. Past the reach Q is 0, with no need for a pass. */
static threshold solve_beyond(coupling *c, wide kappa)
{
    const wide sigma = kappa - c->beyond.target / c->beyond.give;
    if (sigma >= c->reach)
        return (threshold){.pivot = REAL_MAX, .t = sigma, .lo = c->reach, .hi = INFINITY};
    return solve_part(c, BEYOND, (demand){c->beyond.target, c->beyond.give, kappa});
}

/* Gives Q exactly the room that R leaves, so that the answer is in the ball however large v is. */
static void fill_beyond(coupling *c, answer *a)
{
    a->root = fill_part(c, BEYOND, c->room - a->between.value);
}

/* One Newton step for Case 1. At a given kappa the second condition fixes sigma, and Q is linear in
 * kappa nearby. The first condition is solved exactly against that line. Returns NaN if the line
 * held, and so `a` is the answer; otherwise a next kappa, on the side where the root lies. */
static wide follow_line(coupling *c, answer *a, wide kappa, wide resolution)
{
    const threshold q = a->root;
    const wide stretch = q.slope > 0 ? q.slope / c->beyond.give + 1 : 1; /* dkappa/dsigma */
    const wide rate = q.slope / stretch;                                 /* -dQ/dkappa */
    if (rate == 0 && q.value > c->room)
        return INFINITY;
    a->between = solve_part(c, BETWEEN, (demand){c->room - q.value, rate, kappa});
    const wide move = a->between.t - kappa;
    const wide length = move > 0 ? (q.t < q.hi ? q.hi - q.t : 0) : (q.lo < q.t ? q.t - q.lo : 0);
    if (fabs(move) > length * stretch + resolution)
        return a->between.t;
    if (rate == 0)
        return NAN;
    /* The step may have left the line by less than the resolution, onto a long flat piece. */
    wide miss = INFINITY;
    if (a->between.value <= c->room * (1 + SUM_NOISE)) {
        fill_beyond(c, a);
        miss = a->root.t - (q.t + move / stretch);
    }
    if (fabs(miss) <= resolution + SUM_NOISE * (fabs(q.t) + fabs(move) + c->room))
        return NAN;
    return fabs(move) > resolution ? a->between.t : copysign((wide)INFINITY, miss);
}

static void alternate(coupling *c, answer *a)
{
    a->between = fill_part(c, BETWEEN, c->room);
    wide kappa = a->between.t, lo = kappa, hi = 2 * c->reach, resolution;
    for (int step = 0;; step++) {
        a->root = solve_beyond(c, kappa);
        if (step == 0 && a->root.value == 0)
            return;
        resolution = REAL_EPSILON * greater(fabs(kappa), REAL_EPSILON * c->reach);
        const wide next = follow_line(c, a, kappa, resolution);
        if (isnan(next))
            return;
        *(next > kappa ? &lo : &hi) = kappa;
        const wide middle = lo / 2 + hi / 2;
        if (hi - lo <= resolution || middle <= lo || middle >= hi || step == MOST_STEPS)
            break;
        const bool newton = lo < next && next < hi && (step < FREE_NEWTON_STEPS || step % 2);
        kappa = newton ? next : middle;
    }
    /* Both sums may drop steeply in what is left of the bracket. Q keeps at least its value at hi,
     * and R gets the rest up to its value at lo, so that both thresholds stay inside. */
    a->root = solve_beyond(c, hi + resolution);
    c->floor = (real)greater(c->floor, lo - resolution);
    /* A shortfall of mere rounding would carry a threshold across a whole flat piece. */
    const wide noise = SUM_NOISE * c->room;
    a->between = fill_part(c, BETWEEN, c->room - a->root.value + noise / 2);
    if (fabs(a->between.value + a->root.value - c->room) > noise)
        fill_beyond(c, a);
}

/* tau = rho |x - center|_1 is in doubt by rho times the rounding of that norm. Within that doubt it
 * follows the two thresholds, so that the multipliers reproduce x. */
static void report_multipliers(const answer *a, wide tau, wide doubt, disfom_info *info)
{
    const threshold r = a->between, q = a->root;
    const wide sigma = q.slope > 0 ? q.t : clamp(r.t + 2 * tau, q.lo, q.hi);
    const wide kappa = r.slope > 0 ? r.t : clamp(lesser(r.t, sigma), r.lo, r.hi);
    const wide implied = greater(sigma / 2 - kappa / 2, 0);
    const bool agree = fabs(tau - implied) <= SUM_NOISE * fabs(sigma);
    tau = agree ? tau : clamp(implied, tau - doubt, tau + doubt);
    info->tau = (double)tau;
    info->mu = (double)greater(kappa + tau, 0);
}

/* On entry info->tau is at least the multiplier without the ball, and kappa at least minus that. */
static void solve_both_binding(const instance *p, demand d, wide ball_radius, survey s, real *x,
                               disfom_info *info)
{
    const wide room = greater(ball_radius - s.ball_base, 0);
    coupling c = {
        .p = *p,
        .room = room,
        .beyond = {(d.target - s.base) / 2 + (room - s.gap) / 2, d.give / 4, 0},
        .floor =
            (real)-lesser(info->tau + 4 * SUM_NOISE * (info->tau + s.gap), 2 * s.reach + s.gap),
        .reach = s.reach,
    };
    answer a = {.x = x};
    if (d.give == 0) {
        a.root = fill_part(&c, BEYOND, lesser(c.beyond.target, room));
        a.between = fill_part(&c, BETWEEN, room - a.root.value);
        const wide tau = (greater(a.root.t, fabs(a.between.t)) - a.between.t) / 2;
        info->tau = (double)tau;
        info->mu = (double)(a.between.t + tau);
    } else {
        alternate(&c, &a);
        const wide norm = greater(s.base + (s.gap - a.between.value) + a.root.value, 0);
        const wide noise =
            4 * SUM_NOISE * (s.base + s.gap + room) + (wide)p->length * REAL_TRUE_MIN;
        report_multipliers(&a, norm / d.give, noise / d.give, info);
    }
    info->iterations += c.rounds;
    c.p.shape = a.root.value > 0 ? BEYOND : BETWEEN;
    if (c.p.shape == BETWEEN)
        a.root = a.between;
    write_answer(&c.p, &a);
}

static disfom_status solve_two_balls(const instance *p, demand d, wide ball_radius, real *x,
                                     disfom_info *info)
{
    survey s;
    disfom_status status = take_survey(p, d, ball_radius, &s);
    if (status != DISFOM_OK)
        return status;
    if (d.give > 0 && (wide)p->length / d.give > WIDE_MAX / 16)
        return DISFOM_OUT_OF_RANGE;
    /* Without the ball, x would move this far at most, which may already be short of the ball. */
    const wide longest_move = d.target + d.give * s.reach;
    info->tau = INFINITY;
    if (s.gap > 2 * (longest_move + ball_radius) ||
        !try_without_ball(p, d, ball_radius, x, &info->tau, info)) {
        instance ball = with_norms_swapped(*p);
        demand ball_demand = {ball_radius, 0, 0};
        if (d.give == 0 && try_without_ball(&ball, ball_demand, d.target, x, &info->mu, info))
            info->tau = 0;
        else
            solve_both_binding(p, d, ball_radius, s, x, info);
    }
    return DISFOM_OK;
}
