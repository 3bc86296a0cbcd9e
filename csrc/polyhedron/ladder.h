/* Maximises the dual of one subproblem, with all that is tried where Newton's method fails.
 *
 * - If it is slow, it starts again from an interior-point estimate.
 * - If coordinates with a small metric lose accuracy, it starts again from its own multipliers.
 * - If it stalls, the inequalities are widened within their slack, and then it gets an estimate.
 * - If the rows only just miss, it takes the point that misses them least, or else widens them all.
 */
#pragma once

#include "interior.h"
#include "newton.h"

typedef struct {
    subproblem given;
    hessian hessian; /* Both methods use it, and the proof. */
    certificate proof;
    newton_workspace newton;
    interior_workspace interior;
    point answer, other, spare, earlier;
    /* These are NULL if the problem has no metric. The last two bound the rows in check_ties. */
    real *metric, *mobility, *raised_metric, *raised_mobility, *move_lower, *move_upper;
    real *x;                     /* what is returned */
    real *v, *lower, *upper;     /* those of a projection on the way */
    real *row_lower, *row_upper; /* the widened bounds */
    real *nearest;               /* the point whose slack they are widened within */
    real *sizes;                 /* the rows' sizes, which widen them */
    bool ends_with_sum;
    real *estimate; /* These are the multipliers that a later run starts from. */
    disfom_phase phase;
} solver;

INLINE int64_t steps_taken(const solver *s) { return s->newton.steps + s->interior.steps; }

INLINE real slack_of(const solver *s, size_t row)
{
    return s->ends_with_sum && row + 1 == s->given.A.count ? TIGHT_SLACK : DISFOM_ROW_SLACK;
}

/* Writes the rows' values at x to p->values, and the sizes that `contains` takes to s->sizes. */
static void evaluate_rows(const solver *s, const real *x)
{
    const subproblem *p = &s->given;
    for (size_t i = 0; i < p->A.length; i += LANES)
        vstore(p->column + i, vabs(vload(x + i)));
    multiply(&p->A, x, p->values, p->column, s->sizes);
    const real largest = largest_magnitude(x, p->A.length);
    for (size_t k = 0; k < p->A.count; k++)
        s->sizes[k] = greater(s->sizes[k], p->A.largest[k] * largest);
}

/* True if x meets the rows by the test of `contains`. With `y`, each row that has a multiplier must
 * also be at its bound. */
static bool meets_rows(const solver *s, const real *x, const real *y, real least_slack)
{
    const subproblem *p = &s->given;
    evaluate_rows(s, x);
    for (size_t k = 0; k < p->A.count; k++) {
        real target = clamp(p->values[k], p->row_lower[k], p->row_upper[k]);
        target = !y || y[k] == 0 ? target : y[k] > 0 ? p->row_lower[k] : p->row_upper[k];
        const real slack = greater(slack_of(s, k) - ROUNDING / 4, least_slack);
        if (!(fabs(p->values[k] - target) <= slack * greater(s->sizes[k], fabs(target))))
            return false;
    }
    return true;
}

/* Returns how far row k may pass `bound`, at the x of the last evaluate_rows. */
INLINE real room_of(const solver *s, size_t k, real bound)
{
    return slack_of(s, k) * greater(fabs(bound), s->sizes[k]);
}

/* Returns `exact` with its rows wider by `share` of their slack at x. */
static subproblem widened(solver *s, const subproblem *exact, const real *x, real share,
                          bool equalities)
{
    s->phase = s->phase == DISFOM_EXACT ? DISFOM_WIDENED : s->phase;
    subproblem p = *exact;
    p.row_lower = s->row_lower, p.row_upper = s->row_upper;
    evaluate_rows(s, x);
    for (size_t k = 0; k < p.A.count; k++) {
        const real lower = exact->row_lower[k], upper = exact->row_upper[k];
        const bool stays = lower == upper && !equalities;
        p.row_lower[k] = stays ? lower : lower - share * room_of(s, k, lower);
        p.row_upper[k] = stays ? upper : upper + share * room_of(s, k, upper);
    }
    return p;
}

/* Returns the share of their slack at x by which the rows must widen to close the proven gap. */
static real share_to_close_gap(const solver *s, const subproblem *p, const real *x)
{
    const real *w = s->proof.weights;
    real room = 0;
    evaluate_rows(s, x);
    for (size_t k = 0; k < p->A.count; k++)
        if (w[k] != 0)
            room += fabs(w[k]) * room_of(s, k, w[k] > 0 ? p->row_lower[k] : p->row_upper[k]);
    return s->proof.gap / room;
}

/* Runs Newton's method from the multipliers `start`, and leaves its best point in `at`. */
static disfom_stop ascend_from(solver *s, const subproblem *p, const real *start, point *at,
                               int64_t max_steps, bool stop_near_center)
{
    if (start_at(p, start, at) != DISFOM_OK)
        return DISFOM_OVERFLOW;
    const real *earlier = s->newton.earlier;
    if (earlier && proves_gap(p, at->y, at->relaxed.tau, at->relaxed.mu, earlier, &s->proof)) {
        copy_values(at->relaxed.x, earlier, p->A.length);
        return DISFOM_GAP;
    }
    return ascend(p, at, &s->newton, max_steps, stop_near_center);
}

