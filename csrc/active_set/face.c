#include "face.h"

#include <string.h>

#include "basis.h"
#include "pivot.h"
#include "variables.h"

/* A move that ends within this share of its length from a kink, or from 0, ends there. So variables
 * that meet their kinks together all get the kinks' bits. */
#define TIED (256 * DBL_EPSILON)
/* A variable takes the place of a basic one that would add this many times its own length to its
 * direction. That column would be in every direction, and make them nearly parallel. */
#define IMBALANCE 64
/* Rounding leaves a coordinate this near its kink if the face's condition number is up to 1e5. */
#define NEAR (1e5 * DBL_EPSILON)
/* The steps allowed for each variable, where a few are usual. Many rows on columns of very
 * different lengths can take hundreds. */
#define STEPS_PER_VARIABLE 1000

static void cut_piece(qp_variables *v, size_t j, double kink, bool rises)
{
    if (kink < v->x[j] || (kink == v->x[j] && rises))
        v->left[j] = qp_max(kink, v->left[j]);
    else if (kink < v->right[j])
        v->right[j] = kink;
}

/* Stands a resting variable after the last free one, with its piece and its tableau's column. */
static qp_status nominate(qp_state *s, size_t j, bool rises)
{
    qp_variables *v = &s->v;
    QP_TRY(qp_widen_face(s));
    v->left[j] = v->lower[j], v->right[j] = v->upper[j];
    if (v->l1[j] > 0)
        cut_piece(v, j, v->center[j], rises);
    if (v->ball_weight[j] > 0)
        cut_piece(v, j, v->ball_center[j], rises);
    s->free[qp_count_free(s)] = j;
    for (size_t i = 0; i < s->m; i++)
        s->values[i] = qp_coefficient(s, i, j);
    qp_solve_basis(s, s->values, s->entering);
    for (size_t i = 0; i < s->m; i++)
        qp_tableau_row(s, i)[s->factor.order] = s->entering[i];
    const size_t work = (qp_count_free(s) + 1) * qp_count_free(s) + s->working;
    return disfom_should_stop(s->watch, work) ? QP_INTERRUPTED : QP_OK;
}

/* Makes the nominee superbasic, with the column that qp_find_column found and this slope. */
static void admit(qp_state *s, double slope)
{
    const size_t q = s->factor.order, j = s->free[s->m + q];
    const double pivot = s->entering[q];
    for (size_t k = 0; k < q; k++)
        slope -= s->entering[k] * s->factor.u[k];
    qp_append_column(&s->factor, s->entering, pivot > 0 ? slope / pivot : 0);
    s->seat[j] = QP_SUPERBASIC, s->changes++;
    size_t heaviest = QP_NONE;
    double most = IMBALANCE * s->v.scale[j];
    for (size_t i = 0; pivot > 0 && i < s->m; i++) {
        const double length = fabs(qp_tableau_row(s, i)[q]) * s->v.scale[s->free[i]];
        if (length > most)
            most = length, heaviest = i;
    }
    if (heaviest != QP_NONE) {
        qp_exchange(s, heaviest, q);
        qp_update_multipliers(s);
    }
}

/* Brings the working set's gradient up to date with the moves of these variables. */
static void catch_up(qp_state *s, const size_t *variables, size_t count)
{
    qp_variables *v = &s->v;
    qp_lines rows = {s->gram, s->gram_stride, s->working - s->m, s->list, 0};
    double moved = 0;
    for (size_t k = 0; k < count; k++) {
        const size_t j = variables[k];
        const double move = v->x[j] - v->seen[j];
        if (j >= s->m && move != 0) {
            s->list[rows.count] = j - s->m, s->values[rows.count++] = move;
            moved += v->scale[j] * fabs(move);
            v->seen[j] = v->x[j];
        }
    }
    s->loops->combine(rows, s->values, v->gradient + s->m);
    s->moved += moved, s->size += moved;
}

/* Rests free variable k. A basic one first gives its seat to the superbasic one that can move it
 * with the least change of the fit. If none can move it, it stays basic. */
