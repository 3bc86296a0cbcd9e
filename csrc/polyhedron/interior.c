#include "interior.h"

#include "factors.h"
#include "program.h"

typedef struct {
    program program;
    hessian *hessian;
    const bool *all_rows;
    real ridge;                /* It is added to each curvature. */
    real softness;             /* A row may miss by this times its multiplier. */
    real *column;              /* It has an entry for each coordinate. */
    real *y, *step, *misses;   /* These have an entry for each equation. */
    real corner[NORMS][NORMS]; /* This is the Cholesky factor of the norms' own block. */
    bool still_rises;          /* The multipliers have doubled since the error last halved. */
} interior;

#define EACH_VARIABLE(u, q) for (variable *u = (q)->variables; u < (q)->variables + (q)->count; u++)
#define EACH_SIDE(b, u)                                                                            \
    for (side *b = (u)->sides; b < (u)->sides + 2; b++)                                            \
        if (b->bound > -INFINITY)

INLINE real sign_of(const variable *u, const side *b) { return b == u->sides ? 1 : -1; }

/* Returns a variable's entry of B'y, once s->column holds A'y. */
INLINE real force_on(const interior *s, const variable *u, const real *y)
{
    const program *q = &s->program;
    const real *norms = y + q->A->count;
    return u >= q->variables + q->segments
               ? -y[u->owner]
               : s->column[u->owner] + u->rates[0] * norms[0] + u->rates[1] * norms[1];
}

/* Writes right - B (z + step) to `misses`. */
static void find_misses(const interior *s, real *misses)
{
    const program *q = &s->program;
    const size_t count = q->A->count;
    const variable *u = q->variables;
    real norms[NORMS] = {0, 0};
    memset(s->column, 0, q->A->length * sizeof(real));
    for (; u < q->variables + q->segments; u++) {
        const real z = u->z + u->step;
        s->column[u->owner] += z, norms[0] += u->rates[0] * z, norms[1] += u->rates[1] * z;
    }
    multiply_roughly(q->A, s->column, misses);
    misses[count] = norms[0], misses[count + 1] = norms[1];
    for (size_t k = 0; k < count + NORMS; k++)
        misses[k] = q->right[k] - misses[k] - (k < count ? s->softness * s->y[k] : 0);
    for (; u < q->variables + q->count; u++)
        misses[u->owner] += u->z + u->step;
}

/* Factorises B diag(compliance) B', in which the norms' equations become removed directions. */
static bool factorise_barrier(interior *s)
{
    const program *q = &s->program;
    hessian *h = s->hessian;
    const size_t count = q->A->count, length = q->A->length;
    real own[NORMS] = {DUAL_RIDGE, DUAL_RIDGE}, mixed = 0;
    memset(h->shares, 0, length * sizeof(real));
    memset(h->signs[0], 0, length * sizeof(real)), memset(h->signs[1], 0, length * sizeof(real));
    for (size_t k = 0; k < count; k++)
        h->damping[k] = DUAL_RIDGE + s->softness;
    h->removed_count = 0;
    EACH_VARIABLE (u, q) {
        real stiffness = u->curvature + s->ridge;
        EACH_SIDE (b, u)
            stiffness += b->dual / b->slack;
        u->compliance = 1 / stiffness;
        if (u < q->variables + q->segments) {
            h->shares[u->owner] += u->compliance,
                mixed += u->compliance * u->rates[0] * u->rates[1];
            for (size_t n = 0; n < NORMS; n++) {
                h->signs[n][u->owner] += u->compliance * u->rates[n];
                own[n] += u->compliance * u->rates[n] * u->rates[n];
            }
        } else if (u->owner < count) {
            h->damping[u->owner] += u->compliance;
        } else {
            own[u->owner - count] += u->compliance, h->removed_count = u->owner - count + 1;
        }
    }
    real(*L)[NORMS] = s->corner;
    L[0][0] = sqrt(own[0]), L[1][0] = mixed / L[0][0];
    L[1][1] = sqrt(greater(own[1] - L[1][0] * L[1][0], MIN_RIDGE * own[1]));
    for (size_t n = 0; n < h->removed_count; n++) {
        multiply_roughly(q->A, h->signs[n], h->removed[n]);
        for (size_t k = 0; k < count; k++)
            h->removed[n][k] = (h->removed[n][k] - (n ? L[1][0] * h->removed[0][k] : 0)) / L[n][n];
    }
    return assemble(h, s->all_rows, s->column) && factorise(h, s->all_rows);
}

