/* A penalty on a ball or a simplex when the two sums do not split, as with weights or a metric.
 * This checks the problem and writes its answer. The method is in paths.h. */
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

static scratch_needs nested_needs(shape_kind shape)
{
    return (scratch_needs){.ramps = WEIGHTED_DIRECTED,
                           .two_legs = true,
                           .spare_arrays = NESTED_ARRAYS + (shape & HAS_METRIC ? 1 : 0)};
}

/* `amount` is the ball's radius or the simplex's total. */
static disfom_status solve_nested(const instance *p, disfom_penalty penalty, wide parameter,
                                  equation d, wide amount, paths kind, disfom_info *info)
{
    const size_t stride = padded(2 * p->length);
    if (p->shape & HAS_METRIC)
        kind.metric = p->spare + NESTED_ARRAYS * stride, kind.weighted = true;
    const pass_result t = sweep(p, survey_paths_chunk, &kind);
    const wide offset = t.sums[OFFSET_SUM];
    nested_problem n = {.p = p,
                        .legs = *p,
                        .paths = kind,
                        .reach = t.largest,
                        .rate = t.sums[RATE_SUM],
                        .metric = kind.metric ? t.sums[METRIC_SUM] : (wide)p->length};
    /* A shifted threshold is within four times the reach, in the metric. */
    const wide span = n.reach * (kind.shifted ? greater(4 * n.metric, 1) : 1);
    if (!(offset + t.sums[FLAW_SUM] + span <= SAFE_SUM))
        return diagnose(p);
    if (kind.simplex) {
        simplex_survey s;
        const disfom_status status = survey_simplex(p, amount, &s);
        if (status != DISFOM_OK)
            return status;
        n.room = s.room, n.center_room = s.gap, n.reach += amount;
    } else {
        if (!within_slack(p, offset, amount, p->ball_center, p->ball_center, p->ball_weights))
            return DISFOM_INFEASIBLE;
        n.room = greater(amount - offset, 0);
        disfom_status status;
        if (penalty != DISFOM_L1 && try_penalty_alone(p, d, amount, kind.x, info, &status))
            return status;
    }
    /* The outer root is found to the rounding of a sum over all coordinates, and a metric may put
     * all of that on one of them. So floats give way to doubles. */
    if (n.room > SAFE_SUM || (DISFOM_BITS == 32 && kind.metric && penalty != DISFOM_L1))
        return DISFOM_OUT_OF_RANGE;
    real origin[LANES];
    n.paths.tops = p->spare, n.paths.heights = p->spare + stride;
    n.paths.weights = p->spare + 2 * stride;
    n.legs.length *= 2;
    n.legs.shape = (kind.weighted ? WEIGHTED_DIRECTED : DIRECTED) | (p->shape & HAS_METRIC);
    n.legs.v = array_stream(n.paths.tops), n.legs.upper = array_stream(n.paths.heights);
    n.legs.weights = array_stream(n.paths.weights), n.legs.metric = array_stream(n.paths.metric);
    n.legs.center = n.legs.lower = scalar_stream(0, origin);

    const disfom_status status = penalty == DISFOM_L1 ? solve_paths(&n, parameter)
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
        info->mu = (double)greater(f.root.t + (kind.shifted ? info->tau : 0), 0);
    }
    sweep(p, write_paths_chunk, &n.paths);
    return DISFOM_OK;
}