static void rest(qp_state *s, size_t k)
{
    size_t q = k < s->m ? QP_NONE : k - s->m;
    if (k < s->m) {
        double best = INFINITY;
        for (size_t other = 0; other < s->factor.order; other++) {
            const double entry = fabs(qp_tableau_row(s, k)[other]);
            if (entry > 0 && qp_reach(s, other) / entry <= best)
                best = qp_reach(s, other) / entry, q = other;
        }
        if (q == QP_NONE)
            return;
        qp_exchange(s, k, q);
    }
    size_t *const superbasic = s->free + s->m;
    catch_up(s, superbasic + q, 1);
    s->seat[superbasic[q]] = QP_RESTING, s->changes++;
    qp_delete_column(s->loops, &s->factor, q);
    for (size_t later = q; later < s->factor.order; later++)
        superbasic[later] = superbasic[later + 1];
    for (size_t i = 0; i < s->m; i++)
        for (size_t later = q; later < s->factor.order; later++)
            qp_tableau_row(s, i)[later] = qp_tableau_row(s, i)[later + 1];
}

/* Of two free variables that meet their kinks together, whether the first should be the one to
 * rest. The faster makes the better pivot. */
static bool wins_tie(const qp_state *s, size_t k, size_t other)
{
    const size_t a = s->free[k], b = s->free[other];
    if (qp_may_be_cycling(s))
        return a < b;
    return fabs(s->direction[k]) * s->v.unit[a] > fabs(s->direction[other]) * s->v.unit[b];
}

/* Shortens *length to the first kink along the direction, and returns its free variable. It leaves
 * the kink that is ahead of each in s->values. The first loop has no branch to mispredict. */
static size_t first_kink(qp_state *s, double *length)
{
    const double *const ends[] = {s->v.left, s->v.right}, *const x = s->v.x;
    const size_t count = qp_count_free(s);
    double *const lengths = s->spare, least = *length;
    for (size_t k = 0; k < count; k++) {
        const size_t j = s->free[k];
        s->values[k] = ends[s->direction[k] > 0][j];
        lengths[k] = fabs((s->values[k] - x[j]) / s->direction[k]); /* Not finite at rate 0. */
        least = lengths[k] < least ? lengths[k] : least;
    }
    size_t first = QP_NONE;
    for (size_t k = 0; least < *length && k < count; k++)
        if (lengths[k] == least && (first == QP_NONE || wins_tie(s, k, first)))
            first = k;
    *length = least;
    return first;
}

/* Moves along the direction by `length`, or to the first kink, where that variable comes to rest.
 * The factor's u shrinks as it does along Newton's step. */
static qp_status step(qp_state *s, double length, bool *is_blocked)
{
    const size_t blocker = first_kink(s, &length), count = qp_count_free(s);
    if (length == INFINITY)
        return s->matrix.is_hessian && !s->is_infeasible ? QP_UNBOUNDED : QP_UNSOLVED;
    for (size_t k = 0; length > 0 && k < count; k++) {
        double *const x = s->v.x + s->free[k];
        const double move = length * s->direction[k], tied = TIED * fabs(move);
        if (fabs(s->values[k] - *x) - fabs(move) < tied)
            *x = s->values[k];
        else if (fabs(*x + move) < tied)
            *x = qp_clip(0, s->v.left[s->free[k]], s->v.right[s->free[k]]);
        else if (move != 0)
            *x += move;
    }
    if (blocker != QP_NONE)
        s->v.x[s->free[blocker]] = s->values[blocker];
    for (size_t k = 0; k < s->factor.order; k++)
        s->factor.u[k] *= 1 - length;
    *is_blocked = blocker != QP_NONE;
    if (*is_blocked)
        rest(s, blocker);
    s->stalls = length > 0 ? 0 : s->stalls + 1;
    if ((size_t)++s->steps > STEPS_PER_VARIABLE * s->n)
        return QP_UNSOLVED;
    return disfom_should_stop(s->watch, count * count) ? QP_INTERRUPTED : QP_OK;
}

void qp_aim(qp_state *s)
{
    qp_factor *f = &s->factor;
    if (!f->order)
        return;
    qp_update_multipliers(s);
    for (size_t k = 0; k < f->order; k++) {
        double terms;
        const double slope = qp_reduced_slope(s, s->free[s->m + k], &terms);
        f->u[k] = qp_flushed(slope, terms, 2 * DBL_EPSILON);
    }
    s->loops->forward(f->order, f->R, f->stride, f->u);
}

qp_status qp_minimise_on_face(qp_state *s)
{
    const qp_factor *f = &s->factor;
    for (bool is_blocked = true; is_blocked && f->order;) {
        for (size_t k = 0; k < f->order; k++)
            s->direction[s->m + k] = -f->u[k];
        s->loops->backward(f->order, f->R, f->stride, s->direction + s->m);
        qp_complete_direction(s, f->order, QP_CANCELLED);
        QP_TRY(step(s, 1, &is_blocked));
    }
    catch_up(s, s->free, qp_count_free(s));
    return QP_OK;
}