/* Solves in place with those factors. */
static void solve_barrier(const interior *s, real *right)
{
    const hessian *h = s->hessian;
    const size_t count = h->A->count;
    real *norms = right + count;
    norms[0] /= s->corner[0][0];
    norms[1] = (norms[1] - s->corner[1][0] * norms[0]) / s->corner[1][1];
    for (size_t n = 0; n < h->removed_count; n++)
        for (size_t k = 0; k < count; k++)
            right[k] -= h->removed[n][k] * norms[n];
    solve_factored(h, s->all_rows, right);
    for (size_t n = 0; n < h->removed_count; n++)
        norms[n] -= dot(h->removed[n], right, count);
    norms[1] /= s->corner[1][1];
    norms[0] = (norms[0] - s->corner[1][0] * norms[1]) / s->corner[0][0];
}

/* Finds the step that takes each slack times its dual to `target`, allowing for the product of
 * their last steps. Returns the longest multiple, up to 1, that keeps them all positive. */
static real find_interior_step(const interior *s, real target)
{
    const program *q = &s->program;
    add_rows(q->A, s->y, s->column);
    EACH_VARIABLE (u, q) {
        real force = force_on(s, u, s->y) - u->curvature * u->z - u->cost;
        EACH_SIDE (b, u) {
            const real sign = sign_of(u, b), aim = target - b->slack_step * b->dual_step;
            b->slack_step = sign * u->z - b->bound - b->slack;
            b->dual_step = aim / b->slack - b->dual;
            force += sign * (aim - b->dual * b->slack_step) / b->slack;
        }
        u->step = u->compliance * force;
    }
    find_misses(s, s->step);
    solve_barrier(s, s->step);
    add_rows(q->A, s->step, s->column);
    real fastest = 1;
    EACH_VARIABLE (u, q) {
        u->step += u->compliance * force_on(s, u, s->step);
        EACH_SIDE (b, u) {
            const real shrinks = -(b->slack_step += sign_of(u, b) * u->step) / b->slack;
            b->dual_step += b->dual * shrinks;
            fastest = greater(greater(shrinks, -b->dual_step / b->dual), fastest);
        }
    }
    return 1 / fastest;
}

static void take_interior_step(const interior *s, real length)
{
    const program *q = &s->program;
    for (size_t k = 0; k < q->A->count + NORMS; k++)
        s->y[k] += length * s->step[k];
    EACH_VARIABLE (u, q) {
        u->z += length * u->step, u->step = 0;
        EACH_SIDE (b, u) {
            b->slack += length * b->slack_step, b->dual += length * b->dual_step;
            b->slack_step = b->dual_step = 0;
        }
    }
}

/* Returns the mean of the slacks times their duals, after this multiple of the step. */
static real mean_product(const program *q, real length)
{
    real sum = 0, count = 0;
    EACH_VARIABLE (u, q)
        EACH_SIDE (b, u)
            sum += (b->slack + length * b->slack_step) * (b->dual + length * b->dual_step), count++;
    return sum / greater(count, 1);
}

/* Starts where each bound is a quadratic penalty, and shifts slacks and duals as Mehrotra does, the
 * duals by at least `dual_shift`. */
static bool start_inside(interior *s, real dual_shift)
{
    const program *q = &s->program;
    memset(s->y, 0, (q->A->count + NORMS) * sizeof(real));
    EACH_VARIABLE (u, q) {
        u->z = u->step = 0;
        EACH_SIDE (b, u)
            *b = (side){.bound = b->bound, .slack = 1, .dual = 1};
    }
    if (!factorise_barrier(s))
        return false;
    find_interior_step(s, -1);
    take_interior_step(s, 1);
    real slack_shift = DBL_EPSILON, products = 0, slacks = 0, duals = 0;
    EACH_VARIABLE (u, q) {
        EACH_SIDE (b, u) {
            slack_shift = greater(-1.5 * b->slack, slack_shift);
            dual_shift = greater(-1.5 * b->dual, dual_shift);
        }
    }
    EACH_VARIABLE (u, q) {
        EACH_SIDE (b, u) {
            b->slack += slack_shift, b->dual += dual_shift;
            products += b->slack * b->dual, slacks += b->slack, duals += b->dual;
        }
    }
    EACH_VARIABLE (u, q)
        EACH_SIDE (b, u)
            b->slack += products / duals / 2, b->dual += products / slacks / 2;
    return true;
}

