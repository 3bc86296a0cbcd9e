#include "basis.h"

#include <string.h>

/* A row's value is exact but for the rounding of its terms, which is within this share of them. */
#define ROW_ROUNDING (4 * DBL_EPSILON)

typedef struct {
    double value, terms, lost;
} row_sum;

/* Kahan's summation, since a row may have many terms of one sign. */
static void add_term(row_sum *sum, double term)
{
    const double corrected = term - sum->lost, value = sum->value + corrected;
    sum->lost = (value - sum->value) - corrected;
    sum->value = value, sum->terms += fabs(term);
}

static row_sum measure_row(const qp_state *s, size_t i)
{
    const qp_variables *v = &s->v;
    const bool is_ball = i == 0 && s->problem->ball_radius.data;
    const double *const row = s->rows + i * s->stride;
    row_sum sum = {0};
    for (size_t j = s->m; j < s->n; j++) {
        const double term =
            is_ball ? v->ball_weight[j] * fabs(v->x[j] - v->ball_center[j]) : row[j] * v->x[j];
        if (term != 0)
            add_term(&sum, term);
    }
    return sum;
}

bool qp_place_slacks(qp_state *s)
{
    qp_variables *v = &s->v;
    bool is_outside = false;
    for (size_t i = 0; i < s->m; i++) {
        const bool below = v->x[i] < v->lower[i];
        const bool above = v->x[i] > v->upper[i];
        v->left[i] = below ? -INFINITY : above ? v->upper[i] : v->lower[i];
        v->right[i] = below ? v->lower[i] : above ? INFINITY : v->upper[i];
        is_outside |= below || above;
    }
    return is_outside;
}

void qp_reset_basis(qp_state *s)
{
    s->factor.order = s->exchanges = 0, s->has_small_pivot = false;
    memset(s->inverse, 0, s->m * s->m * sizeof *s->inverse);
    for (size_t j = s->m; j < s->n; j++)
        s->seat[j] = QP_RESTING;
    for (size_t i = 0; i < s->m; i++) {
        s->free[i] = s->seat[i] = i;
        s->inverse[i * s->m + i] = -1;
    }
}

void qp_reset_face(qp_state *s)
{
    qp_variables *v = &s->v;
    qp_reset_basis(s);
    for (size_t i = 0; i < s->m; i++) {
        const row_sum row = measure_row(s, i);
        const double within = qp_clip(row.value, v->lower[i], v->upper[i]);
        v->x[i] = fabs(row.value - within) <= ROW_ROUNDING * row.terms ? within : row.value;
    }
    s->is_infeasible = qp_place_slacks(s);
}

void qp_solve_basis(qp_state *s, const double *column, double *out)
{
    const size_t m = s->m;
    double *const terms = s->terms;
    for (size_t k = 0; k < m; k++)
        out[k] = terms[k] = 0;
    for (size_t i = 0; i < m; i++) {
        /* A basic slack's column of the inverse has only one entry, at its seat. */
        const size_t first = s->seat[i] < m ? s->seat[i] : 0, end = s->seat[i] < m ? first + 1 : m;
        for (size_t k = first; column[i] != 0 && k < end; k++) {
            const double term = s->inverse[i * m + k] * column[i];
            out[k] += term, terms[k] += fabs(term);
        }
    }
    for (size_t k = 0; k < m; k++)
        out[k] = qp_flushed(out[k], terms[k], QP_CANCELLED);
    qp_flush_moves(s, out, m);
}

void qp_flush_moves(const qp_state *s, double *moves, size_t count)
{
    if (s->m < 2) /* The inverse is a single number, which no sum has spoilt. */
        return;
    double largest = 0;
    for (size_t k = 0; k < count; k++)
        largest = qp_max(fabs(moves[k]) * s->v.unit[s->free[k]], largest);
    for (size_t i = 0; i < s->m; i++)
        if (fabs(moves[i]) * s->v.unit[s->free[i]] <= QP_CANCELLED * largest)
            moves[i] = 0;
}

static void subtract(size_t count, double factor, const double *a, double *from)
{
    for (size_t k = 0; factor != 0 && k < count; k++)
        from[k] = qp_flushed(from[k] - factor * a[k], fabs(from[k]), QP_CANCELLED);
}

void qp_exchange(qp_state *s, size_t i, size_t q)
{
    const size_t m = s->m, order = s->factor.order;
    double *const ratios = qp_tableau_row(s, i), *const column = s->terms;
    const double pivot = ratios[q];
    ratios[q] = 1;
    for (size_t k = 0; k < order; k++)
        ratios[k] /= pivot;
    for (size_t k = 0; k < m; k++) {
        double *const row = qp_tableau_row(s, k);
        column[k] = k == i ? 0 : row[q];
        if (k != i) {
            row[q] = 0;
            subtract(order, column[k], ratios, row);
        }
    }
    for (double *line = s->inverse; line < s->inverse + m * m; line += m)
        subtract(m, line[i] /= pivot, column, line);
    qp_substitute_column(s->loops, &s->factor, q, ratios);

    const size_t leaving = s->free[i], entering = s->free[m + q];
    s->free[i] = entering, s->seat[entering] = i;
    s->free[m + q] = leaving, s->seat[leaving] = QP_SUPERBASIC;
    s->exchanges++;
}

