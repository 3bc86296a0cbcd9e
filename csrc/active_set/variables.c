#include "variables.h"

#include <stdlib.h>
#include <string.h>

#include "runtime/kernel.h"

#define COUNT(array) (sizeof(array) / sizeof *(array))
#define N_ARRAYS (sizeof(qp_variables) / sizeof(double *))
/* Up to this many columns, the whole Gram matrix takes about as long as the passes over A that
 * would choose a part of it. */
#define FEW_COLUMNS 128
/* The Gram matrix grows by this many rows at a time, whose columns of A stay in the cache. */
#define GRAM_BLOCK 48

static size_t least(size_t a, size_t b) { return a < b ? a : b; }

/* Whole registers, and an odd count of them, so that a matrix's rows do not share cache sets. */
static size_t padded(size_t count) { return ((count / QP_PADDING + 1) | 1) * QP_PADDING; }

qp_status qp_open(qp_state *s, const disfom_quadratic *p, size_t n_paths, disfom_watch *watch)
{
    const size_t m = !!p->ball_radius.data + p->n_rows + !!p->total.data;
    const size_t width = p->matrix.width, height = p->matrix.height;
    /* A batch shares a whole Gram matrix if its paths' own first working sets would cost as much.
     * That matrix is then at most twice the size of the answers. */
    const bool is_shared =
        p->which_matrix[p->n_vectors - 1] == 0 && width <= QP_MOST_FREE && width <= 2 * n_paths;
    *s = (qp_state){.problem = p,
                    .loops = qp_active_loops(),
                    .watch = watch,
                    .m = m,
                    .n = m + width,
                    /* A sum's rounding errors grow as the root of its length. */
                    .rounding = DBL_EPSILON * (32 + sqrt((double)height)),
                    .vector = QP_NONE,
                    .matrix = p->matrix,
                    .stride = padded(m + width),
                    .keeps_all = width <= FEW_COLUMNS || is_shared};
    qp_variables *v = &s->v;
    double **const own[] = {
        &v->x,           &v->lower,       &v->upper,     &v->center,   &v->l1,       &v->l2,
        &v->ball_center, &v->ball_weight, &v->scale,     &v->priority, &v->gradient, &v->seen,
        &v->left,        &v->right,       &v->violation, &v->score,    &v->unit};
    double **const others[] = {&s->diagonal, &s->row_norm, &s->y,      &s->factor.u, &s->direction,
                               &s->entering, &s->terms,    &s->values, &s->spare};
    size_t **const lists[] = {&s->column, &s->free,         &s->seat,
                              &s->list,   &s->list_columns, &s->old_seat};
    _Static_assert(COUNT(own) == N_ARRAYS, "each array has its place");
    const size_t lines = N_ARRAYS + m + COUNT(others);
    double *next = v->x = calloc(lines * s->stride + m * m + height, sizeof(double));
    s->column = calloc(COUNT(lists) * s->stride, sizeof(size_t));
    if (!next || !s->column)
        return QP_NO_MEMORY;
    for (size_t k = 0; k < N_ARRAYS; k++, next += s->stride)
        *own[k] = next;
    s->rows = next, next += m * s->stride;
    for (size_t k = 0; k < COUNT(others); k++, next += s->stride)
        *others[k] = next;
    s->inverse = next, s->work = next + m * m;
    for (size_t k = 1; k < COUNT(lists); k++)
        *lists[k] = s->column + k * s->stride;
    for (size_t i = 0; i < m; i++)
        s->rows[i * s->stride + i] = -1;
    return qp_widen_face(s);
}

void qp_close(qp_state *s) { free(s->v.x), free(s->column), free(s->gram), free(s->tableau); }

/* Moves a matrix to a larger array, of which the first `rows` by `columns` entries are in use. */
static bool enlarge(double **matrix, size_t *stride, size_t rows, size_t columns, size_t new_rows,
                    size_t new_stride)
{
    double *const larger = malloc(new_rows * new_stride * sizeof *larger);
    if (!larger)
        return false;
    for (size_t i = 0; columns && i < rows; i++)
        memcpy(larger + i * new_stride, *matrix + i * *stride, columns * sizeof *larger);
    free(*matrix);
    *matrix = larger, *stride = new_stride;
    return true;
}