/* Takes steps until the program is solved, or they stall. Returns true if one proves a gap. */
static bool follow_central_path(interior *s, const subproblem *p, const point *anchor,
                                interior_workspace *w)
{
    const program *q = &s->program;
    const real *ray = s->softness > 0 ? s->y : s->step, *norms = ray + q->A->count;
    real least = INFINITY, last_miss = INFINITY, last_size = 0;
    for (int step = 0, waited = 0; step < MAX_INTERIOR_STEPS; step++, w->steps++) {
        find_misses(s, s->misses);
        const real gap = mean_product(q, 0),
                   miss = largest_magnitude(s->misses, q->A->count + NORMS);
        const real error = greater(gap / INTERIOR_PRODUCT, miss / INTERIOR_MISS);
        waited = error < least / 2 ? 0 : waited + 1;
        const real size = largest_magnitude(s->y, q->A->count + NORMS);
        least = waited ? least : error, last_size = waited ? last_size : size;
        s->still_rises = size > 2 * last_size;
        if ((s->softness > 0 || miss > greater(last_miss / 2, INTERIOR_MISS)) &&
            proves_gap(p, ray, greater(-norms[0], 0), greater(-norms[1], 0), anchor->relaxed.x,
                       w->proof))
            return true;
        last_miss = miss, s->hessian->work += 64 * q->count;
        if (!(error > 1) || waited > (gap < NOISY_PRODUCT ? 1 : STALLED_INTERIOR_STEPS) ||
            !factorise_barrier(s))
            break;
        const real shrunk = gap > 0 ? mean_product(q, find_interior_step(s, 0)) / gap : 0;
        const real length = find_interior_step(s, gap * shrunk * shrunk * shrunk);
        if (!(largest_magnitude(s->step, q->A->count + NORMS) < INFINITY))
            break;
        take_interior_step(s, TO_BOUNDARY * length);
    }
    return false;
}

/* True if the last run nearly met the equations, so that the set is unlikely to be empty. */
INLINE bool meets_equations(const interior *s)
{
    return largest_magnitude(s->misses, s->program.A->count + NORMS) <= FAR * INTERIOR_MISS;
}

disfom_stop estimate_multipliers(const subproblem *p, const point *anchor, interior_workspace *w,
                                 real *y)
{
    hessian *h = w->hessian;
    const size_t count = p->A.count, equations = padded(count + NORMS);
    real *arrays = reserve(h, &w->program,
                           4 * equations * sizeof(real) + most_variables(p) * sizeof(variable));
    if (!arrays)
        return h->failure;
    memset(arrays, 0, 4 * equations * sizeof(real));
    interior s = {.program = {&p->A, (void *)(arrays + 4 * equations), .right = arrays},
                  .hessian = h,
                  .all_rows = memset(w->flags, true, count),
                  .ridge = PRIMAL_RIDGE * sqrt(p->least_mobility / p->most_mobility),
                  .column = p->column,
                  .y = arrays + equations,
                  .step = arrays + 2 * equations,
                  .misses = arrays + 3 * equations};
    program *q = &s.program;
    if (!state_program(p, anchor, q) || !start_inside(&s, DBL_EPSILON))
        return h->failure;
    if (follow_central_path(&s, p, anchor, w))
        return DISFOM_GAP;
    /* Duals fall a hundredfold in a step but rise only slowly, so they must start above the
     * answer's. Along a chain of rows those far exceed the forces on x, and a run that stalls on
     * the way up shows how large they are. To start that high always would spoil the sets that have
     * no interior. */
    if (s.still_rises && meets_equations(&s) &&
        start_inside(&s, largest_magnitude(s.y, count + NORMS)) &&
        follow_central_path(&s, p, anchor, w))
        return DISFOM_GAP;
    /* An interior point has no exact zeros. A row is inactive if its slack is the larger. */
    for (const variable *u = q->variables + q->segments; u < q->variables + q->count; u++) {
        const side *b = &u->sides[s.y[u->owner] < 0];
        if (b->bound == -INFINITY || fabs(s.y[u->owner]) <= b->slack)
            s.y[u->owner] = 0;
    }
    if (largest_magnitude(s.y, count + NORMS) * q->force_unit < INFINITY)
        for (size_t k = 0; k < count; k++)
            y[k] = s.y[k] * q->force_unit;
    if (meets_equations(&s))
        return h->failure;
    /* The multipliers of the least squared miss are the best proof of a gap. */
    s.softness = 1;
    EACH_VARIABLE (u, q)
        u->curvature = u->cost = 0;
    return start_inside(&s, DBL_EPSILON) && follow_central_path(&s, p, anchor, w) ? DISFOM_GAP
                                                                                  : h->failure;
}
