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

/* Returns the force of the two norms on coordinate i. */
INLINE real force_of_norms(const subproblem *p, const relaxation *r, size_t i)
{
    return r->tau * p->weights[i] + r->mu * p->ball_weights[i];
}

/* Returns DISFOM_TIED if rounding has broken a tie in the answer to p, whose metric is raised. The
 * rounding of the forces hides the smallest entries of the given metric. If their coordinates can
 * move with every binding row still at its bound and no kink passed, then only those entries decide
 * where they belong. Such moves exist if a generic vector or its negative projects onto one. A
 * coordinate counts as free within the rounding of two forces, with either sign. */
static disfom_stop check_ties(solver *s, const subproblem *p, real size)
{
    const point *at = &s->answer;
    const relaxation *r = &at->relaxed;
    const real *x = r->x;
    real margins[LANES], signs[LANES], ball_signs[LANES];
    for (size_t i = 0; i < p->A.length; i++) {
        const size_t lane = i % LANES;
        if (lane == 0) {
            const kinks k = kinks_at(p, r, i);
            vstore(margins, k.margin), vstore(signs, k.signs), vstore(ball_signs, k.ball_signs);
        }
        const real force = force_of_norms(p, r, i);
        const bool tied = ROUNDING * force > 2 * ACCURACY * size * s->given.metric[i] &&
                          margins[lane] * p->metric[i] <= 4 * ROUNDING * force;
        const real sides[] = {r->tau * signs[lane], r->mu * ball_signs[lane]};
        const real centers[] = {p->center[i], p->ball_center[i]};
        real lower = p->lower[i], upper = p->upper[i];
        for (size_t n = 0; n < 2; n++) {
            lower = sides[n] > 0 ? greater(centers[n], lower) : lower;
            upper = sides[n] < 0 ? lesser(centers[n], upper) : upper;
        }
        s->lower[i] = tied ? lesser(lower - x[i], 0) : 0;
        s->upper[i] = tied ? greater(upper - x[i], 0) : 0;
    }
    evaluate_rows(s, x);
    for (size_t k = 0; k < p->A.count; k++) {
        const bool binds = at->y[k] != 0;
        s->move_lower[k] = binds ? 0 : lesser(p->row_lower[k] - p->values[k], 0);
        s->move_upper[k] = binds ? 0 : greater(p->row_upper[k] - p->values[k], 0);
    }
    subproblem moves = *p;
    moves.penalty = DISFOM_NONE, moves.ball_radius = INFINITY, drop_metric(&moves);
    moves.v = s->v, moves.lower = s->lower, moves.upper = s->upper;
    moves.row_lower = s->move_lower, moves.row_upper = s->move_upper;
    for (int sign = -1; sign <= 1; sign += 2) {
        for (size_t i = 0; i < p->A.length; i++)
            s->v[i] = sign * size * sin((real)(i + 1));
        const disfom_stop stop = optimise(s, &moves, NULL, &s->other, false);
        if (stop != DISFOM_SOLVED)
            return stop == DISFOM_GAP ? DISFOM_ILL_CONDITIONED : stop;
        if (largest_magnitude(s->other.relaxed.x, p->A.length) > ACCURACY * size)
            return DISFOM_TIED;
    }
    return DISFOM_SOLVED;
}

/* Raises the smallest entries of the metric in stages, each time with a v that leaves the force at
 * the answer as it is. On those coordinates a norm's force cancels against the rows', and leaves
 * the rounding of both in x. That rounding biases the next stage, so each is run twice. */
