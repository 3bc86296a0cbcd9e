/* Maximises the dual by a semismooth Newton's method (Qi and Sun, "A nonsmooth version of Newton's
 * method", Mathematical Programming 58, 1993), damped in the manner of Levenberg and Marquardt.
 *
 * Each step maximises a damped quadratic with every multiplier kept on its side of zero, and
 * then searches along the line. A step that does not climb is refused, and raises the damping.
 */
#pragma once

#include "emptiness.h"
#include "hessian.h"

/* The memory of Newton's steps. Arrays have an entry for each row unless they say otherwise. */
typedef struct {
    hessian *hessian;
    certificate *proof;
    point best;
    relaxation trial, reached;
    real *sides; /* Each multiplier must keep this sign, which is 0 for an equality. */
    real *step, *direction, *ray;
    real *shift; /* It is A' direction, with an entry for each column. */
    bool *moving;
    const real *earlier; /* It is NULL, or the x at which an earlier run gave up. */
    int64_t steps;       /* Each run adds its steps to this. */
} newton_workspace;

#define ascend PER_PATH(ascend)
#define agrees_with PER_PATH(agrees_with)

/* Takes up to `max_steps` of Newton's steps from `at`, and leaves there the point with the least
 * residual. Returns DISFOM_SOLVED, or else why it stopped:
 *
 *     DISFOM_GAP                              w->proof shows that the set is empty.
 *     DISFOM_STEP_LIMIT                       The steps ran out.
 *     DISFOM_ILL_CONDITIONED                  The residual stalled, or rounding spoils x.
 *     DISFOM_OVERFLOW                         The residual is not finite.
 *     DISFOM_NEAR_CENTER                      x is near the center, and `stop_near_center` is set.
 *     DISFOM_STOPPED, DISFOM_OUT_OF_MEMORY    The caller interrupted, or the factors did not fit.
 */
disfom_stop ascend(const subproblem *p, point *at, newton_workspace *w, int64_t max_steps,
                   bool stop_near_center);

/* True if the point meets the rows within half their slack, and its x is within AGREEMENT of
 * `earlier`. False if that is NULL. */
bool agrees_with(const subproblem *p, const point *at, const real *earlier);
