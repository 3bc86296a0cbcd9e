/* A penalty on a ball or a simplex when the two sums do not split, as with weights. This checks the
 * problem and writes its answer. The method is in paths.h. */
#pragma once

#include "screening.h"

/* A ball that does not bind changes nothing. Returns false, with nothing written, if it binds. */
static bool try_penalty_alone(const instance *p, equation d, wide radius, real *x,
                              disfom_info *info, disfom_status *status)
{
    const search_result f = find_threshold(p, d, 0);
    const answer a = answer_of(f, x);
    if (!f.out_of_range && !(distance_to_ball(p, &a) <= radius * (1 + SUM_NOISE)))
        return false;
    *status = finish_one_ball(p, d, f, x, info);
    return true;
}

INLINE scratch_needs nested_needs(bool weighted)
{
    return (scratch_needs){.ramps = weighted ? WEIGHTED_DIRECTED : DIRECTED,
                           .two_legs = true,
                           .spare_arrays = NESTED_ARRAYS};
}

/* `amount` is the ball's radius or the simplex's total. p->shape has HAS_WEIGHTS if the penalty has
 * weights. */
static disfom_status solve_nested(const instance *p, disfom_penalty penalty, wide parameter,
                                  equation d, wide amount, paths kind, disfom_info *info)
{
    const pass_result t = sweep(p, survey_paths_chunk, NULL);
    const size_t stride = padded(2 * p->length);
    nested_problem n = {.p = p, .legs = *p, .paths = kind, .reach = t.largest, .weight = t.sums[1]};
    if (!(t.sums[0] + t.sums[2] + t.sums[3] + n.reach <= SAFE_SUM))
        return diagnose(p);
    if (kind.simplex) {
        simplex_survey s;
        const disfom_status status = survey_simplex(p, amount, &s);
        if (status != DISFOM_OK)
            return status;
        n.room = s.room, n.center_room = s.gap, n.reach += amount;
    } else {
        if (!within_slack(p, t.sums[0], amount, p->ball_center, p->ball_center, p->ball_weights))
            return DISFOM_INFEASIBLE;
        n.room = greater(amount - t.sums[0], 0);
        disfom_status status;
        if (penalty != DISFOM_L1 && try_penalty_alone(p, d, amount, kind.x, info, &status))
            return status;
    }
    if (n.room > SAFE_SUM)
        return DISFOM_OUT_OF_RANGE;
    real origin[LANES];
    n.paths.tops = p->spare, n.paths.heights = p->spare + stride;
    n.paths.weights = p->spare + 2 * stride;
    n.legs.length *= 2;
    n.legs.shape = kind.weighted ? WEIGHTED_DIRECTED : DIRECTED;
    n.legs.v = array_stream(n.paths.tops), n.legs.upper = array_stream(n.paths.heights);
    n.legs.weights = array_stream(n.paths.weights);
    n.legs.center = n.legs.lower = scalar_stream(0, origin);

    /* With no weights, more tau than the reach only adds to mu, and would round v away. At twice
     * the reach, no rounding can leave a coordinate short of its center. */
    const bool plain = !kind.weighted && !(p->shape & HAS_WEIGHTS);
    const wide useful = penalty == DISFOM_L1 && plain ? lesser(parameter, 2 * n.reach) : parameter;
    const wide surplus = parameter - useful;
    const disfom_status status = penalty == DISFOM_L1 ? solve_paths(&n, useful)
                                 : kind.simplex && solve_screened(&n, d)
                                     ? DISFOM_OK
                                     : find_tau(&n, d, 0, INFINITY);
    if (status != DISFOM_OK)
        return status;
    const search_result f = n.paths.found;
    *info = (disfom_info){.tau = (double)(penalty == DISFOM_L1 ? parameter : n.paths.tau),
                          .iterations = n.rounds};
    if (kind.simplex) {
        const wide y = -finite_threshold(&n.legs, f);
        info->y = isfinite(y) ? (double)y : 0;
    } else if (!f.at_floor) {
        info->mu = (double)(f.root.t + surplus);
    }
    sweep(p, write_paths_chunk, &n.paths);
    return DISFOM_OK;
}
