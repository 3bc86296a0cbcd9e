#include "face.h"

#include "factors.h"

/* Scales each binding row by its largest entry on the free coordinates. */
static void scale_on_face(face_solver *s, const bool *binds)
{
    const matrix *A = s->hessian->A;
    for (size_t k = 0; k < A->count; k++) {
        real top = 0;
        if (binds[k] && A->dense)
            for (size_t i = 0; i < A->length; i++)
                top = greater(s->rates[i] > 0 ? fabs(A->dense[k * A->length + i]) : 0, top);
        else if (binds[k])
            EACH_ENTRY (at, A->rows, k)
                top = greater(s->rates[A->rows->indices[at]] > 0 ? fabs(A->rows->values[at]) : 0,
                              top);
        s->moving[k] = top > 0, A->scales[k] = top > 0 ? unit_for(top) : 0;
        A->largest[k] = top * A->scales[k];
    }
}

/* Factorises for `project`, or else for `remove_null_part`. The null space does not depend on the
 * rates, and only a ridge well above rounding tells it from the rest. */
static bool factorise_face(face_solver *s, bool for_null_space)
{
    hessian *h = s->hessian;
    for (size_t i = 0; i < h->A->length; i++)
        h->shares[i] = for_null_space ? s->rates[i] > 0 : s->rates[i];
    for (size_t k = 0; k < h->A->count; k++) {
        const real size = h->A->largest[k] * h->A->largest[k];
        h->damping[k] = for_null_space ? NULL_RIDGE * size : 0;
    }
    return assemble(h, s->moving, s->column) && factorise(h, s->moving);
}

/* Moves x by -shares A'y until A x + offsets = 0, which must be possible, and writes y. x is 0
 * where it has no share. NULL offsets are zeros. */
static void project(const face_solver *s, real *x, const real *offsets, real *y)
{
    const hessian *h = s->hessian;
    const matrix *A = h->A;
    memset(y, 0, A->count * sizeof(real));
    real last = INFINITY;
    for (int n = 0; n < MAX_REFINEMENTS; n++) {
        for (size_t i = 0; i < A->length; i += LANES)
            vstore(s->column + i, vabs(vload(x + i)));
        multiply(A, x, s->step, s->column, s->terms);
        bool is_met = true;
        for (size_t k = 0; k < A->count; k++) {
            s->step[k] = s->moving[k] ? s->step[k] + (offsets ? offsets[k] : 0) : 0;
            is_met &= fabs(s->step[k]) <= 2 * DBL_EPSILON * s->terms[k];
        }
        const real miss = largest_magnitude(s->step, A->count);
        if (is_met || (n > 0 && !(miss < last / 2)))
            return;
        last = n > 0 ? miss : INFINITY;
        solve_factored(h, s->moving, s->step);
        add_rows(A, s->step, s->column);
        for (size_t i = 0; i < A->length; i += LANES) {
            const vec share = vload(h->shares + i), move = vmul(share, vload(s->column + i));
            vstore(x + i, vsub(vload(x + i), vkeep(vless(vset(0), share), move)));
        }
        for (size_t k = 0; k < A->count; k++)
            y[k] += s->step[k];
        if (miss <= ROUNDING * largest_magnitude(s->terms, A->count))
            return;
    }
}

/* Removes from u the combinations of rows that vanish on the free coordinates. Times the damping, a
 * solve keeps those, to a few digits, and shrinks all else. A projection then removes that rest. */
static void remove_null_part(const face_solver *s, real *u)
{
    const hessian *h = s->hessian;
    const matrix *A = h->A;
    const real size = largest_magnitude(u, A->count);
    for (int n = 0; n < MAX_REFINEMENTS; n++) {
        for (size_t k = 0; k < A->count; k++)
            s->null[k] = s->moving[k] ? h->damping[k] * u[k] : 0;
        solve_factored(h, s->moving, s->null);
        add_rows(A, s->null, s->image);
        for (size_t i = 0; i < A->length; i++)
            s->image[i] = h->shares[i] > 0 ? s->image[i] : 0;
        project(s, s->image, NULL, s->range);
        /* Rows that are nearly dependent, and yet not so, need their part of u. */
        if (!(largest_magnitude(s->image, A->length) <= NULL_SHARE * size))
            return;
        for (size_t k = 0; k < A->count; k++)
            s->null[k] -= s->range[k], u[k] -= s->null[k];
        if (largest_magnitude(s->null, A->count) <= NULL_SHARE * largest_magnitude(u, A->count) ||
            largest_magnitude(u, A->count) <= ROUNDING * size)
            return;
    }
}

/* Writes to s->offsets by how much the pinned coordinates alone exceed the targets. */
static void find_offsets(const face_solver *s, const real *point, const real *targets)
{
    const matrix *A = s->hessian->A;
    for (size_t i = 0; i < A->length; i++)
        s->free[i] = s->rates[i] > 0 ? 0 : point[i];
    multiply(A, s->free, s->offsets, NULL, NULL);
    for (size_t k = 0; k < A->count; k++)
        s->offsets[k] = s->moving[k] ? s->offsets[k] - targets[k] * A->scales[k] : 0;
}

/* Replaces s->offsets by the nearest that the free coordinates can make up for. */
static void fit_offsets(const face_solver *s)
{
    const hessian *h = s->hessian;
    for (size_t k = 0; k < h->A->count; k++)
        s->offsets[k] /= s->moving[k] ? h->damping[k] : 1;
    remove_null_part(s, s->offsets);
    for (size_t k = 0; k < h->A->count; k++)
        s->offsets[k] *= s->moving[k] ? h->damping[k] : 1;
}

/* Until the end, the multipliers hold the offsets and then y. */
bool solve_face(face_solver *s, const disfom_face_points *f)
{
    const matrix *A = s->hessian->A;
    const size_t count = A->count, length = A->length, bytes = count * sizeof(real);
    memcpy(s->rates, f->rates, length * sizeof(real));
    scale_on_face(s, f->binds);
    if (!factorise_face(s, false))
        return false;
    const bool dependent = s->hessian->least_pivot < DEPENDENT_PIVOT;
    bool fitted = false;
    for (size_t n = 0; n < f->count; n++) {
        find_offsets(s, f->points + n * length, f->targets + n * count);
        if (dependent && largest_magnitude(s->offsets, count) > 0) {
            if (!fitted && !factorise_face(s, fitted = true))
                return false;
            fit_offsets(s);
        }
        memcpy(f->multipliers + n * count, s->offsets, bytes);
    }
    if (fitted && !factorise_face(s, false))
        return false;
    for (size_t n = 0; n < f->count; n++) {
        const real *point = f->points + n * length;
        for (size_t i = 0; i < length; i++)
            s->free[i] = s->rates[i] > 0 ? point[i] : 0;
        project(s, s->free, f->multipliers + n * count, s->y);
        for (size_t i = 0; i < length; i++)
            f->projections[n * length + i] = s->rates[i] > 0 ? s->free[i] : point[i];
        memcpy(f->multipliers + n * count, s->y, bytes);
    }
    if (dependent && !factorise_face(s, true))
        return false;
    for (size_t n = 0; n < f->count; n++) {
        memcpy(s->y, f->multipliers + n * count, bytes);
        if (dependent)
            remove_null_part(s, s->y);
        for (size_t k = 0; k < count; k++)
            f->multipliers[n * count + k] = s->y[k] * A->scales[k];
    }
    return true;
}
