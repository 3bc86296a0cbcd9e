#include "newton.h"

#include "factors.h"
#include "linearise.h"

/* Holds at zero the multipliers that w->step would take across it: those that are there already, if
 * any, and otherwise all. Returns false if none would cross. */
static bool stop_at_zero(newton_workspace *w, size_t count, const real *y, real unit)
{
    for (int only_zeros = 1; only_zeros >= 0; only_zeros--) {
        bool any = false;
        for (size_t k = 0; k < count; k++) {
            const bool crosses = w->moving[k] && w->sides[k] * (y[k] * unit + w->step[k]) < 0;
            if (crosses && (!only_zeros || y[k] == 0))
                w->step[k] = -y[k] * unit, w->moving[k] = false, any = true;
        }
        if (any)
            return true;
    }
    return false;
}

/* Lets no more rows enter than there are columns, since no more can be independent. The rest would
 * only share their multipliers, and leave again a few at a time. Each of that many interleaved
 * classes keeps its most violated row, so the worst of all enters. */
static void limit_entering_rows(const subproblem *p, const point *at, newton_workspace *w)
{
    const size_t most = p->A.length;
    if (p->A.count <= most || most == 0)
        return;
    size_t *kept = w->hessian->rows, entering = 0;
    for (size_t k = 0; k < p->A.count; k++) {
        if (w->sides[k] == 0 || at->y[k] != 0)
            continue;
        size_t *own = &kept[entering % most];
        if (entering++ < most)
            *own = k;
        else if (fabs(at->residual[k]) > fabs(at->residual[*own]))
            w->moving[*own] = false, *own = k;
        else
            w->moving[k] = false;
    }
}

/* Sets w->direction to the Newton step, by an active-set loop on the multipliers' signs. The work
 * is in units of the residual, so that no product overflows. Returns false if it has to stop. */
static bool find_direction(const subproblem *p, const point *at, newton_workspace *w)
{
    hessian *h = w->hessian;
    const size_t count = p->A.count;
    const real unit = unit_for(largest_magnitude(at->residual, count));
    for (size_t k = 0; k < count; k++) {
        const real lead = at->y[k] != 0 ? at->y[k] : at->residual[k];
        const bool equality = p->row_lower[k] == p->row_upper[k];
        w->sides[k] = equality ? 0 : (lead > 0) - (lead < 0), w->step[k] = 0;
        w->moving[k] = equality || lead != 0;
    }
    limit_entering_rows(p, at, w);
    if (!assemble(h, w->moving, p->column))
        return false;
    do {
        bool any_fixed = false;
        for (size_t k = 0; k < count; k++) {
            w->step[k] = w->moving[k] ? 0 : w->step[k], p->values[k] = 0;
            any_fixed |= w->step[k] != 0;
        }
        if (any_fixed)
            apply_hessian(p, h, w->step, p->values);
        for (size_t k = 0; k < count; k++)
            w->step[k] = w->moving[k] ? at->residual[k] * unit - p->values[k] : w->step[k];
        if (!factorise(h, w->moving))
            return false;
        solve_factored(h, w->moving, w->step);
    } while (stop_at_zero(w, count, at->y, unit));

    for (size_t k = 0; k < count; k++)
        w->direction[k] = w->step[k] == -at->y[k] * unit ? -at->y[k] : w->step[k] / unit;
    return true;
}

/* Returns the dual's slope at `length` times the direction, over its slope `first` at the point
 * itself. */
static real probe(const subproblem *p, const point *at, newton_workspace *w, real length, real unit,
                  real first)
{
    for (size_t i = 0; i < p->A.length; i += LANES)
        vstore(w->trial.shifted + i,
               vadd(vload(at->relaxed.shifted + i),
                    vmul(vmul(vset(length), mobility_at(p, i)), vload(w->shift + i))));
    if (relax(p, &w->trial) != DISFOM_OK)
        return -INFINITY;
    vec fall = vset(0);
    for (size_t i = 0; i < p->A.length; i += LANES)
        fall = vadd(fall, vmul(vmul(vload(w->shift + i), vset(unit)),
                               vsub(vload(w->trial.x + i), vload(at->relaxed.x + i))));
    return 1 - vtotal(fall) / first;
}

