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
 *     Q(sigma) = (target + room - base - gap)/2 + (rate/4) (sigma - kappa).
 *
 * Case 2 has the rate 0, so these are two separate thresholds. Case 1 alternates between them.
 */
#pragma once

#include "one_ball.h"
#include "search/root.h"
#include "survey.h"

/* Solves as if there were no ball. If that answer lies in the ball, writes it and returns true. */
static bool try_without_ball(const instance *p, equation d, wide ball_radius, real *x,
                             double *multiplier, disfom_info *info)
{
    search_result f = find_threshold(p, d, 0);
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
    equation beyond;   /* the second condition, at kappa = 0 */
    real floor;        /* kappa is at least this, */
    wide reach;        /* and at most this */
    kept_pool kept[2]; /* of R and of Q */
    int64_t rounds;
} two_ball_problem;

static threshold solve_part(two_ball_problem *c, shape_kind part, equation d)
{
    c->p.shape = part, c->p.kept = &c->kept[part == BEYOND];
    threshold root = find_threshold(&c->p, d, part == BETWEEN ? c->floor : 0).root;
    if (part == BETWEEN)
        root.t = greater(root.t, c->floor);
    c->rounds += root.rounds;
    return root;
}

static threshold fill_part(two_ball_problem *c, shape_kind part, wide amount)
{
    return solve_part(c, part, (equation){greater(amount, 0), 0, 0});
}

/* The second condition's sigma at a given kappa. Past the reach Q is 0, with no need for a pass. */
static threshold solve_beyond(two_ball_problem *c, wide kappa)
{
    const wide sigma = kappa - c->beyond.target / c->beyond.rate;
    if (sigma >= c->reach)
        return (threshold){.pivot = REAL_MAX, .t = sigma, .lo = c->reach, .hi = INFINITY};
    return solve_part(c, BEYOND, (equation){c->beyond.target, c->beyond.rate, kappa});
}

/* Gives Q exactly the room that R leaves, so that the answer is in the ball however large v is. */
static void fill_beyond(two_ball_problem *c, answer *a)
{
    a->root = fill_part(c, BEYOND, c->room - a->between.value);
}

/* One Newton step for Case 1. At a given kappa the second condition fixes sigma, and Q is linear in
 * kappa nearby. The first condition is solved exactly against that line. Returns NaN if the line
 * held, and so `a` is the answer; otherwise a next kappa, on the side where the root lies. */
static wide follow_line(two_ball_problem *c, answer *a, wide kappa, wide resolution)
{
    const threshold q = a->root;
    const wide stretch = q.slope > 0 ? q.slope / c->beyond.rate + 1 : 1; /* dkappa/dsigma */
    const wide rate = q.slope / stretch;                                 /* -dQ/dkappa */
    if (rate == 0 && q.value > c->room)
        return INFINITY;
    a->between = solve_part(c, BETWEEN, (equation){c->room - q.value, rate, kappa});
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

static void alternate(two_ball_problem *c, answer *a)
{
    a->between = fill_part(c, BETWEEN, c->room);
    wide kappa = a->between.t, resolution;
    root_finder f = bracket_root(kappa, 2 * c->reach, 0);
    for (;;) {
        a->root = solve_beyond(c, kappa);
        if (f.steps == 0 && a->root.value == 0)
            return;
        resolution = REAL_EPSILON * greater(fabs(kappa), REAL_EPSILON * c->reach);
        const wide next = follow_line(c, a, kappa, resolution);
        if (isnan(next))
            return;
        narrow_bracket(&f, kappa, next - kappa, 0);
        if (is_closed(&f, resolution) || is_exhausted(&f))
            break;
        kappa = safeguarded(&f, next);
    }
    /* Both sums may drop steeply in what is left of the bracket. Q keeps at least its value at hi,
     * and R gets the rest up to its value at lo, so that both thresholds stay inside. */
    a->root = solve_beyond(c, f.hi + resolution);
    c->floor = (real)greater(c->floor, f.lo - resolution);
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
static void solve_both_binding(const instance *p, equation d, wide ball_radius, survey s, real *x,
                               disfom_info *info)
{
    const wide room = greater(ball_radius - s.ball_base, 0);
    two_ball_problem c = {
        .p = *p,
        .room = room,
        .beyond = {(d.target - s.base) / 2 + (room - s.gap) / 2, d.rate / 4, 0},
        .floor =
            (real)-lesser(info->tau + 4 * SUM_NOISE * (info->tau + s.gap), 2 * s.reach + s.gap),
        .reach = s.reach,
        .kept = {room_to_keep(p, 0), room_to_keep(p, 1)},
    };
    answer a = {.x = x};
    if (d.rate == 0) {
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
        report_multipliers(&a, norm / d.rate, noise / d.rate, info);
    }
    info->iterations += c.rounds;
    c.p.shape = a.root.value > 0 ? BEYOND : BETWEEN;
    if (c.p.shape == BETWEEN)
        a.root = a.between;
    write_answer(&c.p, &a);
}

/* It may solve for either norm alone, with ramps of this shape. The spare array keeps its pools. */
static scratch_needs two_balls_needs(shape_kind shape)
{
    return (scratch_needs){.ramps = BEYOND, .shortlists = shape == PLAIN, .spare_arrays = 1};
}

static disfom_status solve_two_balls(const instance *p, equation d, wide ball_radius, real *x,
                                     disfom_info *info)
{
    survey s;
    disfom_status status = take_survey(p, d, ball_radius, &s);
    if (status != DISFOM_OK)
        return status;
    if (d.rate > 0 && (wide)p->length / d.rate > WIDE_MAX / 16)
        return DISFOM_OUT_OF_RANGE;
    /* Without the ball, x would move this far at most, which may already be short of the ball. */
    const wide longest_move = d.target + d.rate * s.reach;
    info->tau = INFINITY;
    if (s.gap > 2 * (longest_move + ball_radius) ||
        !try_without_ball(p, d, ball_radius, x, &info->tau, info)) {
        instance ball = with_norms_swapped(*p);
        equation ball_equation = {ball_radius, 0, 0};
        if (d.rate == 0 && try_without_ball(&ball, ball_equation, d.target, x, &info->mu, info))
            info->tau = 0;
        else
            solve_both_binding(p, d, ball_radius, s, x, info);
    }
    return DISFOM_OK;
}