/* Whether the objective falls by more than rounding along the nominee's flat direction. The
 * squares are constant along it, so their gradient, which would add only errors, is left out. */
static bool falls(const qp_state *s, double sign)
{
    const bool only_penalty = !s->matrix.is_hessian && !s->is_infeasible;
    double slope = 0, noise = 0;
    for (size_t k = 0; k <= qp_count_free(s); k++) {
        const size_t j = s->free[k];
        slope += s->direction[k] * (only_penalty ? qp_penalty_slope(&s->v, j) : qp_slope(s, j));
        noise +=
            fabs(s->direction[k]) * (only_penalty ? QP_CANCELLED * s->v.l1[j] : qp_noise(s, j));
    }
    return sign * slope < -noise;
}

/* Whether the nominee's flat direction meets no kink, and the rounding of H may be why it falls. A
 * semidefinite H adds no slope to a flat direction, so g and the penalty must be level along it,
 * but for a tilt of the root of that rounding. *is_noise says whether the whole slope is within
 * that rounding. If it is not, H must have a part in it. */
static bool is_level_ray(const qp_state *s, double sign, bool *is_noise)
{
    const qp_variables *v = &s->v;
    const double allowance = s->problem->allowance;
    double slope = 0, reach = 0, linear = 0, terms = 0;
    if (!s->matrix.is_hessian || s->is_infeasible)
        return false;
    for (size_t k = 0; k <= qp_count_free(s); k++) {
        const size_t j = s->free[k];
        const double move = sign * s->direction[k], g = j < s->m ? 0 : s->b[s->column[j]];
        if (move != 0 && isfinite(move > 0 ? v->right[j] : v->left[j]))
            return false;
        slope += move * qp_slope(s, j), reach += fabs(move) * v->scale[j];
        linear += move * (g + qp_penalty_slope(v, j)), terms += fabs(move) * (fabs(g) + v->l1[j]);
    }
    const double noise = allowance * reach * s->size;
    *is_noise = -slope <= noise;
    return -linear <= sqrt(allowance) * terms && (*is_noise || fabs(slope - linear) > noise);
}

static qp_status release_if_independent(qp_state *s, size_t j, bool rises)
{
    QP_TRY(nominate(s, j, rises));
    qp_find_column(s);
    if (s->entering[s->factor.order] > 0)
        admit(s, 0);
    return QP_OK;
}

/* Moves the nominee along its flat direction, up to the first kink. */
static qp_status slide(qp_state *s, size_t j, double sign)
{
    admit(s, 0);
    for (size_t k = 0; k < qp_count_free(s); k++)
        s->direction[k] *= sign;
    QP_TRY(step(s, INFINITY, &(bool){false}));
    catch_up(s, s->free, qp_count_free(s));
    /* Its column is a combination of the others, and has their errors many times over. Those would
     * grow with each slide, so the column is found anew on the smaller face. */
    if (s->seat[j] == QP_SUPERBASIC) {
        s->factor.order--, s->seat[j] = QP_RESTING;
        QP_TRY(release_if_independent(s, j, s->v.x[j] < s->v.right[j]));
    }
    qp_aim(s);
    return QP_OK;
}

/* Nominates a variable to move as its violation says. *slope is then the Lagrangian's, or 0 if that
 * is no descent beyond its rounding errors. */
static qp_status try_violator(qp_state *s, size_t j, double *slope)
{
    const bool rises = s->v.violation[j] > 0;
    double terms;
    QP_TRY(nominate(s, j, rises));
    *slope = qp_reduced_slope(s, j, &terms);
    if (!((rises ? -*slope : *slope) > qp_reduced_noise(s, qp_count_free(s))))
        *slope = 0;
    return QP_OK;
}

qp_status qp_confirm_outside(qp_state *s)
{
    for (size_t j = s->working; j < s->n; j++) {
        double slope = 0;
        if (s->v.score[j] > 0)
            QP_TRY(try_violator(s, j, &slope));
        s->v.score[j] = slope == 0 ? 0 : s->v.score[j];
    }
    return QP_OK;
}

