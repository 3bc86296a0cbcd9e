/* A round computes the gradient from the matrix itself, brings the coordinates that most want to
 * move into the working set, and solves on that with its Gram matrix. So each round also refines
 * the one before, and the last is one that finds nothing to change. */
#include "rounds.h"

#include <string.h>

#include "basis.h"
#include "face.h"
#include "variables.h"

/* A refinement of this share of x leaves an error of about its square, which is an epsilon. */
#define REFINED 0x1p-26
/* Refinements that no longer shrink are noise. A fit's must leave x four digits. */
#define NOISY 0x1p-13
/* Each exchange adds errors to the basis and the factor, so they are made anew after this many more
 * exchanges than that costs. */
#define FEW_EXCHANGES 32
/* They are also made anew after this many rounds that no new coordinate helps, where two or three
 * are usual. The solve gives up when that has not helped several times. */
#define PATIENCE 5
#define MOST_IDLE_ROUNDS (5 * PATIENCE)
/* On the way to the set, the objective chooses among the variables that approach it at this share
 * of the best rate or more, as threshold pivoting does. */
#define FAIR_RATE 0.1

static qp_status measure_gradient(qp_state *s)
{
    qp_variables *v = &s->v;
    const size_t m = s->m, height = s->matrix.height;
    size_t count = 0;
    const double sign = s->matrix.is_hessian ? 1 : -1; /* `work` becomes b + Hx, or b - Ax. */
    double size = s->b_length;
    for (size_t j = m; j < s->n; j++) {
        s->list[count] = j;
        count += v->x[j] != 0;
    }
    for (size_t k = 0; k < count; k++) {
        const size_t j = s->list[k];
        s->list_columns[k] = s->column[j], s->values[k] = sign * v->x[j];
        size += v->scale[j] * fabs(v->x[j]);
    }
    memcpy(s->work, s->b, height * sizeof *s->work);
    qp_add_columns(s->loops, &s->matrix, s->list_columns, count, s->values, s->work);
    qp_hessian_product(s->loops, &s->matrix, s->column + m, s->n - m, s->work, v->gradient + m);
    for (size_t j = m; j < s->n; j++)
        v->gradient[j] = sign * v->gradient[j] + v->l2[j] * (v->x[j] - v->center[j]);
    memcpy(v->seen, v->x, s->n * sizeof *v->x);
    s->size = size;
    if (!isfinite(size * size))
        return QP_OUT_OF_RANGE;
    return disfom_should_stop(s->watch, s->n * height) ? QP_INTERRUPTED : QP_OK;
}

/* Outside the set, the best variable is the one that would reach it at the least cost. So the
 * search starts from a good vertex, which on a simplex is the best one. */
static void score_by_objective(qp_state *s, size_t count)
{
    qp_variables *v = &s->v;
    double gap = 0, fastest = 0, least = INFINITY, *const cost = s->values;
    for (size_t i = 0; i < s->m; i++)
        gap += fabs(v->x[i] - qp_clip(v->x[i], v->lower[i], v->upper[i])) / s->row_norm[i];
    for (size_t j = s->m; j < count; j++)
        fastest = qp_max(v->score[j] > 0 ? fabs(v->violation[j]) : 0, fastest);
    for (size_t j = 0; j < count; j++) {
        const bool is_fair = v->score[j] > 0 && fabs(v->violation[j]) >= FAIR_RATE * fastest;
        const double move = gap / v->violation[j], length = move * v->scale[j];
        cost[j] = is_fair ? move * v->gradient[j] + length * length / 2 : INFINITY;
        least = cost[j] < least ? cost[j] : least;
    }
    for (size_t j = 0; j < count; j++)
        if (v->score[j] > 0)
            v->score[j] = qp_max(1 / (cost[j] - least + DBL_MIN), DBL_MIN);
}

/* Finds the violations of the first `count` variables, and scores those that rest. */
static void price(qp_state *s, size_t count)
{
    qp_update_multipliers(s);
    qp_prices prices = {.rows = {s->rows, s->stride, count, s->list, 0},
                        .multipliers = s->values,
                        .ball_multiplier = s->problem->ball_radius.data ? s->y[0] : 0,
                        .objective = !s->is_infeasible,
                        .rounding = s->rounding,
                        .size = s->size};
    for (size_t i = 0; i < s->m; i++)
        if (s->y[i] != 0)
            s->list[prices.rows.count] = i, s->values[prices.rows.count++] = s->y[i];
    s->loops->price(&s->v, &prices);
    for (size_t k = 0; k < qp_count_free(s); k++)
        s->v.score[s->free[k]] = 0;
    if (s->is_infeasible)
        score_by_objective(s, count);
}

/* The next variable to free, or the size of the working set if there is none. */
static size_t choose(const qp_state *s)
{
    if (!qp_may_be_cycling(s))
        return s->loops->greatest(s->working, s->v.score);
    size_t j = 0;
    while (j < s->working && !(s->v.score[j] > 0))
        j++;
    return j;
}

/* Frees up to `most` variables, best first, and counts them. */
static qp_status release_best(qp_state *s, size_t most, size_t *count)
{
    *count = 0;
    for (size_t j; *count < most && (j = choose(s)) < s->working;) {
        qp_outcome outcome;
        s->v.score[j] = 0;
        QP_TRY(qp_release(s, j, *count == 0, &outcome));
        *count += outcome == QP_FREED || outcome == QP_SLID;
        if (outcome == QP_DEPENDENT || outcome == QP_SLID)
            break;
    }
    return QP_OK;
}

