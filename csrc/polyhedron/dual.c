#include "dual.h"

void drop_metric(subproblem *p)
{
    static const real ones[] = {1, 1, 1, 1, 1, 1, 1, 1};
    _Static_assert(sizeof ones >= sizeof(vec), "a stream reads a whole vector");
    p->metric = NULL, p->mobility = (stream){ones, 0}, p->least_mobility = p->most_mobility = 1;
}

bool set_metric(subproblem *p, real *metric, real *mobility)
{
    p->metric = metric, p->mobility = array_stream(mobility);
    p->least_mobility = INFINITY, p->most_mobility = 0;
    for (size_t i = 0; i < p->A.length; i++) {
        if (!(0 < metric[i] && metric[i] < INFINITY))
            return false;
        mobility[i] = 1 / metric[i];
        p->least_mobility = lesser(mobility[i], p->least_mobility);
        p->most_mobility = greater(mobility[i], p->most_mobility);
    }
    return true;
}

/* Returns the kernel's problem at `shifted`: the subproblem without its rows. */
static disfom_problem without_rows(const subproblem *p, const real *shifted)
{
    const disfom_problem *given = p->kernel.problem;
    const bool penalised = p->penalty != DISFOM_NONE;
    return (disfom_problem){
        .dtype = DISFOM_FLOAT64,
        .penalty = p->penalty,
        .n_vectors = 1,
        .length = given->length,
        .v = {shifted, 0, true},
        .center = {penalised && given->center.data ? p->center : NULL, 0, true},
        .weights = {penalised && given->weights.data ? p->weights : NULL, 0, true},
        .metric = {p->metric, 0, true},
        .lower = {p->lower, 0, true},
        .upper = {p->upper, 0, true},
        .ball_center = {given->ball_center.data ? p->ball_center : NULL, 0, true},
        .ball_weights = {given->ball_weights.data ? p->ball_weights : NULL, 0, true},
        .parameter = {&p->parameter, 0, false},
        .ball_radius = {given->ball_radius.data ? &p->ball_radius : NULL, 0, false},
        .slack = given->slack};
}

disfom_status relax(const subproblem *p, relaxation *r)
{
    if (p->penalty == DISFOM_NONE && p->ball_radius == INFINITY) {
        vec nonfinite = vset(0);
        for (size_t i = 0; i < p->A.length; i += LANES) {
            const vec shifted = vload(r->shifted + i);
            vstore(r->x + i, vclip(shifted, vload(p->lower + i), vload(p->upper + i)));
            nonfinite = vadd(nonfinite, vsub(shifted, shifted));
        }
        r->tau = r->mu = 0;
        return vtotal(nonfinite) == 0 ? DISFOM_OK : DISFOM_NONFINITE_V;
    }
    const disfom_problem problem = without_rows(p, r->shifted);
    disfom_task task = p->kernel;
    task.problem = &problem, task.vector = 0, task.x = r->x;
    disfom_info info = {0};
    const disfom_status status = disfom_run_kernel(&DISFOM_KERNEL, &task, &info);
    r->tau = info.tau, r->mu = info.mu;
    return status;
}

/* Returns the largest sum of the rows' pushes on a coordinate that their rounding could move. */
static real largest_push(const subproblem *p, const point *at)
{
    vec largest = vset(0);
    add_rows_and_magnitudes(&p->A, at->travel, NULL, p->column);
    for (size_t i = 0; i < p->A.length; i += LANES) {
        const vec push = vmul(vload(p->column + i), mobility_at(p, i));
        const mask loose =
            vat_most(kinks_at(p, &at->relaxed, i).margin, vmul(vset(ACCURACY), push));
        largest = vmax(vkeep(loose, push), largest);
    }
    return vgreatest(largest);
}

void measure(const subproblem *p, point *at)
{
    vec level = vset(0), size = vset(0), boxed = vset(0);
    for (size_t i = 0; i < p->A.length; i += LANES) {
        const mask free = is_free(p, &at->relaxed, i);
        const vec own =
            vmax(vabs(vload(at->relaxed.x + i)), vkeep(free, vabs(vload(at->relaxed.shifted + i))));
        vstore(p->column + i, own);
        level = vmax(own, level), size = vmax(vkeep(free, vabs(vload(p->v + i))), size);
        boxed = vmax(vabs(vclip(vload(p->v + i), vload(p->lower + i), vload(p->upper + i))), boxed);
    }
    at->level = vgreatest(level), at->size = greater(vgreatest(size), at->level);
    multiply(&p->A, at->relaxed.x, at->residual, p->column, at->terms);
    /* At the apex of a cone, x and the free entries of v may all vanish. The rows then hold other
     * entries of v at rest, and the rounding of that force is what reaches x. */
    if (LARGE_RATIO * at->size < vgreatest(boxed))
        at->size = greater(lesser(largest_push(p, at), vgreatest(boxed)), at->size);
    at->error = 0;
    for (size_t k = 0; k < p->A.count; k++) {
        const real value = at->residual[k], y = at->y[k];
        const real target = y > 0   ? p->row_lower[k]
                            : y < 0 ? p->row_upper[k]
                                    : clamp(value, p->row_lower[k], p->row_upper[k]);
        at->residual[k] = target - value;
        at->terms[k] = greater(at->terms[k], p->A.largest[k] * at->level);
        const real error = fabs(target - value) * (at->terms[k] > 0 ? at->level / at->terms[k] : 1);
        at->error = error <= at->error ? at->error : isnan(error) ? INFINITY : error;
    }
}