double qp_reduced_slope(const qp_state *s, size_t j, double *terms)
{
    double slope = qp_slope(s, j);
    *terms = s->is_infeasible ? fabs(slope) : fabs(s->v.gradient[j]) + s->v.l1[j];
    for (size_t i = 0; i < s->m; i++) {
        const double term = s->y[i] == 0 ? 0 : s->y[i] * qp_coefficient(s, i, j);
        slope += term, *terms += fabs(term);
    }
    return slope;
}

double qp_reduced_noise(const qp_state *s, size_t k)
{
    const double *const unit = s->v.unit;
    double noise = qp_noise(s, s->free[k]);
    for (size_t i = 0; i < s->m; i++) {
        /* The solve for the multipliers spreads the errors over all the basic variables. */
        const double share =
            k < s->m ? unit[s->free[k]] / unit[s->free[i]] : fabs(qp_tableau_row(s, i)[k - s->m]);
        noise += share * qp_noise(s, s->free[i]);
    }
    return noise;
}

void qp_update_multipliers(qp_state *s)
{
    const size_t m = s->m;
    double *const residual = s->terms, terms;
    for (size_t i = 0; i < m; i++)
        s->y[i] = s->seat[i] < m ? qp_slope(s, i) : 0;
    /* The second pass refines the first, since a product with an inverse is not backward stable
     * unless that is a single number. */
    for (size_t pass = 0; pass < 2 && pass < m; pass++) {
        for (size_t k = 0; k < m; k++)
            residual[k] = s->free[k] < m ? 0 : qp_reduced_slope(s, s->free[k], &terms);
        for (size_t i = 0; i < m; i++) {
            if (s->seat[i] < m)
                continue;
            terms = fabs(s->y[i]);
            for (size_t k = 0; k < m; k++) {
                const double term = s->inverse[i * m + k] * residual[k];
                s->y[i] -= term, terms += fabs(term);
            }
            s->y[i] = qp_flushed(s->y[i], terms, ROW_ROUNDING);
        }
    }
}

void qp_restore_rows(qp_state *s)
{
    qp_variables *v = &s->v;
    for (size_t i = 0; i < s->m; i++) {
        const row_sum row = measure_row(s, i);
        s->values[i] = qp_flushed(row.value - v->x[i], row.terms, ROW_ROUNDING);
    }
    qp_solve_basis(s, s->values, s->entering);
    for (size_t i = 0; i < s->m; i++) {
        const size_t j = s->free[i];
        const double x = qp_flushed(v->x[j] - s->entering[i], fabs(v->x[j]), QP_CANCELLED);
        v->x[j] = s->entering[i] == 0 ? v->x[j] : qp_clip(x, v->left[j], v->right[j]);
    }
}

bool qp_rows_hold(qp_state *s)
{
    const disfom_quadratic *p = s->problem;
    const qp_variables *v = &s->v;
    const size_t first = !!p->ball_radius.data;
    double largest = 0, in_ball = 0;
    for (size_t j = s->m; (first || p->n_rows) && j < s->n; j++) {
        largest = qp_max(s->column[j] < p->length ? fabs(v->x[j]) : 0, largest);
        in_ball += v->ball_weight[j] * fabs(v->x[j]);
    }
    for (size_t i = 0; i < s->m; i++) {
        const row_sum row = measure_row(s, i);
        const double target =
            s->seat[i] < s->m ? qp_clip(row.value, v->lower[i], v->upper[i]) : v->x[i];
        /* These are the allowances of the sets' own `contains`. */
        const double allowed =
            i < first ? p->slack * row.terms + DBL_EPSILON * in_ball
            : i < first + p->n_rows
                ? qp_max(p->slack, DISFOM_ROW_SLACK) * qp_max(row.terms, s->row_norm[i] * largest)
                : p->slack * row.terms;
        if (!(fabs(row.value - target) <= allowed))
            return false;
    }
    return true;
}

bool qp_rows_conflict(const qp_state *s)
{
    double gap = 0, terms = 0;
    for (size_t i = 0; i < s->m; i++) {
        if (s->y[i] != 0) {
            const row_sum row = measure_row(s, i);
            const double x = s->v.x[i], bound = qp_clip(x, s->v.lower[i], s->v.upper[i]);
            gap += s->y[i] * (row.value - bound), terms += fabs(s->y[i]) * row.terms;
        }
    }
    return gap > ROW_ROUNDING * terms;
}
