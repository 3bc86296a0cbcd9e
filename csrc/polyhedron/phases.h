/* Takes one vector's subproblem to its checked answer, through the phases that disfom.h names. */
#pragma once

#include "newton.h"

typedef struct {
    subproblem given;
    workspace work;
    point answer, other, widened;
    real *metric, *mobility;
    real *x;                     /* what is returned */
    real *v, *lower, *upper;     /* those of a projection on the way */
    real *row_lower, *row_upper; /* the widened bounds */
    real *sizes;                 /* the rows' sizes, which widen them */
    bool ends_with_sum;
    int64_t max_steps;
    disfom_phase phase;
} solver;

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

static bool is_in_ball(const subproblem *p, const real *x)
{
    scalar_sum excess = {0, 0};
    for (size_t i = 0; i < p->A.length && p->ball_radius < INFINITY; i++)
        if (x[i] != p->ball_center[i])
            accumulate(&excess, p->ball_weights[i] *
                                    (fabs(x[i] - p->ball_center[i]) - TIGHT_SLACK * fabs(x[i])));
    return excess.sum <= p->ball_radius * (1 + TIGHT_SLACK);
}

/* Returns `exact` with its rows wider by `share` of their sizes at x. */
static subproblem widened(solver *s, const subproblem *exact, const real *x, real share,
                          bool equalities)
{
    s->phase = s->phase == DISFOM_EXACT ? DISFOM_WIDENED : s->phase;
    subproblem p = *exact;
    p.row_lower = s->row_lower, p.row_upper = s->row_upper;
    evaluate_rows(s, x);
    for (size_t k = 0; k < p.A.count; k++) {
        const real row_lower = exact->row_lower[k], row_upper = exact->row_upper[k];
        const bool fixed = slack_of(s, k) < share || (row_lower == row_upper && !equalities);
        p.row_lower[k] =
            fixed ? row_lower : row_lower - share * greater(fabs(row_lower), s->sizes[k]);
        p.row_upper[k] =
            fixed ? row_upper : row_upper + share * greater(fabs(row_upper), s->sizes[k]);
    }
    return p;
}

/* Runs Newton's method from the multipliers `start`, and leaves its best point in `at`. */
static disfom_stop ascend_from(solver *s, const subproblem *p, const real *start, point *at,
                               bool stop_near_center)
{
    if (start_at(p, start, at) != DISFOM_OK)
        return DISFOM_OVERFLOW;
    const real *earlier = s->work.earlier;
    if (earlier && proves_gap(p, at->y, at->relaxed.tau, at->relaxed.mu, &s->work.proof)) {
        memcpy(at->relaxed.x, earlier, p->A.length * sizeof(real));
        return DISFOM_GAP;
    }
    return ascend(p, at, &s->work, s->max_steps, stop_near_center);
}

/* Runs Newton's method, and widens within their slack the rows that only just meet or fail to.
 * An equality is widened only across a proven gap: two that cross at a tiny angle have an answer,
 * which may be far from that of either. */
static disfom_stop optimise(solver *s, const subproblem *exact, const real *start, point *at,
                            bool stop_near_center)
{
    disfom_stop stop = ascend_from(s, exact, start, at, stop_near_center);
    if (stop == DISFOM_ILL_CONDITIONED) {
        const subproblem p = widened(s, exact, at->relaxed.x, DISFOM_ROW_SLACK / 2, false);
        if (ascend_from(s, &p, start, &s->widened, stop_near_center) != DISFOM_SOLVED)
            return stop;
        copy_point(exact, at, &s->widened);
        return DISFOM_SOLVED;
    }
    real share = 0;
    for (int n = 0; stop == DISFOM_GAP && n < MAX_WIDENINGS; n++) {
        const real gap = share + s->work.proof.share;
        if (gap >= DISFOM_ROW_SLACK)
            break;
        share = lesser(2 * gap, (gap + DISFOM_ROW_SLACK) / 2);
        const subproblem p = widened(s, exact, at->relaxed.x, share, true);
        stop = ascend_from(s, &p, NULL, at, stop_near_center);
    }
    return stop;
}