INLINE void swap_relaxations(relaxation *a, relaxation *b)
{
    const relaxation old = *a;
    *a = *b, *b = old;
}

/* Moves the point to near the dual's maximum along w->direction, by a safeguarded secant search on
 * the slope. Returns the distance, in whole steps. */
static real search_line(const subproblem *p, point *at, newton_workspace *w)
{
    const real *direction = w->direction, unit = unit_for(largest_magnitude(direction, p->A.count));
    /* Beyond this, rounding would leave nothing of the data. */
    const real data = greater(largest_magnitude(p->v, p->A.length), greater(at->level, at->error));
    real first = 0, noise = 0, end = greater(data / p->least_mobility * unit / DBL_EPSILON, 1);
    for (size_t k = 0; k < p->A.count; k++) {
        first += direction[k] * unit * at->residual[k];
        noise += (p->misses_narrowly ? DISFOM_ROW_SLACK : DBL_EPSILON) * fabs(direction[k] * unit) *
                 at->terms[k];
        if (w->sides[k] * direction[k] < 0)
            end = lesser(-at->y[k] / direction[k], end);
    }
    if (!(0 < first && first < INFINITY))
        return 0;
    /* Along dependent rows the slope is mere rounding, and never falls. To follow it would leave
     * huge multipliers that cancel. */
    end = first <= noise ? lesser(end, 1) : end;
    add_rows(&p->A, direction, w->shift);

    real lo = 0, lo_slope = 1, hi = INFINITY, hi_slope = 0, length = lesser(end, 1), reached = 0;
    for (int n = 0; n < MAX_PROBES; n++) {
        const real slope = probe(p, at, w, length, unit, first);
        const bool rises = slope >= (n == 0 ? -FLAT_SLOPE / 100 : 0);
        *(rises ? &lo : &hi) = length, *(rises ? &lo_slope : &hi_slope) = slope;
        const bool closed = hi - lo <= ROUNDING * lo;
        if (rises || (closed && isfinite(slope)))
            reached = length, swap_relaxations(&w->trial, &w->reached);
        if (closed || (rises && (slope <= FLAT_SLOPE || length == end)))
            break;
        if (hi == INFINITY)
            length = lesser(length * (slope < 0.9 ? 1 / (1 - slope) : ldexp(10., n)), end);
        else if (n % 3 == 2 || !isfinite(hi_slope))
            length = lo > 0 ? sqrt(lo) * sqrt(hi) : hi / 10;
        else
            length = lo + (lo_slope - FLAT_SLOPE / 5) / (lo_slope - hi_slope) * (hi - lo);
    }
    if (reached == 0)
        return 0;
    swap_relaxations(&at->relaxed, &w->reached);
    for (size_t k = 0; k < p->A.count; k++) {
        const bool ends = w->sides[k] * direction[k] < 0 && -at->y[k] / direction[k] <= reached;
        at->y[k] = ends ? 0 : at->y[k] + reached * direction[k];
        at->travel[k] += fabs(reached * direction[k]);
    }
    measure(p, at);
    return reached;
}

/* True if the direction or the multipliers are a ray along which the dual rises for ever. */
static bool is_unbounded(const subproblem *p, const point *at, newton_workspace *w)
{
    /* x is in the box and the balls, so it refutes any weights under which it meets the rows. */
    const real *near = w->best.relaxed.x;
    const bool refuted = dot(at->y, at->residual, p->A.count) < 0;
    if (proves_gap(p, w->direction, 0, 0, near, w->proof) ||
        (!refuted && proves_gap(p, at->y, at->relaxed.tau, at->relaxed.mu, near, w->proof)))
        return true;
    const real length = largest_magnitude(w->direction, p->A.count);
    if (!(length * p->least_mobility > LARGE_RATIO * at->size))
        return false;
    /* A ray has no curvature, so a step of inverse iteration removes most of what else is there. */
    for (size_t k = 0; k < p->A.count; k++)
        w->ray[k] = w->moving[k] ? w->direction[k] / length : 0;
    solve_factored(w->hessian, w->moving, w->ray);
    return proves_gap(p, w->ray, 0, 0, near, w->proof);
}