/* Solves on the working set. With `is_new`, the face has no superbasic variable yet. */
static qp_status descend(qp_state *s, bool is_new)
{
    for (size_t before = s->factor.order, count = 1; count;) {
        if (s->is_infeasible)
            is_new = !(s->is_infeasible = qp_place_slacks(s));
        if (is_new)
            QP_TRY(qp_release_all_between(s));
        is_new = false;
        QP_TRY(qp_minimise_on_face(s));
        if (s->exchanges > qp_count_free(s) + FEW_EXCHANGES) {
            QP_TRY(qp_refactorise(s));
            QP_TRY(qp_minimise_on_face(s));
        }
        /* While the variables that are freed stay free, one more is freed each time, which saves
         * passes over the Gram matrix. Where columns compete, that falls back to one. */
        const size_t gained = s->factor.order > before ? s->factor.order - before : 0;
        before = s->factor.order;
        price(s, s->working);
        QP_TRY(release_best(s, s->stalls ? 1 : gained + 1, &count));
    }
    return QP_OK;
}

/* Whether the free variables meet their conditions at the last prices. The resting ones do, or one
 * would have been freed. */
static bool is_stationary(const qp_state *s)
{
    for (size_t k = 0; k < qp_count_free(s); k++) {
        const size_t j = s->free[k];
        double terms;
        if (s->v.violation[j] == 0)
            continue;
        qp_reduced_slope(s, j, &terms);
        const double allowed = QP_CHECK_MARGIN * (qp_reduced_noise(s, k) + s->rounding * terms);
        if (!(fabs(s->v.violation[j]) <= allowed && allowed < INFINITY))
            return false;
    }
    return true;
}

/* If a refinement has left next to nothing of x, the answer is 0. No relative test would accept the
 * ever smaller errors that lead there. If it is not 0, the next round moves x again. */
static void clear_if_vanished(qp_state *s)
{
    qp_variables *v = &s->v;
    double size = s->b_length;
    for (size_t j = s->m; j < s->n; j++)
        size += v->scale[j] * fabs(v->x[j]);
    for (size_t k = 0; size <= NOISY * s->moved && k < qp_count_free(s); k++) {
        const size_t j = s->free[k];
        if (v->scale[j] > 0)
            v->x[j] = qp_clip(0, v->left[j], v->right[j]);
    }
}

/* At the point nearest the set, moves the bounds that it misses by no more than a row may. */
static void touch_set(qp_state *s)
{
    qp_variables *v = &s->v;
    for (size_t i = 0; i < s->m; i++) {
        v->lower[i] = v->x[i] < v->lower[i] ? v->x[i] : v->lower[i];
        v->upper[i] = qp_max(v->x[i], v->upper[i]);
    }
}

qp_status qp_solve_vector(qp_state *s, bool keeps_face)
{
    bool is_new = !keeps_face, is_fresh = !keeps_face, may_prune = true;
    double last_moved = INFINITY;
    s->steps = 0, s->stalls = s->changes = 0;
    for (size_t idle = 0; idle < MOST_IDLE_ROUNDS; is_fresh = true) {
        if (is_new)
            qp_reset_face(s);
        else if (is_fresh)
            qp_restore_rows(s);
        if (is_fresh)
            QP_TRY(measure_gradient(s));
        bool grew = false;
        if (s->working < s->n) {
            price(s, s->n);
            if (idle) /* No new coordinate helped in the last round. */
                QP_TRY(qp_confirm_outside(s));
            QP_TRY(qp_grow_working_set(s, is_new, &grew));
        }
        s->changes = 0, s->moved = 0;
        qp_aim(s);
        /* The others were priced before this step, so it must not change their gradient. */
        const bool are_priced =
            s->working == s->n || sqrt(qp_square(s->factor.order, s->factor.u)) <=
                                      QP_CHECK_MARGIN * s->rounding * s->size;
        QP_TRY(descend(s, is_new));

        const bool is_quiet = is_fresh && !grew && !s->changes;
        const bool is_refined =
            (s->moved <= REFINED * s->size && are_priced) ||
            (s->moved > last_moved / 2 && (s->matrix.is_hessian || s->moved <= NOISY * s->size));
        last_moved = is_quiet ? s->moved : INFINITY;
        idle = grew && s->changes ? 0 : idle + 1;
        is_new = false;
        const bool is_optimal = is_quiet && is_refined && is_stationary(s);
        bool is_inside = is_optimal && qp_rows_hold(s);
        if (is_optimal && !is_inside) /* A ball of radius 0 has no room for a sum's rounding. */
            is_inside = qp_snap_basic(s);
        if (is_optimal && s->is_infeasible && !is_inside && qp_rows_conflict(s))
            return QP_INFEASIBLE;
        if (is_inside && s->is_infeasible) {
            touch_set(s);
        } else if (is_inside) {
            /* Rounding leaves coordinates beside kinks at which they could rest, as in an exact
             * fit. They are put there once, and those that must move are freed again. */
            if (!may_prune)
                qp_snap_basic(s);
            if (!may_prune || !qp_rest_all_near(s))
                return QP_OK;
            may_prune = false;
        } else if (idle && idle % PATIENCE == 0) {
            is_new = !qp_rows_hold(s); /* Only a new start can lead back into the set. */
            QP_TRY(qp_refactorise(s));
        } else if (is_quiet) {
            clear_if_vanished(s);
        }
    }
    return QP_UNSOLVED;
}