static disfom_stop raise_small_metrics(solver *s)
{
    const subproblem *p = &s->given;
    point *at = &s->answer;
    const real size = size_of_data(p, at), goal = MAX_LEVEL * size;
    const bool may_tie = ROUNDING * at->level > 2 * ACCURACY * size;
    real *metric = s->raised_metric;
    subproblem raised = *p;
    raised.v = s->v;
    real level = at->level;
    for (bool repeats = false; repeats || (level > 2 * goal && goal > 0); repeats = !repeats) {
        level = repeats ? level : greater(level / LEVEL_RATIO, goal);
        copy_values(s->x, at->relaxed.x, p->A.length);
        for (size_t i = 0; i < p->A.length; i++) {
            metric[i] = greater(force_of_norms(p, &at->relaxed, i) / level, p->metric[i]);
            const real share = p->metric[i] / metric[i];
            s->v[i] = share < 1 ? s->x[i] + share * (p->v[i] - s->x[i]) : p->v[i];
        }
        set_metric(&raised, metric, s->raised_mobility);
        const disfom_stop stop = optimise(s, &raised, at->y, at, false);
        if (stop != DISFOM_SOLVED)
            return stop;
        for (size_t i = 0; i < p->A.length; i++)
            if (metric[i] > p->metric[i] && fabs(at->relaxed.x[i] - s->x[i]) > WEIGHT_SLACK * level)
                return DISFOM_ILL_CONDITIONED;
    }
    return may_tie && size > 0 ? check_ties(s, &raised, size) : DISFOM_SOLVED;
}

/* Writes the point's x to s->x, with each free coordinate that is within `level` of 0, a center or
 * a bound put at the nearest. Returns how many changed. */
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
        vec snapped = x, least = vset(level);
        for (size_t n = 0; n < sizeof targets / sizeof *targets; n++) {
            const vec target = vclip(targets[n], lower, upper), distance = vdistance(x, target);
            snapped = vselect(mand(free, vat_most(distance, least)), target, snapped);
            least = vmin(distance, least);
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
        /* Any point of the set will do, if it is near. It need not be the nearest to 7 digits. */
        if (stop != DISFOM_SOLVED && !(gave_up(stop) && accept(s, &s->other)))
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

/* True if the answer's misses of the rows, which polish has just evaluated, are within the slack of
 * every point that is at least as large as `forced`. */
static bool meets_rows_at_any_size(const solver *s, real forced)
{
    const subproblem *p = &s->given;
    for (size_t k = 0; k < p->A.count; k++) {
        const real target = clamp(p->values[k], p->row_lower[k], p->row_upper[k]);
        const real miss = fabs(p->values[k] - target) + DBL_EPSILON * s->sizes[k];
        if (miss > DISFOM_ROW_SLACK * p->A.largest[k] * forced)
            return false;
    }
    return true;
}

/* True if the answer is in the set only by the slack of its own size. The projection of the origin
 * decides whether a set is empty, so that v does not. Most answers make that run needless. A gap
 * that rounded data explain is left to an answer that is about as large as its box. */
static bool hides_gap(solver *s)
{
    const subproblem *p = &s->given;
    real bound = 0;
    for (size_t k = 0; k < p->A.count; k++)
        bound = greater(fabs(clamp(0, p->row_lower[k], p->row_upper[k])), bound);
    /* The entries of a scaled row add up to at most twice the root of their count. */
    if (meets_rows_at_any_size(s, bound / (2 * sqrt((real)p->A.length))))
        return false;
    const subproblem origin = projection_of_origin(s, true);
    if (start_at(&origin, NULL, &s->other) == DISFOM_OK &&
        (s->other.error == 0 ||
         meets_rows_at_any_size(s, largest_magnitude(s->other.relaxed.x, p->A.length))))
        return false;
    if (look_for_gap(s, true) != DISFOM_GAP)
        return false;
    const real size = largest_magnitude(s->x, p->A.length);
    for (size_t i = 0; i < p->A.length; i++)
        if (greater(-p->lower[i], p->upper[i]) > ROUNDED_DATA * size)
            return true;
    const subproblem wider = widened(s, &origin, s->other.relaxed.x, ROUNDED_DATA, true);
    return ascend_with_estimates(s, &wider, NULL, &s->other, MAX_ESTIMATES, false) == DISFOM_GAP;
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
    const bool failed = gave_up(stop) || stop == DISFOM_OVERFLOW;
    if (stop == DISFOM_SOLVED ? hides_gap(s) : failed && look_for_gap(s, true) == DISFOM_GAP)
        return DISFOM_GAP;
    return s->hessian.failure == DISFOM_SOLVED ? stop : s->hessian.failure;
}