qp_status qp_widen_face(qp_state *s)
{
    qp_factor *f = &s->factor;
    if (f->order > QP_MOST_FREE)
        return QP_TOO_LARGE;
    if (f->order < f->stride)
        return QP_OK;
    /* The factor's rows follow the tableau's. */
    const size_t stride = padded(least(2 * f->order + 16, least(s->n - s->m, QP_MOST_FREE)));
    if (!enlarge(&s->tableau, &f->stride, qp_count_free(s), f->order, s->m + stride, stride))
        return QP_NO_MEMORY;
    f->R = qp_tableau_row(s, s->m);
    return QP_OK;
}

static void set_gram_diagonal(qp_state *s)
{
    for (size_t j = s->m; j < s->working; j++)
        s->gram[(j - s->m) * (s->gram_stride + 1)] = s->diagonal[s->column[j]] + s->v.l2[j];
}

/* Takes the variables up to `end` into the working set. */
static qp_status extend_gram(qp_state *s, size_t end)
{
    const size_t count = end - s->m, stride = padded(least(count + count / 2, s->n - s->m));
    size_t done = s->working - s->m;
    if (count > s->gram_stride && !enlarge(&s->gram, &s->gram_stride, done, done, stride, stride))
        return QP_NO_MEMORY;
    for (size_t next; done < count; done = next) {
        next = least(done + GRAM_BLOCK, count);
        qp_hessian_rows(s->loops, &s->matrix, s->column + s->m, done, next, s->work, s->gram,
                        s->gram_stride);
        if (disfom_should_stop(s->watch, next * s->matrix.height))
            return QP_INTERRUPTED;
    }
    s->working = end;
    set_gram_diagonal(s);
    return QP_OK;
}

/* Starts an empty working set on this vector's matrix. The columns outside the set come first, so
 * that an intercept is freed before any column that depends on it. */
static qp_status load_matrix(qp_state *s, size_t vector, bool is_new)
{
    const disfom_quadratic *p = s->problem;
    s->working = s->m;
    const size_t outside = p->matrix.width - p->length;
    for (size_t k = 0; k < p->matrix.width; k++)
        s->list[k] = k, s->column[s->m + k] = k < outside ? p->length + k : k - outside;
    if (!is_new)
        return QP_OK;
    s->matrix.values =
        p->matrix.values + p->which_matrix[vector] * p->matrix.height * p->matrix.width;
    const bool fits = qp_hessian_diagonal(s->loops, &s->matrix, s->list, s->diagonal);
    return fits ? QP_OK : QP_OUT_OF_RANGE;
}

static qp_status load_b(qp_state *s)
{
    const size_t height = s->matrix.height;
    double square;
    s->b = s->problem->b + s->problem->which_b[s->vector] * height;
    s->loops->dots((qp_lines){s->b, 0, height, &(size_t){0}, 1}, NULL, &square);
    s->b_length = s->matrix.is_hessian ? 0 : sqrt(square);
    const bool fits =
        s->matrix.is_hessian ? isfinite(square) : qp_square_is_in_range(square, s->b, height);
    return fits ? QP_OK : QP_OUT_OF_RANGE;
}

/* Returns whether the same coordinates have a kink of the penalty as before. */
static bool load_l1(qp_state *s)
{
    const disfom_quadratic *p = s->problem;
    bool same_kinks = true;
    for (size_t j = s->m; j < s->n; j++) {
        const double l1 = s->column[j] < p->length
                              ? disfom_entry(p->l1, DISFOM_FLOAT64, s->vector, s->column[j], 0)
                              : 0;
        same_kinks &= (l1 > 0) == (s->v.l1[j] > 0);
        s->v.l1[j] = l1;
    }
    return same_kinks;
}

/* Copies an operand to the coordinates. Those beyond its length get `outside`. */
static void spread(qp_state *s, disfom_operand a, double absent, double outside, double *to)
{
    const size_t length = s->problem->length, vector = s->vector;
    for (size_t j = s->m; j < s->n; j++)
        to[j] = s->column[j] < length
                    ? disfom_entry(a, DISFOM_FLOAT64, vector, s->column[j], absent)
                    : outside;
}

static double norm_of(const qp_state *s, const double *row)
{
    double norm = 0;
    for (size_t j = s->m; j < s->n; j++)
        norm = qp_max(fabs(row[j]), norm);
    return norm > 0 ? norm : 1;
}

