/* The paper's baseline: scaled ADMM. The variable z = x - center carries the objective, and has one
 * copy in the box and, if there is a ball, one in the ball. Each l1 step is the exact solver. */
#pragma once

#include "operators/one_ball.h"
#include "operators/survey.h"

/* The default tolerance on both residuals, as a share of the largest distance from v to a center.
 */
#define ADMM_TOLERANCE 1e-9
#define ADMM_ARRAYS 7

typedef struct {
    real *z, *z_target; /* z_target is the input of the next step for z */
    real *in_box, *box_dual;
    real *in_ball, *ball_dual, *ball_target; /* ball_target is measured from the ball's center */
    real beta, shrink;                       /* shrink is 1/(1 + beta * copies) */
} admm_state;

/* The largest residuals, and for the paper's stopping rule three sums at the copy in the box. */
typedef struct {
    vec primal, dual;
    vec squares, norm, ball_norm;
} admm_progress;

INLINE vec update_copy(real *copy, real *dual, size_t i, vec z, vec next, admm_progress *g,
                       vec *change)
{
    vec residual = vsub(z, next), multiplier = vadd(vload(dual + i), residual);
    g->primal = vmax(vabs(residual), g->primal);
    *change = vadd(*change, vsub(next, vload(copy + i)));
    vstore(copy + i, next);
    vstore(dual + i, multiplier);
    return vsub(next, multiplier);
}

/* The step onto the box, both dual steps, and the input for the next step for z, in one pass. */
INLINE void update_vector(const admm_state *a, operands o, size_t i, admm_progress *g,
                          bool with_ball)
{
    vec v = vsub(o.v, o.center), z = vload(a->z + i), change = vset(0);
    vec in_box =
        vclip(vadd(z, vload(a->box_dual + i)), vsub(o.lower, o.center), vsub(o.upper, o.center));
    vec pull = update_copy(a->in_box, a->box_dual, i, z, in_box, g, &change);
    if (with_ball) {
        vec w = vsub(o.ball_center, o.center), in_ball = vadd(vload(a->ball_target + i), w);
        pull = vadd(pull, update_copy(a->in_ball, a->ball_dual, i, z, in_ball, g, &change));
        g->ball_norm = vadd(g->ball_norm, vdistance(in_box, w));
    }
    g->dual = vmax(vabs(change), g->dual);
    g->squares = vadd(g->squares, vmul(vsub(in_box, v), vsub(in_box, v)));
    g->norm = vadd(g->norm, vabs(in_box));
    vstore(a->z_target + i, vadd(vmul(v, vset(a->shrink)), vmul(pull, vset(a->beta * a->shrink))));
}

INLINE admm_progress update_as(instance p, admm_state a, bool with_ball)
{
    admm_progress g = {vset(0), vset(0), vset(0), vset(0), vset(0)};
    const shape_kind shape = with_ball ? BEYOND : BOXED;
    FOR_EACH_VECTOR(0, p.length, update_vector(&a, load(&p, i, count, shape), i, &g, with_ball),
                    (void)0);
    return g;
}

static void aim_at_ball(instance p, admm_state a)
{
    operands o;
    FOR_EACH_VECTOR(0, p.length,
                    (o = load(&p, i, count, BEYOND),
                     vstore(a.ball_target + i, vsub(vadd(vload(a.z + i), vload(a.ball_dual + i)),
                                                    vsub(o.ball_center, o.center)))),
                    (void)0);
}

/* The exact step with no center and no box. Returns its multiplier. */
static wide plain_step(instance p, const real *from, equation d, real *to)
{
    p.shape = PLAIN;
    p.v = array_stream(from);
    search_result f = find_threshold(&p, d, 0);
    answer a = answer_of(f, to);
    write_answer(&p, &a);
    return greater(f.root.t, 0);
}

static bool reached_target(const admm_progress *g, equation d, wide ball_radius,
                           const disfom_settings *settings)
{
    const wide norm = vtotal(g->norm), allowed = settings->feasibility_tol;
    const wide objective = (vtotal(g->squares) + (d.rate > 0 ? norm * norm / d.rate : 0)) / 2;
    return objective <= settings->target_objective && (d.rate > 0 || norm - d.target <= allowed) &&
           vtotal(g->ball_norm) - ball_radius <= allowed;
}

/* Each iteration searches ramps of the shape PLAIN. */
static scratch_needs admm_needs(shape_kind shape)
{
    (void)shape;
    return (scratch_needs){.ramps = PLAIN, .shortlists = true, .spare_arrays = ADMM_ARRAYS};
}

static disfom_status solve_by_admm(const instance *p, equation d, wide ball_radius,
                                   const disfom_settings *settings, real *x, disfom_info *info)
{
    real *const arrays = p->spare;
    const size_t stride = padded(p->length);
    const wide deadline = disfom_seconds() + settings->time_limit;
    survey s;
    disfom_status status = take_survey(p, d, ball_radius, &s);
    if (status != DISFOM_OK || p->length == 0)
        return status;
    const bool with_ball = ball_radius < INFINITY;
    const wide paper_beta = (with_ball ? 1000 : 1) * (0.1 + 0.3 * log((wide)p->length));
    const wide beta = settings->beta > 0 ? settings->beta : paper_beta;
    const wide weight = 1 + beta * (with_ball ? 2 : 1);
    const wide tol = settings->tol > 0
                         ? settings->tol
                         : ADMM_TOLERANCE * greater(s.reach, s.base / (wide)p->length);
    const equation z_demand = {d.target, lesser(d.rate * weight, WIDE_MAX), 0};

    memset(arrays, 0, (with_ball ? ADMM_ARRAYS : 4) * stride * sizeof(real));
    const admm_state a = {arrays,
                          arrays + stride,
                          arrays + 2 * stride,
                          arrays + 3 * stride,
                          arrays + 4 * stride,
                          arrays + 5 * stride,
                          arrays + 6 * stride,
                          beta,
                          1 / weight};
    operands o;
    FOR_EACH_VECTOR(0, p->length,
                    (o = load(p, i, count, CENTERED),
                     vstore(a.z_target + i, vmul(vsub(o.v, o.center), vset(a.shrink)))),
                    (void)0);

    status = DISFOM_UNCONVERGED;
    while (status == DISFOM_UNCONVERGED && info->iterations < settings->max_iter) {
        info->iterations++;
        info->tau = (double)(weight * plain_step(*p, a.z_target, z_demand, a.z));
        if (with_ball) {
            aim_at_ball(*p, a);
            equation ball = {ball_radius, 0, 0};
            info->mu = (double)(beta * plain_step(*p, a.ball_target, ball, a.ball_target));
        }
        const admm_progress g = with_ball ? update_as(*p, a, true) : update_as(*p, a, false);
        if ((vgreatest(g.primal) <= tol && beta * vgreatest(g.dual) <= tol) ||
            reached_target(&g, d, ball_radius, settings))
            status = DISFOM_OK;
        else if (disfom_should_stop(p->watch, 4 * (p->length + BLOCK)))
            return DISFOM_INTERRUPTED;
        else if (deadline < INFINITY && disfom_seconds() >= deadline)
            break;
    }

    STORE_EACH_VECTOR(x, 0, p->length,
                      (o = load(p, i, count, BOXED),
                       into_box(vadd(o.center, load_array(a.in_box + i, count)), o)));
    return status;
}
