/* A subproblem with rows, dense and then sparse, whose answer must meet the optimality conditions.
 */
#include <float.h>
#include <math.h>
#include <stdlib.h>

#include "check.h"
#include "polyhedron/polyhedron.h"

#define MOST_ROWS 5
#define MOST_COLUMNS 40

typedef struct {
    double values[MOST_ROWS * MOST_COLUMNS];
    size_t indices[MOST_ROWS * MOST_COLUMNS], starts[MOST_COLUMNS + 1];
} storage;

static disfom_sparse compress(const double *A, size_t lines, size_t length, size_t line_stride,
                              size_t stride, storage *to)
{
    size_t count = to->starts[0] = 0;
    for (size_t k = 0; k < lines; to->starts[++k] = count)
        for (size_t i = 0; i < length; i++)
            if (A[k * line_stride + i * stride] != 0)
                to->values[count] = A[k * line_stride + i * stride], to->indices[count++] = i;
    return (disfom_sparse){to->values, to->indices, to->starts};
}

/* Lists each column's rows in the order of elimination. */
static void sort_columns(const double *A, size_t length, const disfom_polyhedron *rows, storage *to)
{
    for (size_t i = 0, count = 0; i < length; i++)
        for (const size_t *k = rows->order.nodes; k < rows->order.nodes + rows->order.count; k++)
            if (*k < rows->count && A[*k * length + i] != 0)
                to->values[count] = A[*k * length + i], to->indices[count++] = *k;
}

/* x is in the set, a row with a multiplier binds, and x is the kernel's answer at v + A'y. */
static const char *check_optimal(disfom_problem p, const double *A, const double *x)
{
    const disfom_polyhedron *rows = p.polyhedron;
    const double *floor = rows->lower.data, *ceiling = rows->upper.data, *v = p.v.data;
    double shifted[MOST_COLUMNS], relaxed[MOST_COLUMNS], largest = 0, size = 0;
    for (size_t i = 0; i < p.length; i++) {
        shifted[i] = v[i], largest = fmax(largest, fabs(x[i]));
        const double mass = p.metric.data ? ((const double *)p.metric.data)[i] : 1;
        for (size_t k = 0; k < rows->count; k++) {
            shifted[i] += A[k * p.length + i] * rows->y[k] / mass;
            size = fmax(size, 1e-6 * fabs(A[k * p.length + i] * rows->y[k] / mass));
        }
        size = fmax(fmax(size, fabs(v[i])), fmax(largest, fabs(((double *)p.center.data)[i])));
    }
    for (size_t k = 0; k < rows->count; k++) {
        double value = 0, norm = 0;
        for (size_t i = 0; i < p.length; i++)
            value += A[k * p.length + i] * x[i], norm += fabs(A[k * p.length + i]);
        const double slack = 2 * DISFOM_ROW_SLACK * norm * largest;
        if (!(floor[k] - slack <= value && value <= ceiling[k] + slack))
            return "the answer meets the rows";
        if (rows->y[k] != 0 &&
            fabs(value - (rows->y[k] > 0 ? floor[k] : ceiling[k])) > 1e-7 * norm * size)
            return "a row with a multiplier is at its bound";
    }
    p.polyhedron = NULL, p.v.data = shifted;
    size_t row;
    if (disfom_solve(&p, &(disfom_settings){0}, relaxed, NULL, &row) != DISFOM_OK)
        return "the kernel takes v + A'y";
    for (size_t i = 0; i < p.length; i++)
        if (!(fabs(x[i] - relaxed[i]) <= 1e-7 * size))
            return "the answer is the kernel's at v + A'y";
    return NULL;
}

/* A projection onto a face moves no pinned coordinate, and only binding rows push. */
static const char *check_face(disfom_problem p, const double *rates)
{
    disfom_polyhedron rows = *p.polyhedron;
    const double *v = p.v.data;
    double projection[MOST_COLUMNS], multipliers[MOST_ROWS];
    const bool binds[MOST_ROWS] = {true, true, false, true, true};
    rows.face = &(disfom_face_points){1, rates, v, rows.upper.data, binds, projection, multipliers};
    p.polyhedron = &rows;
    size_t row;
    if (disfom_solve(&p, &(disfom_settings){0}, projection, NULL, &row) != DISFOM_OK)
        return "a face takes any data";
    for (size_t i = 0; i < p.length; i++)
        if (rates[i] == 0 && projection[i] != v[i])
            return "a pinned coordinate stays";
    return rows.count > 2 && multipliers[2] != 0 ? "a row that does not bind has no multiplier"
                                                 : NULL;
}