/* Forces that move a coordinate with a large metric must cancel on one with a small metric, to more
 * digits than a double has. So A'y is summed precisely, and y counts as travel only by how far it
 * moves the coordinate with the largest metric. */
disfom_status start_at(const subproblem *p, const real *y, point *at)
{
    for (size_t k = 0; k < p->A.count; k++) {
        at->y[k] = y ? y[k] : 0;
        at->travel[k] = fabs(at->y[k]) * (p->least_mobility / p->most_mobility);
    }
    if (y)
        add_rows_precisely(&p->A, y, at->relaxed.shifted, p->column);
    else
        memset(at->relaxed.shifted, 0, padded(p->A.length) * sizeof(real));
    for (size_t i = 0; i < p->A.length; i += LANES)
        vstore(at->relaxed.shifted + i,
               vadd(vmul(vload(at->relaxed.shifted + i), mobility_at(p, i)), vload(p->v + i)));
    const disfom_status status = relax(p, &at->relaxed);
    if (status == DISFOM_OK)
        measure(p, at);
    return status;
}

void copy_point(const subproblem *p, point *to, const point *from)
{
    copy_values(to->relaxed.shifted, from->relaxed.shifted, p->A.length);
    copy_values(to->relaxed.x, from->relaxed.x, p->A.length);
    copy_values(to->y, from->y, p->A.count);
    copy_values(to->residual, from->residual, p->A.count);
    copy_values(to->travel, from->travel, p->A.count);
    copy_values(to->terms, from->terms, p->A.count);
    to->relaxed.tau = from->relaxed.tau, to->relaxed.mu = from->relaxed.mu;
    to->level = from->level, to->size = from->size, to->error = from->error;
}

real size_of_data(const subproblem *p, const point *at)
{
    /* The level may be far above the data. What the size has beyond it belongs to them. */
    vec size = vset(at->size > at->level ? at->size : 0);
    for (size_t i = 0; i < p->A.length; i += LANES) {
        const vec x = vload(at->relaxed.x + i), v = vabs(vload(p->v + i));
        const mask inside = mand(vless(vload(p->lower + i), x), vless(x, vload(p->upper + i)));
        const mask loose = vat_most(vdistance(vload(at->relaxed.shifted + i), x),
                                    vadd(vset(at->level), vmul(vset(ACCURACY), v)));
        size = vmax(vmax(vkeep(mor(inside, loose), v), size),
                    vmax(vabs(x), vabs(vload(p->center + i))));
    }
    return vgreatest(size);
}

bool survives_rounding(const subproblem *p, const point *at)
{
    /* No entry of a scaled row is above 2. */
    if (2 * DBL_EPSILON * (real)p->A.count * largest_magnitude(at->travel, p->A.count) *
            p->most_mobility <=
        ACCURACY * at->size)
        return true;
    const vec size = vset(size_of_data(p, at));
    add_rows_and_magnitudes(&p->A, at->travel, NULL, p->column);
    size_t spoilt = 0;
    for (size_t i = 0; i < p->A.length; i += LANES) {
        const vec allowed = vmul(vset(ACCURACY), vmax(size, vabs(vload(p->v + i))));
        spoilt += mcount(
            vnot_at_most(vmul(vmul(vset(DBL_EPSILON), vload(p->column + i)), mobility_at(p, i)),
                         vadd(allowed, kinks_at(p, &at->relaxed, i).margin)));
    }
    return spoilt == 0;
}

real distance_to_center(const subproblem *p, const point *at)
{
    vec distance = vset(0);
    for (size_t i = 0; i < p->A.length; i += LANES)
        distance = vmax(vdistance(vload(at->relaxed.x + i), vload(p->center + i)), distance);
    return vgreatest(distance);
}

real norm_of(const real *x, const real *center, const real *weights, size_t length)
{
    scalar_sum norm = {0, 0};
    for (size_t i = 0; i < length; i++)
        accumulate(&norm, weights[i] * fabs(x[i] - center[i]));
    return norm.sum;
}