/* Solves the given subproblem into s->answer, with a projection where that is near the center.
 * At a stationary point the answer under the squared penalty is the center. That is so exactly if
 * the projection is, and the projection has no trouble there. */
static disfom_stop optimise_penalised(solver *s, const real *start)
{
    const subproblem *p = &s->given;
    const bool squared = p->penalty == DISFOM_L1_SQUARED && p->parameter > 0;
    const disfom_stop stop = optimise(s, p, start, &s->answer, squared);
    if (stop != DISFOM_NEAR_CENTER)
        return stop;
    subproblem projection = *p;
    projection.penalty = DISFOM_NONE;
    point *other = &s->other;
    const bool projected = optimise(s, &projection, start, other, false) == DISFOM_SOLVED;
    const real size = greater(other->level, size_of_data(p, other));
    if (!projected || distance_to_center(p, other) > SNAP_DISTANCE * size) {
        const disfom_stop last = optimise(s, p, start, &s->answer, false);
        /* By strong convexity, the squared distance between the two is at most the penalty. */
        real norm = 0;
        for (size_t i = 0; i < p->A.length; i++)
            norm += p->weights[i] * fabs(other->relaxed.x[i] - p->center[i]);
        const bool near =
            projected && sqrt(p->parameter / 2 * p->most_mobility) * norm <= ACCURACY * size;
        if (!near || (last != DISFOM_STEP_LIMIT && last != DISFOM_ILL_CONDITIONED))
            return last;
    }
    copy_point(p, &s->answer, other);
    return DISFOM_SOLVED;
}

/* Writes the point's x to s->x, with each free coordinate that is within `level` of 0, a center or
 * a bound put there. Returns how many changed. */
static size_t snap(const solver *s, const point *at, real level)
{
    const subproblem *p = &s->given;
    size_t changed = 0;
    for (size_t i = 0; i < p->A.length; i += LANES) {
        const vec x = vload(at->relaxed.x + i), lower = vload(p->lower + i),
                  upper = vload(p->upper + i);
        const vec targets[] = {vset(0), vload(p->ball_center + i), lower, upper,
                               vload(p->center + i)};
        const mask free = is_free(p, &at->relaxed, i);
        vec snapped = x;
        for (size_t n = 0; n < sizeof targets / sizeof *targets; n++) {
            const vec target = vclip(targets[n], lower, upper);
            snapped =
                vselect(mand(free, vat_most(vdistance(x, target), vset(level))), target, snapped);
        }
        changed += LANES - mcount(vequal(snapped, x));
        vstore(s->x + i, snapped);
    }
    return changed;
}

/* Writes the point's x to s->x, snapped if every binding row then still binds. Returns false if it
 * is not in the set. */
static bool accept(const solver *s, const point *at)
{
    const subproblem *p = &s->given;
    const real levels[] = {greater(size_of_data(p, at), at->level), at->level};
    for (size_t n = 0; n < 2 && snap(s, at, SNAP_DISTANCE * levels[n]); n++)
        if (meets_rows(s, s->x, at->y, 0) && is_in_ball(p, s->x))
            return true;
    copy_values(s->x, at->relaxed.x, p->A.length);
    return meets_rows(s, s->x, NULL, 0);
}

/* Projects the answer again until it is in the set. It carries rounding of the size of v, and the
 * set may be far smaller than that. Its own face is tried first, which keeps its sparsity. */