const char *check_polyhedron(const example *e, const double *const sources[5], unsigned kinds)
{
    const size_t length = e->length, count = 1 + kinds % MOST_ROWS;
    double A[MOST_ROWS * MOST_COLUMNS], floor[MOST_ROWS], ceiling[MOST_ROWS], box[2] = {0, 0};
    bool ordinary = e->parameter < 1e6 && (e->parameter == 0 || e->parameter > 1e-6);
    if (length == 0 || length > MOST_COLUMNS || e->penalty == DISFOM_LINF)
        return NULL;
    /* Each row passes through the center, as an equality or on one side, so the set has a point. */
    for (size_t k = 0; k < count; k++) {
        double value = 0;
        for (size_t i = 0; i < length; i++) {
            const double a = A[k * length + i] = (i + k + kinds) % 4 ? sources[k][i] : 0;
            if (!isfinite(a * e->center[i]))
                return NULL;
            value += a * e->center[i];
            box[0] = fmin(box[0], e->center[i]), box[1] = fmax(box[1], e->center[i]);
            for (size_t n = 0; n < 3; n++) {
                const double size = fabs((double[]){a, e->v[i], e->center[i]}[n]);
                ordinary = ordinary && (size == 0 || (1e-6 < size && size < 1e6));
            }
        }
        if (!isfinite(value))
            return NULL;
        floor[k] = kinds >> (k + 2) & 1 ? value : -INFINITY, ceiling[k] = value;
    }
    double metric[MOST_COLUMNS], rates[MOST_COLUMNS];
    for (size_t i = 0; i < length; i++)
        metric[i] = 0.3 + (double)(i % 4), rates[i] = (double)((i + kinds) % 3);
    storage by_row, by_column;
    for (int sparse = 0; sparse < 2; sparse++) {
        double y[MOST_ROWS] = {0}, x[MOST_COLUMNS];
        disfom_outcome outcome;
        size_t nodes[MOST_ROWS + MOST_COLUMNS];
        disfom_polyhedron rows = {.count = count,
                                  .dense = {sparse ? NULL : A, 0, true},
                                  .by_row = compress(A, count, length, length, 1, &by_row),
                                  .by_column = compress(A, length, count, 1, length, &by_column),
                                  .order = {.nodes = nodes},
                                  .lower = {floor, 0, true},
                                  .upper = {ceiling, 0, true},
                                  .y = y,
                                  .outcomes = &outcome};
        if (disfom_choose_order(&rows, length, INFINITY, NULL, &rows.order) != DISFOM_OK)
            return "the rows have an order";
        sort_columns(A, length, &rows, &by_column);
        const disfom_problem p = {.dtype = DISFOM_FLOAT64,
                                  .penalty = e->penalty,
                                  .n_vectors = 1,
                                  .length = length,
                                  .v = {e->v, 0, true},
                                  .center = {e->center, 0, true},
                                  .metric = {kinds % 3 ? NULL : metric, 0, true},
                                  .lower = {&box[0], 0, false},
                                  .upper = {&box[1], 0, false},
                                  .parameter = {&e->parameter, 0, false},
                                  .polyhedron = &rows,
                                  .slack = 64 * DBL_EPSILON};
        size_t row;
        const disfom_status status = disfom_solve(&p, &(disfom_settings){0}, x, NULL, &row);
        const char *failure = check_face(p, rates);
        /* On other data this check's own sums would round too much. The sanitizers still watch. */
        if (!ordinary || status == DISFOM_UNCONVERGED)
            continue;
        if (!failure)
            failure = status == DISFOM_OK ? check_optimal(p, A, x) : "the set has a point";
        if (failure)
            return failure;
    }
    return NULL;
}