bool agrees_with(const subproblem *p, const point *at, const real *earlier)
{
    const real size = size_of_data(p, at);
    bool agrees = earlier && at->error <= DISFOM_ROW_SLACK / 2 * at->level;
    for (size_t i = 0; agrees && i < p->A.length; i++)
        agrees = fabs(at->relaxed.x[i] - earlier[i]) <= AGREEMENT * size;
    return agrees;
}

disfom_stop ascend(const subproblem *p, point *at, newton_workspace *w, int64_t max_steps,
                   bool stop_near_center)
{
    real inverse_damping = FIRST_INVERSE_DAMPING, least = INFINITY;
    for (int64_t step = 0, waited = 0;; step++, w->steps++) {
        if (stop_near_center && distance_to_center(p, at) <= NEAR_CENTER * size_of_data(p, at))
            return DISFOM_NEAR_CENTER;
        if (at->error <= ROUNDING * greater(at->level, DBL_EPSILON * at->size))
            return survives_rounding(p, at) ? DISFOM_SOLVED : DISFOM_ILL_CONDITIONED;
        if (!(at->error < INFINITY))
            return DISFOM_OVERFLOW;
        waited = at->error <= least / 2 ? 0 : waited + 1;
        if (at->error < least)
            least = at->error, copy_point(p, &w->best, at);
        const bool is_within_slack = least <= DISFOM_ROW_SLACK * w->best.level;
        /* Rows that miss each other leave a residual, so the least within their slack will do. */
        if (p->misses_narrowly && is_within_slack && waited > 0) {
            copy_point(p, at, &w->best);
            return survives_rounding(p, at) ? DISFOM_SOLVED : DISFOM_ILL_CONDITIONED;
        }
        const bool stalled = least <= DEPENDENT_ROUNDING * w->best.size
                                 ? waited > STALLED_STEPS
                                 : is_within_slack && !w->earlier && waited > 4 * STALLED_STEPS;
        if (stalled || step >= max_steps) {
            copy_point(p, at, &w->best);
            if (least > DEPENDENT_ROUNDING * at->size && !agrees_with(p, at, w->earlier))
                return stalled || is_within_slack ? DISFOM_ILL_CONDITIONED : DISFOM_STEP_LIMIT;
            return survives_rounding(p, at) ? DISFOM_SOLVED : DISFOM_ILL_CONDITIONED;
        }
        w->hessian->work += 64 * (p->A.length + p->A.count);
        if (must_stop(w->hessian))
            return w->hessian->failure;

        const real smoothing = at->error / inverse_damping;
        const real damping =
            greater(smoothing / greater(at->size, at->error), waited ? 0 : USUAL_LEAST_DAMPING);
        linearise(p, &at->relaxed, smoothing, damping, w->hessian);
        if (!find_direction(p, at, w))
            return w->hessian->failure;
        const real length = search_line(p, at, w);
        /* A step that ran on, or that did not halve the residual, may lie along a dual ray. */
        if ((length > 1 || waited > 0) && is_unbounded(p, at, w)) {
            copy_point(p, at, &w->best);
            return DISFOM_GAP;
        }
        inverse_damping *= length >= 0.5 ? 4 * lesser(length, 100) : length < 0.1 ? 0.25 : 1;
        inverse_damping = clamp(inverse_damping, MIN_INVERSE_DAMPING,
                                p->misses_narrowly ? LARGE_RATIO : MAX_INVERSE_DAMPING);
    }
}
