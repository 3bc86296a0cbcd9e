/* Both of the paper's cases, over all of space or a box, with or without weights: one threshold
 * tau, with
 *
 *     N(tau) = tau/rho  (Case 1),    or    N(tau) <= radius  (Case 2).
 */
#pragma once

#include "search/threshold.h"
#include "search/write.h"

typedef search_result threshold_finder(const instance *p, equation d, real floor);

INLINE answer answer_of(search_result f, real *x)
{
    return (answer){.x = x, .unthresholded = f.at_floor, .root = f.root};
}

static disfom_status finish_one_ball(const instance *p, equation d, search_result f, real *x,
                                     disfom_info *info)
{
    if (atomic_load(p->watch->stop))
        return DISFOM_INTERRUPTED;
    if (f.out_of_range || (d.rate == 0 && is_too_small_a_radius(p, d.target)))
        return diagnose(p);
    if (d.rate == 0 && !within_slack(p, f.base, d.target, p->center, p->center, p->weights))
        return DISFOM_INFEASIBLE;
    info->tau = (double)greater(f.root.t, 0);
    info->iterations = f.root.rounds;
    answer a = answer_of(f, x);
    a.inward = d.rate == 0;
    write_answer(p, &a);
    return DISFOM_OK;
}

static disfom_status solve_one_ball(const instance *p, equation d, threshold_finder *find, real *x,
                                    disfom_info *info)
{
    return finish_one_ball(p, d, find(p, d, 0), x, info);
}

static instance with_norms_swapped(instance p)
{
    const instance old = p;
    p.center = old.ball_center, p.ball_center = old.center;
    p.weights = old.ball_weights, p.ball_weights = old.weights;
    p.swapped = true;
    return p;
}

/* With no penalty the ball takes its place. p->shape is already that of the ball. */
static disfom_status project_onto_ball(const instance *p, wide radius, real *x, disfom_info *info)
{
    const instance ball = with_norms_swapped(*p);
    disfom_status status = check_penalty(p);
    if (status == DISFOM_OK)
        status = solve_one_ball(&ball, (equation){radius, 0, 0}, find_threshold, x, info);
    info->mu = info->tau, info->tau = 0;
    return status;
}