static void load_set(qp_state *s)
{
    const disfom_quadratic *p = s->problem;
    qp_variables *v = &s->v;
    const size_t first = !!p->ball_radius.data;
    spread(s, p->lower, p->total.data ? 0 : -INFINITY, -INFINITY, v->lower);
    spread(s, p->upper, INFINITY, INFINITY, v->upper);
    if (first) {
        spread(s, p->ball_center, 0, 0, v->ball_center);
        spread(s, p->ball_weights, 1, 0, v->ball_weight);
        s->row_norm[0] = norm_of(s, v->ball_weight);
    }
    for (size_t i = first; i < s->m; i++) {
        disfom_operand row = {0}; /* The sum's row is all ones. */
        if (i - first < p->n_rows)
            row = (disfom_operand){(const double *)p->rows.data + (i - first) * p->length,
                                   p->rows.stride, true};
        spread(s, row, 1, 0, s->rows + i * s->stride);
        s->row_norm[i] = norm_of(s, s->rows + i * s->stride);
    }
    memset(v->unit, 0, s->n * sizeof *v->unit);
    for (size_t i = 0; i < s->m; i++) {
        const double *const row = i < first ? v->ball_weight : s->rows + i * s->stride;
        v->unit[i] = 1 / s->row_norm[i];
        for (size_t j = s->m; j < s->n; j++)
            v->unit[j] = qp_max(fabs(row[j]) * v->unit[i], v->unit[j]);
    }
}

static void load_slack_bounds(qp_state *s)
{
    const disfom_quadratic *p = s->problem;
    qp_variables *v = &s->v;
    size_t i = 0;
    if (p->ball_radius.data)
        v->lower[i] = -INFINITY,
        v->upper[i++] = disfom_entry(p->ball_radius, DISFOM_FLOAT64, s->vector, 0, 0);
    for (size_t row = 0; row < p->n_rows; row++, i++) {
        v->lower[i] = disfom_entry(p->row_lower, DISFOM_FLOAT64, s->vector, row, -INFINITY);
        v->upper[i] = disfom_entry(p->row_upper, DISFOM_FLOAT64, s->vector, row, INFINITY);
    }
    if (p->total.data)
        v->lower[i] = v->upper[i] = disfom_entry(p->total, DISFOM_FLOAT64, s->vector, 0, 0);
}

/* Violations compete in units in which each column has length 1. A slack or a column of zeros
 * counts as the shortest column. */
static void set_scales(qp_state *s)
{
    qp_variables *v = &s->v;
    double highest = 0;
    for (size_t j = s->m; j < s->n; j++) {
        v->scale[j] = sqrt(s->diagonal[s->column[j]] + v->l2[j]);
        v->priority[j] = v->scale[j] > 0 ? 1 / v->scale[j] : 0;
        highest = qp_max(v->priority[j], highest);
    }
    for (size_t j = 0; j < s->n; j++)
        if (v->scale[j] == 0)
            v->priority[j] = (highest > 0 ? highest : 1) * (j < s->m ? s->row_norm[j] : 1);
    set_gram_diagonal(s);
}

/* The coordinates that have no kink are free at the answer, as far as the rank allows. */
static bool has_too_many_free(const qp_state *s)
{
    const qp_variables *v = &s->v;
    size_t ridged = 0, others = 0;
    for (size_t j = s->m; s->n > QP_MOST_FREE && j < s->n; j++)
        if (v->lower[j] == -INFINITY && v->upper[j] == INFINITY && v->l1[j] == 0 &&
            v->ball_weight[j] == 0 && v->scale[j] > 0)
            ++*(v->l2[j] > 0 ? &ridged : &others);
    return ridged + least(others, s->matrix.height) > QP_MOST_FREE + s->m;
}

