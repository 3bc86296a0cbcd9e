#include "factor.h"

#include <math.h>
#include <string.h>

static double *row_of(const qp_factor *f, size_t i) { return f->R + i * f->stride; }

/* Rotates rows i and i + 1, from column i on, so that the lower one has 0 in this column. */
static void eliminate(const qp_loops *loops, qp_factor *f, size_t i, size_t column)
{
    double *upper = row_of(f, i), *lower = row_of(f, i + 1);
    const double length = sqrt(upper[column] * upper[column] + lower[column] * lower[column]);
    if (length == 0)
        return;
    const double c = upper[column] / length, s = lower[column] / length, u = f->u[i];
    loops->rotate(f->order - i, c, s, upper + i, lower + i);
    lower[column] = 0;
    f->u[i] = c * u + s * f->u[i + 1];
    f->u[i + 1] = c * f->u[i + 1] - s * u;
}

void qp_append_column(qp_factor *f, const double *column, double u)
{
    for (size_t i = 0; i <= f->order; i++)
        row_of(f, i)[f->order] = column[i];
    f->u[f->order++] = u;
}

void qp_delete_column(const qp_loops *loops, qp_factor *f, size_t q)
{
    if (q == --f->order)
        return;
    for (size_t i = 0; i <= f->order; i++) {
        const size_t first = i > q ? i - 1 : q;
        double *const entries = row_of(f, i) + first;
        memmove(entries, entries + 1, (f->order - first) * sizeof *entries);
    }
    for (size_t i = q; i < f->order; i++)
        eliminate(loops, f, i, i);
}

void qp_substitute_column(const qp_loops *loops, qp_factor *f, size_t q, const double *ratios)
{
    /* With column q rotated into the first row, only that row changes. */
    for (size_t i = q; i-- > 0;) {
        row_of(f, i + 1)[i] = 0;
        eliminate(loops, f, i, q);
    }
    const double length = f->R[q];
    f->R[q] = 0;
    for (size_t k = 0; k < f->order; k++)
        f->R[k] -= ratios[k] * length;
    for (size_t i = 0; i < q; i++)
        eliminate(loops, f, i, i);
}