static disfom_stop polish(solver *s)
{
    subproblem nearest = s->given;
    nearest.penalty = nearest.penalty == DISFOM_L1_BALL ? DISFOM_L1_BALL : DISFOM_NONE;
    nearest.v = s->v;
    drop_metric(&nearest);
    subproblem on_face = nearest;
    on_face.lower = s->lower, on_face.upper = s->upper;
    const point *at = &s->answer;
    for (int round = 0; !accept(s, at); round++, at = &s->other) {
        s->phase = DISFOM_POLISHING;
        for (size_t i = 0; i < nearest.A.length; i += LANES) {
            const mask free = is_free(&nearest, &at->relaxed, i);
            const vec x = vload(at->relaxed.x + i);
            vstore(s->v + i, x);
            vstore(s->lower + i, vselect(free, vload(nearest.lower + i), x));
            vstore(s->upper + i, vselect(free, vload(nearest.upper + i), x));
        }
        const int64_t before = s->work.steps;
        disfom_stop stop = DISFOM_SOLVED;
        if (start_at(&on_face, NULL, &s->other) != DISFOM_OK ||
            ascend(&on_face, &s->other, &s->work, STEPS_ON_FACE, false) != DISFOM_SOLVED)
            stop = optimise(s, &nearest, NULL, &s->other, false);
        if (stop != DISFOM_SOLVED)
            return stop;
        if (s->work.steps == before || round == MAX_PROJECTIONS)
            return DISFOM_ILL_CONDITIONED;
    }
    if (at == &s->answer)
        return DISFOM_SOLVED;
    for (size_t i = 0; i < nearest.A.length; i++)
        s->v[i] = s->x[i] - s->answer.relaxed.x[i];
    return largest_magnitude(s->v, nearest.A.length) <=
                   ACCURACY * size_of_data(&s->given, &s->answer)
               ? DISFOM_SOLVED
               : DISFOM_ILL_CONDITIONED;
}

/* Tests for an empty set by projecting the origin, where no large v can hide a gap. */
static disfom_stop look_for_gap(solver *s, bool within_radius)
{
    subproblem p = s->given;
    p.penalty = within_radius && p.penalty == DISFOM_L1_BALL ? DISFOM_L1_BALL : DISFOM_NONE;
    p.v = memset(s->v, 0, p.A.length * sizeof(real));
    drop_metric(&p);
    return optimise(s, &p, NULL, &s->other, false);
}

/* True if the answer is so much larger than the rows' bounds that its slack could hide a gap. */
static bool is_large_beside_bounds(const solver *s)
{
    const subproblem *p = &s->given;
    real bounds = 0;
    for (size_t k = 0; k < p->A.count; k++) {
        bounds = greater(isfinite(p->row_lower[k]) ? fabs(p->row_lower[k]) : 0, bounds);
        bounds = greater(isfinite(p->row_upper[k]) ? fabs(p->row_upper[k]) : 0, bounds);
    }
    return largest_magnitude(s->answer.relaxed.x, p->A.length) > LARGE_RATIO * bounds;
}

/* Widens the given rows to hold a trust region's center that is in the set but for rounding, and
 * returns whether it did. Such a center need not move, however small the radius. */
static bool admit_center(solver *s)
{
    const subproblem *p = &s->given;
    for (size_t i = 0; i < p->A.length; i++)
        s->x[i] = clamp(p->center[i], p->lower[i], p->upper[i]);
    if (p->penalty != DISFOM_L1_BALL || !meets_rows(s, s->x, NULL, p->kernel.problem->slack) ||
        look_for_gap(s, false) == DISFOM_GAP)
        return false;
    evaluate_rows(s, s->x);
    for (size_t k = 0; k < p->A.count; k++) {
        p->row_lower[k] = lesser(p->values[k], p->row_lower[k]);
        p->row_upper[k] = greater(p->values[k], p->row_upper[k]);
    }
    return true;
}

/* Solves s->given from the multipliers `start`. If it returns DISFOM_SOLVED, the answer is s->x. */
static disfom_stop run_phases(solver *s, const real *start)
{
    s->phase = DISFOM_EXACT;
    disfom_stop stop = optimise_penalised(s, start);
    if (stop == DISFOM_GAP && admit_center(s))
        stop = optimise_penalised(s, NULL);
    if (stop == DISFOM_SOLVED)
        stop = polish(s);
    const bool doubtful =
        stop == DISFOM_ILL_CONDITIONED || stop == DISFOM_OVERFLOW ||
        ((stop == DISFOM_SOLVED || stop == DISFOM_STEP_LIMIT) && is_large_beside_bounds(s));
    return doubtful && look_for_gap(s, true) == DISFOM_GAP ? DISFOM_GAP : stop;
}
