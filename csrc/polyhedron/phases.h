/* Solves one vector's subproblem and checks the answer, in the phases that polyhedron.h names. */
#pragma once

#include "ladder.h"

/* Solves the given subproblem into s->answer, with a projection where that is near the center.
 * At a stationary point the answer under the squared penalty is the center. That is so exactly if
 * the projection is, and the projection has no trouble there. */
static disfom_stop optimise_penalised(solver *s)
{
    const subproblem *p = &s->given;
    const bool squared = p->penalty == DISFOM_L1_SQUARED && p->parameter > 0;
    const disfom_stop stop = optimise(s, p, NULL, &s->answer, squared);
    if (stop != DISFOM_NEAR_CENTER)
        return stop;
    subproblem projection = *p;
    projection.penalty = DISFOM_NONE;
    point *other = &s->other;
    const bool projected = optimise(s, &projection, NULL, other, false) == DISFOM_SOLVED;
    const real size = greater(other->level, size_of_data(p, other));
    if (!projected || distance_to_center(p, other) > SNAP_DISTANCE * size) {
        const disfom_stop last = optimise(s, p, NULL, &s->answer, false);
        /* By strong convexity, the squared distance between the two is at most the penalty. */
        const real norm = norm_of(other->relaxed.x, p->center, p->weights, p->A.length);
        const bool near =
            projected && sqrt(p->parameter / 2 * p->most_mobility) * norm <= ACCURACY * size;
        if (!near || (last != DISFOM_STEP_LIMIT && last != DISFOM_ILL_CONDITIONED))
            return last;
    }
    copy_point(p, &s->answer, other);
    return DISFOM_SOLVED;
}

/* Raises the smallest entries of the metric in stages, each time with a v that leaves the force at
 * the answer as it is. On those coordinates a norm's force cancels against the rows', and leaves
 * the rounding of both in x. The bias of a stage is that of a tiny change in the norms' weights. */
static disfom_stop raise_small_metrics(solver *s)
{
    subproblem *p = &s->given;
    point *at = &s->answer;
    const real goal = MAX_LEVEL * size_of_data(p, at);
    for (real level = at->level; level > 2 * goal && goal > 0;) {
        level = greater(level / LEVEL_RATIO, goal);
        copy_values(s->x, at->relaxed.x, p->A.length);
        for (size_t i = 0; i < p->A.length; i++) {
            const real force =
                at->relaxed.tau * p->weights[i] + at->relaxed.mu * p->ball_weights[i];
            s->v[i] = force / level > s->metric[i];
            if (s->v[i] != 0) {
                p->v[i] = s->x[i] + s->metric[i] / (force / level) * (p->v[i] - s->x[i]);
                s->metric[i] = force / level;
            }
        }
        set_metric(p, s->metric, s->mobility);
        const disfom_stop stop = optimise(s, p, at->y, at, false);
        if (stop != DISFOM_SOLVED)
            return stop;
        for (size_t i = 0; i < p->A.length; i++)
            if (s->v[i] * fabs(at->relaxed.x[i] - s->x[i]) > WEIGHT_SLACK * level)
                return DISFOM_ILL_CONDITIONED;
    }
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

static bool is_in_ball(const subproblem *p, const real *x)
{
    scalar_sum excess = {0, 0};
    for (size_t i = 0; i < p->A.length && p->ball_radius < INFINITY; i++)
        if (x[i] != p->ball_center[i])
            accumulate(&excess, p->ball_weights[i] *
                                    (fabs(x[i] - p->ball_center[i]) - TIGHT_SLACK * fabs(x[i])));
    return excess.sum <= p->ball_radius * (1 + TIGHT_SLACK);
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
        const int64_t before = steps_taken(s);
        disfom_stop stop = DISFOM_SOLVED;
        if (start_at(&on_face, NULL, &s->other) != DISFOM_OK ||
            ascend(&on_face, &s->other, &s->newton, STEPS_ON_FACE, false) != DISFOM_SOLVED)
            stop = optimise(s, &nearest, NULL, &s->other, false);
        if (stop != DISFOM_SOLVED)
            return stop;
        if (steps_taken(s) == before || round == MAX_PROJECTIONS)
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

static subproblem projection_of_origin(const solver *s, bool within_radius)
{
    subproblem p = s->given;
    p.penalty = within_radius && p.penalty == DISFOM_L1_BALL ? DISFOM_L1_BALL : DISFOM_NONE;
    p.v = memset(s->v, 0, p.A.length * sizeof(real));
    drop_metric(&p);
    return p;
}

/* Tests for an empty set by projecting the origin, where no large v can hide a gap. */
static disfom_stop look_for_gap(solver *s, bool within_radius)
{
    const subproblem p = projection_of_origin(s, within_radius);
    return optimise(s, &p, NULL, &s->other, false);
}

/* True if the answer is far larger than the rows, the box and the balls force it to be, and needs
 * the slack that this gives it. A bound that the origin meets forces nothing, however large. */
static bool may_hide_gap(solver *s)
{
    const subproblem *p = &s->given;
    const real size = largest_magnitude(s->x, p->A.length);
    real forced = 0;
    for (size_t k = 0; k < p->A.count; k++)
        forced = greater(fabs(clamp(0, p->row_lower[k], p->row_upper[k])), forced);
    if (size <= LARGE_RATIO * forced)
        return false;
    const subproblem origin = projection_of_origin(s, true);
    if (start_at(&origin, NULL, &s->other) != DISFOM_OK)
        return true;
    forced = greater(largest_magnitude(s->other.relaxed.x, p->A.length), forced);
    if (s->other.error == 0 || size <= LARGE_RATIO * forced)
        return false;
    evaluate_rows(s, s->x);
    real miss = 0;
    for (size_t k = 0; k < p->A.count; k++)
        miss += fabs(p->values[k] - clamp(p->values[k], p->row_lower[k], p->row_upper[k])) +
                ROUNDING * s->sizes[k];
    return miss > TOLERATED_GAP * forced;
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

/* Solves s->given. If it returns DISFOM_SOLVED, the answer is s->x. */
static disfom_stop run_phases(solver *s)
{
    s->phase = DISFOM_EXACT;
    disfom_stop stop = optimise_penalised(s);
    if (stop == DISFOM_GAP && admit_center(s))
        stop = optimise_penalised(s);
    if (stop == DISFOM_SOLVED && s->given.metric)
        stop = raise_small_metrics(s);
    if (stop == DISFOM_SOLVED)
        stop = polish(s);
    const bool doubtful =
        stop == DISFOM_SOLVED ? may_hide_gap(s) : gave_up(stop) || stop == DISFOM_OVERFLOW;
    if (doubtful && look_for_gap(s, true) == DISFOM_GAP)
        return DISFOM_GAP;
    return s->hessian.failure == DISFOM_SOLVED ? stop : s->hessian.failure;
}