qp_status qp_release(qp_state *s, size_t j, bool may_slide, qp_outcome *outcome)
{
    const double sign = s->v.violation[j] > 0 ? 1 : -1;
    const size_t q = s->factor.order;
    double slope;
    QP_TRY(try_violator(s, j, &slope));
    *outcome = QP_NO_DESCENT;
    if (slope == 0)
        return QP_OK;
    qp_find_column(s);
    if (s->entering[q] > 0) {
        *outcome = QP_FREED;
        admit(s, slope);
    } else if (!may_slide) {
        *outcome = QP_DEPENDENT;
    } else if (falls(s, sign)) {
        bool is_noise;
        if (is_level_ray(s, sign, &is_noise))
            return is_noise ? QP_OK : QP_UNSOLVED;
        *outcome = QP_SLID;
        return slide(s, j, sign);
    }
    return QP_OK;
}

qp_status qp_release_all_between(qp_state *s)
{
    const qp_variables *v = &s->v;
    for (int is_central = 0; is_central < 2; is_central++)
        for (size_t j = s->m; j < s->working; j++)
            if (!qp_is_at_kink(v, j) && s->seat[j] == QP_RESTING &&
                (v->x[j] == v->center[j]) == is_central)
                QP_TRY(release_if_independent(s, j, true));
    qp_aim(s);
    return QP_OK;
}

/* Makes a resting coordinate basic, in place of the slack with the largest pivot among those that
 * did not have these seats. The factor is empty. */
static qp_status make_basic(qp_state *s, size_t j, const size_t *seats)
{
    QP_TRY(nominate(s, j, s->v.x[j] < s->v.right[j]));
    size_t best = QP_NONE;
    double most = 0;
    for (size_t i = 0; i < s->m; i++)
        if (s->free[i] == i && seats[i] >= s->m && fabs(s->entering[i]) / s->row_norm[i] > most)
            most = fabs(s->entering[i]) / s->row_norm[i], best = i;
    if (best != QP_NONE) {
        qp_append_column(&s->factor, &(double){0}, 0);
        qp_exchange(s, best, 0);
        s->factor.order = 0, s->seat[best] = QP_RESTING;
    }
    return QP_OK;
}

qp_status qp_refactorise(qp_state *s)
{
    size_t *const seats = memcpy(s->old_seat, s->seat, s->working * sizeof *seats);
    qp_reset_basis(s);
    for (size_t j = s->m; j < s->working; j++)
        if (seats[j] < s->m)
            QP_TRY(make_basic(s, j, seats));
    for (size_t j = 0; j < s->working; j++)
        if (seats[j] == QP_SUPERBASIC && s->seat[j] == QP_RESTING)
            QP_TRY(release_if_independent(s, j, s->v.x[j] < s->v.right[j]));
    s->exchanges = 0;
    qp_aim(s);
    return QP_OK;
}

static double largest_in_rows(const qp_state *s)
{
    double largest = 0;
    for (size_t j = s->m; s->m && j < s->n; j++)
        largest = qp_max(fabs(s->v.x[j]), largest);
    return largest;
}

/* Puts a free coordinate on its nearer kink, if the move is within this share of the fit's size and
 * of the largest coordinate, by which rows are judged. Returns whether it is there. */
static bool snap(qp_state *s, size_t j, double share, double largest)
{
    qp_variables *v = &s->v;
    const double kink = v->x[j] - v->left[j] < v->right[j] - v->x[j] ? v->left[j] : v->right[j];
    const double gap = fabs(v->x[j] - kink);
    if (j < s->m || !(gap * v->scale[j] <= share * s->size) || (s->m && gap > share * largest))
        return false;
    v->x[j] = kink;
    return true;
}

bool qp_rest_all_near(qp_state *s)
{
    const double largest = largest_in_rows(s);
    bool has_moved = false;
    for (size_t k = qp_count_free(s); k-- > 0;) {
        const size_t j = s->free[k];
        if (snap(s, j, NEAR, largest)) {
            has_moved |= s->v.x[j] != s->v.seen[j];
            rest(s, k);
        }
    }
    return has_moved;
}

bool qp_snap_basic(qp_state *s)
{
    const double largest = largest_in_rows(s);
    for (size_t i = 0; i < s->m; i++)
        snap(s, s->free[i], QP_CHECK_MARGIN * s->rounding, largest);
    if (qp_rows_hold(s))
        return true;
    memcpy(s->v.x + s->m, s->v.seen + s->m, (s->n - s->m) * sizeof *s->v.x);
    return false;
}