qp_status qp_load(qp_state *s, size_t vector, bool follows, bool *keeps_face)
{
    const disfom_quadratic *p = s->problem;
    qp_variables *v = &s->v;
    const bool is_new =
        s->vector == QP_NONE || p->which_matrix[vector] != p->which_matrix[s->vector];
    const bool resets = is_new || !(follows || s->keeps_all);
    const bool data_vary = p->l2.stride || p->center.stride || p->lower.stride || p->upper.stride ||
                           p->ball_center.stride || p->ball_weights.stride || p->rows.stride;
    const bool limits_vary =
        p->ball_radius.stride || p->total.stride || p->row_lower.stride || p->row_upper.stride;
    s->vector = vector;
    if (resets)
        QP_TRY(load_matrix(s, vector, is_new));
    QP_TRY(load_b(s));
    if (resets || data_vary) {
        spread(s, p->center, 0, 0, v->center);
        spread(s, p->l2, 0, 0, v->l2);
        load_set(s);
        set_scales(s);
    }
    const bool same_kinks = (!resets && !p->l1.stride) || load_l1(s);
    *keeps_face = follows && same_kinks && !data_vary && !limits_vary;
    if (*keeps_face)
        return QP_OK;
    if (has_too_many_free(s))
        return QP_TOO_LARGE;
    load_slack_bounds(s);
    if (!follows && p->start.data)
        spread(s, p->start, 0, 0, v->x);
    for (size_t j = s->m; j < s->n; j++) {
        const double center = v->ball_weight[j] > 0 ? v->ball_center[j] : v->center[j];
        v->x[j] = qp_clip(follows || p->start.data ? v->x[j] : center, v->lower[j], v->upper[j]);
    }
    return s->keeps_all && resets ? extend_gram(s, s->n) : QP_OK;
}

#define SWAP(type, a, b)                                                                           \
    do {                                                                                           \
        const type held = a;                                                                       \
        a = b, b = held;                                                                           \
    } while (0)

static void swap_variables(qp_state *s, size_t i, size_t j)
{
    for (double *line = s->v.x; line < s->rows + s->m * s->stride; line += s->stride)
        SWAP(double, line[i], line[j]);
    SWAP(size_t, s->column[i], s->column[j]);
    SWAP(size_t, s->seat[i], s->seat[j]);
}

/* Puts out of the working set each coordinate that rests and has no wish to move. */
static void shrink_working_set(qp_state *s)
{
    size_t *const kept = s->list, *const new_place = s->list_columns, count = 0;
    for (size_t j = s->m; j < s->working; j++) {
        if (s->seat[j] != QP_RESTING || s->v.score[j] > 0) {
            swap_variables(s, new_place[j] = s->m + count, j);
            kept[count++] = j - s->m;
        }
    }
    for (size_t k = 0; k < qp_count_free(s); k++)
        if (s->free[k] >= s->m)
            s->free[k] = new_place[s->free[k]];
    for (size_t i = 0; i < count; i++)
        for (size_t j = 0; j < count; j++)
            s->gram[i * s->gram_stride + j] = s->gram[kept[i] * s->gram_stride + kept[j]];
    s->working = s->m + count;
}

/* The value that has this many before it in falling order, by Hoare's selection. */
static double ranked(double *values, size_t count, size_t rank)
{
    for (ptrdiff_t low = 0, high = (ptrdiff_t)count - 1, k = (ptrdiff_t)rank; low < high;) {
        const double pivot = values[k];
        ptrdiff_t i = low, j = high;
        for (; i <= j; i++, j--) {
            while (values[i] > pivot)
                i++;
            while (values[j] < pivot)
                j--;
            if (i > j)
                break;
            SWAP(double, values[i], values[j]);
        }
        low = j < k ? i : low, high = k < i ? j : high;
    }
    return values[rank];
}

qp_status qp_grow_working_set(qp_state *s, bool is_first, bool *grew)
{
    double *const score = s->v.score;
    size_t count = 0, between = 0;
    for (size_t j = s->working; j < s->n; j++) {
        if (is_first && !qp_is_at_kink(&s->v, j))
            score[j] = INFINITY, between++;
        s->values[count] = score[j];
        count += score[j] > 0;
    }
    *grew = count > 0;
    if (!count)
        return QP_OK;
    /* The Gram matrix of sqrt(n) columns is no more work than the pass that priced them. Beyond
     * that the face may grow by a third in each round, so that the rounds are few. */
    const size_t usual = (size_t)qp_max(sqrt((double)s->n), (double)s->factor.order / 3);
    const size_t wanted =
        least(count, usual + least(between, least(s->matrix.height, QP_MOST_FREE)));
    const double threshold = ranked(s->values, count, wanted - 1);
    /* Only a round that made progress puts coordinates out, so that they cannot circle. */
    if (s->changes && s->working - s->m > qp_count_free(s) + 2 * usual)
        shrink_working_set(s);
    size_t end = s->working;
    for (size_t j = end; j < s->n; j++)
        if (score[j] > threshold)
            swap_variables(s, end++, j);
    for (size_t j = end; j < s->n && end < s->working + wanted; j++)
        if (score[j] == threshold)
            swap_variables(s, end++, j);
    return extend_gram(s, end);
}
