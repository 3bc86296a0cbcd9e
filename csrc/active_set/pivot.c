#include "pivot.h"

#include <string.h>

#include "basis.h"

/* The Gram matrix gives a pivot's square with an error of an epsilon times the square of its
 * direction's reach. Above this share of that square, the pivot keeps six digits. */
#define TRUSTED_SQUARE 0x1p-30
/* It takes a solve to find that reach. Above this share of the variable's own reach squared, the
 * solve is saved, since on a face with no small pivot the two are seldom far apart. */
#define SAFE_SQUARE 0x1p-18
/* Each pass over A gains the digits that the face's condition number leaves. */
#define MOST_PASSES 4

double qp_reach(const qp_state *s, size_t q)
{
    double reach = s->v.scale[s->free[s->m + q]];
    for (size_t i = 0; i < s->m; i++)
        reach += fabs(qp_tableau_row(s, i)[q]) * s->v.scale[s->free[i]];
    return reach;
}

static void move_basic(qp_state *s, size_t count, double share)
{
    const double *const moves = s->direction + s->m;
    for (size_t i = 0; i < s->m; i++) {
        const double *const row = qp_tableau_row(s, i);
        double sum = 0, terms = 0;
        for (size_t k = 0; k < count; k++)
            sum -= row[k] * moves[k], terms += fabs(row[k] * moves[k]);
        s->direction[i] = qp_flushed(sum, terms, share);
    }
}

void qp_complete_direction(qp_state *s, size_t count, double share)
{
    move_basic(s, count, share);
    qp_flush_moves(s, s->direction, s->m + count);
}

/* Turns a gradient on the free variables into the reduced one, in its superbasic part. */
static double *reduce(const qp_state *s, double *gradient)
{
    double *const reduced = gradient + s->m;
    for (size_t i = 0; i < s->m; i++)
        for (size_t k = 0; gradient[i] != 0 && k <= s->factor.order; k++)
            reduced[k] -= gradient[i] * qp_tableau_row(s, i)[k];
    return reduced;
}

/* Adds a multiple of the Hessian's column j on the free variables. Slacks have none. */
static void add_gram_row(const qp_state *s, size_t j, double factor, double *to)
{
    const size_t m = s->m, count = qp_count_free(s) + 1;
    if (j < m || factor == 0)
        return;
    const double *const row = s->gram + (j - m) * s->gram_stride;
    for (size_t k = 0; k < count; k++)
        if (s->free[k] >= m)
            to[k] += factor * row[s->free[k] - m];
}

/* Sets the direction of least curvature in which the new variable rises by 1. Returns its reach. */
static double set_direction(qp_state *s)
{
    const qp_factor *f = &s->factor;
    double *const moves = s->direction + s->m, reach = 0;
    for (size_t k = 0; k < f->order; k++)
        moves[k] = -s->entering[k];
    s->loops->backward(f->order, f->R, f->stride, moves);
    moves[f->order] = 1;
    /* No small move is set to 0 here, since its absence would be measured as curvature. */
    move_basic(s, f->order + 1, 0);
    for (size_t k = 0; k <= f->order; k++)
        reach += fabs(moves[k]) * qp_reach(s, k);
    return reach;
}

/* Measures the direction's curvature from A itself, and corrects the column by what the face can
 * still take out of it. This gives a factor as accurate as that of QR (Bjorck, "Stability analysis
 * of the method of seminormal equations", 1987). *gain is the correction's square. */
static double measure_curvature(qp_state *s, double *gain)
{
    const qp_factor *f = &s->factor;
    const size_t end = qp_count_free(s) + 1;
    size_t count = 0;
    for (size_t k = 0; k < end; k++) {
        s->spare[k] = 0;
        if (s->free[k] >= s->m) {
            s->list[count] = k, s->list_columns[count] = s->column[s->free[k]];
            s->values[count++] = s->direction[k];
        }
    }
    memset(s->work, 0, s->matrix.height * sizeof *s->work);
    qp_add_columns(s->loops, &s->matrix, s->list_columns, count, s->values, s->work);
    qp_hessian_product(s->loops, &s->matrix, s->list_columns, count, s->work, s->terms);
    double curvature = qp_square(s->matrix.height, s->work);
    for (size_t k = 0; k < count; k++) {
        const double ridge = s->v.l2[s->free[s->list[k]]] * s->values[k];
        s->spare[s->list[k]] = s->terms[k] + ridge;
        curvature += ridge * s->values[k];
    }
    double *const correction = reduce(s, s->spare);
    s->loops->forward(f->order, f->R, f->stride, correction);
    for (size_t k = 0; k < f->order; k++)
        s->entering[k] += correction[k];
    *gain = qp_square(f->order, correction);
    return curvature;
}

/* Returns the square of a pivot that the Gram matrix may have lost, or 0 for a flat direction. */
static double small_square(qp_state *s, double square)
{
    double reach = set_direction(s), noise = QP_CANCELLED;
    if (square > TRUSTED_SQUARE * reach * reach)
        return square;
    if (s->matrix.is_hessian) {
        noise = sqrt(s->rounding);
        square = square > s->rounding * reach * reach ? square : 0;
    }
    for (size_t pass = 0; !s->matrix.is_hessian && pass < MOST_PASSES; pass++) {
        double gain;
        square = measure_curvature(s, &gain);
        reach = set_direction(s);
        square = sqrt(square) > s->rounding * reach ? square : 0;
        if (gain <= square / 4 || square == 0) {
            square = qp_max(square - gain, 0);
            break;
        }
    }
    s->has_small_pivot |= square > 0;
    if (square > 0)
        return square;
    /* A variable whose part in the direction is noise must not end it, since the face would stay
     * flat without that variable. */
    for (size_t k = 0; k < s->factor.order; k++)
        if (fabs(s->direction[s->m + k]) * qp_reach(s, k) <= noise * reach)
            s->direction[s->m + k] = 0;
    qp_complete_direction(s, s->factor.order + 1, noise);
    return 0;
}

void qp_find_column(qp_state *s)
{
    const qp_factor *f = &s->factor;
    const size_t last = qp_count_free(s);
    if (s->is_infeasible) { /* The objective is linear, and no variable is superbasic. */
        s->entering[0] = 0, s->direction[last] = 1;
        qp_complete_direction(s, 1, 0);
        return;
    }
    memset(s->spare, 0, (last + 1) * sizeof *s->spare);
    add_gram_row(s, s->free[last], 1, s->spare);
    for (size_t i = 0; i < s->m; i++)
        add_gram_row(s, s->free[i], -qp_tableau_row(s, i)[f->order], s->spare);
    memcpy(s->entering, reduce(s, s->spare), (f->order + 1) * sizeof *s->entering);
    s->loops->forward(f->order, f->R, f->stride, s->entering);
    double square = s->entering[f->order] - qp_square(f->order, s->entering);
    const double reach = qp_reach(s, f->order);
    if (s->has_small_pivot || !(square > SAFE_SQUARE * reach * reach))
        square = small_square(s, square);
    s->entering[f->order] = sqrt(square);
}