/* Runs ascend_from, and tries again if the rows are ill-conditioned. An equality is not widened
 * here: two that cross at a tiny angle have an answer, which may be far from that of either. */
static disfom_stop ascend_with_care(solver *s, const subproblem *p, const real *start, point *at,
                                    int64_t max_steps, bool stop_near_center)
{
    disfom_stop stop = ascend_from(s, p, start, at, max_steps, stop_near_center);
    if (stop == DISFOM_ILL_CONDITIONED && p->metric && !survives_rounding(p, at))
        stop = ascend_from(s, p, at->y, at, max_steps, stop_near_center);
    const bool is_exact = !p->misses_narrowly && p->row_lower != s->row_lower;
    if (stop != DISFOM_ILL_CONDITIONED || !is_exact)
        return stop;
    subproblem wider = widened(s, p, at->relaxed.x, 0.25, false);
    disfom_stop again = ascend_from(s, &wider, start, &s->spare, max_steps, stop_near_center);
    /* The answer stands only if twice the widening leaves it in place. */
    if (again == DISFOM_SOLVED) {
        copy_values(s->nearest, s->spare.relaxed.x, p->A.length);
        wider = widened(s, p, at->relaxed.x, 0.5, false);
        again = ascend_from(s, &wider, s->spare.y, &s->spare, max_steps, stop_near_center);
        for (size_t i = 0; again == DISFOM_SOLVED && i < p->A.length; i++)
            if (fabs(s->spare.relaxed.x[i] - s->nearest[i]) > ACCURACY * s->spare.size)
                again = DISFOM_ILL_CONDITIONED;
    }
    if (again == DISFOM_SOLVED)
        copy_point(p, at, &s->spare);
    return again == DISFOM_SOLVED || again >= DISFOM_STOPPED ? again : stop;
}

INLINE bool gave_up(disfom_stop stop)
{
    return stop == DISFOM_STEP_LIMIT || stop == DISFOM_ILL_CONDITIONED;
}

/* Runs ascend_with_care from `start`, and then from up to `most_estimates` estimates. The first is
 * made about y = 0, since an unfinished run may be far from the answer. */
static disfom_stop ascend_with_estimates(solver *s, const subproblem *p, const real *start,
                                         point *at, int most_estimates, bool stop_near_center)
{
    newton_workspace *w = &s->newton;
    disfom_stop stop = ascend_with_care(s, p, start, at, FIRST_STEPS, stop_near_center);
    for (int n = 0; n < most_estimates && gave_up(stop); n++) {
        copy_point(p, &s->earlier, at), w->earlier = s->earlier.relaxed.x;
        copy_values(s->estimate, at->y, p->A.count);
        const point *anchor = n == 0 && start_at(p, NULL, &s->spare) == DISFOM_OK ? &s->spare : at;
        stop = estimate_multipliers(p, anchor, &s->interior, s->estimate);
        if (stop == DISFOM_SOLVED)
            stop = ascend_with_care(s, p, s->estimate, at, LATER_STEPS << n, stop_near_center);
    }
    /* Of two runs that agree, the one with the smaller residual is the answer. */
    if (stop == DISFOM_SOLVED && w->earlier && s->earlier.error < at->error &&
        agrees_with(p, &s->earlier, at->relaxed.x) && survives_rounding(p, &s->earlier))
        copy_point(p, at, &s->earlier);
    w->earlier = NULL;
    return stop;
}

/* Solves a subproblem into `at`, from the multipliers `start` or from zeros. Rows whose gap is
 * within their slack count as meeting. */
static disfom_stop optimise(solver *s, const subproblem *exact, const real *start, point *at,
                            bool stop_near_center)
{
    disfom_stop stop = ascend_with_estimates(s, exact, start, at, MAX_ESTIMATES, stop_near_center);
    if (stop != DISFOM_GAP || s->proof.share >= CLEAR_GAP)
        return stop;
    subproblem p = *exact;
    p.misses_narrowly = true;
    stop = ascend_with_estimates(s, &p, at->y, at, 1, stop_near_center);
    if (stop == DISFOM_SOLVED ? meets_rows(s, at->relaxed.x, at->y, 0) : stop >= DISFOM_OVERFLOW)
        return stop;
    /* The slack that counts is the answer's, and rows that are far wider give its size. */
    p = widened(s, exact, at->relaxed.x, CLEAR_GAP / DISFOM_ROW_SLACK, true);
    stop = ascend_with_estimates(s, &p, NULL, at, 1, stop_near_center);
    if (stop != DISFOM_SOLVED && !gave_up(stop))
        return stop;
    copy_values(s->nearest, at->relaxed.x, p.A.length);
    real needed = 0;
    for (int n = 0; n < MAX_WIDENINGS && needed < 1; n++) {
        const real share = (needed + 1) / 2;
        p = widened(s, exact, s->nearest, share, true);
        stop = ascend_with_estimates(s, &p, NULL, at, MAX_ESTIMATES, stop_near_center);
        if (stop != DISFOM_GAP)
            break;
        needed = share + share_to_close_gap(s, &p, s->nearest);
    }
    return stop;
}
