/* Both of the paper's cases, over all of space or a box: one threshold tau, with
 *
 *     N(tau) = tau/rho  (Case 1),    or    N(tau) <= radius  (Case 2).
 */
#pragma once

#include "../search/threshold.h"
#include "../search/write.h"

typedef finding threshold_finder(const instance *p, demand d, real floor);

INLINE demand scaled_demand(const instance *p, demand d)
{
    return (demand){scaled_radius(p, d.target), d.give, 0};
}

INLINE answer answer_of(finding f, real *x)
{
    return (answer){.x = x, .unthresholded = f.at_floor, .root = f.root};
}

static disfom_status solve_one_ball(instance *p, demand d, threshold_finder *find, real *x,
                                    disfom_info *info)
{
    finding f = find(p, scaled_demand(p, d), 0);
    if (f.suspect) {
        disfom_status status = check_finite(p);
        if (status != DISFOM_OK)
            return status;
        /* With no center, scaling could round away a tiny answer. It is then not needed either:
         * a sum that overflows exceeds a modest demand, which is all that the search asks. */
        if (p->shape != PLAIN || demand_at(d, REAL_MAX) > SAFE_SUM)
            p->scale = safe_scale(p->length);
        p->checked = true;
        f = find(p, scaled_demand(p, d), 0);
    }
    if (d.give == 0 && !within_slack(p, f.base, d.target * p->scale, p->center, p->center))
        return DISFOM_INFEASIBLE;
    info->tau = greater(f.root.t, 0) / p->scale;
    info->iterations = f.root.rounds;
    if (f.at_floor && scaled_radius(p, d.target) > 0)
        p->scale = 1; /* clipping v cannot overflow, and unscaled it is exact */
    answer a = answer_of(f, x);
    write_answer(p, &a);
    return DISFOM_OK;
}
