/* The paper's bisection on tau for a box, and its nested bisection on mu for a ball and a box. */
#pragma once

#include "operators/one_ball.h"
#include "operators/survey.h"

/* The default tolerance, as a share of the largest distance from v to a center. */
#define BISECT_TOLERANCE 1e-13
/* An interval that floats cannot split is a miss only if it is wider than this share. */
#define BISECT_RESOLUTION 1e-9

/* The paper's five cases for x(tau, mu), in one line. */
INLINE vec point_at(operands o, real tau, real mu, bool with_ball)
{
    vec x = o.center, spread = vset(tau + mu);
    if (with_ball) {
        x = vadd(o.v, vflip(vset(mu - tau), vsub(o.ball_center, o.center)));
        x = vclip(x, vmin(o.center, o.ball_center), vmax(o.center, o.ball_center));
    }
    return into_box(vclip(x, vsub(o.v, spread), vadd(o.v, spread)), o);
}

INLINE wide distance_at(instance p, real tau, real mu, bool to_ball, bool with_ball)
{
    vector_sum sum = empty_sum();
    operands o;
    FOR_EACH_VECTOR(0, p.length,
                    (o = load(&p, i, count, with_ball ? BEYOND : BOXED),
                     add_term(&sum, vdistance(point_at(o, tau, mu, with_ball),
                                              to_ball ? o.ball_center : o.center))),
                    end_block(&sum));
    return sum_value(&sum);
}

typedef struct {
    const instance *p;
    const disfom_settings *settings;
    equation equation;
    wide ball_radius, reach, tol, residual_tol;
    wide tau, mu, norm; /* the latest point, and its distance to the center */
    int64_t passes;
    disfom_status status;
} bisection;

static wide distance(bisection *b, bool to_ball)
{
    b->passes++;
    if (disfom_should_stop(b->p->watch, b->p->length + BLOCK))
        b->status = DISFOM_INTERRUPTED;
    if (to_ball)
        return distance_at(*b->p, b->tau, b->mu, true, true);
    return b->mu > 0 ? distance_at(*b->p, b->tau, b->mu, false, true)
                     : distance_at(*b->p, b->tau, 0, false, false);
}

/* The least point of [0, hi] at which a falling function is at most 0, approached from above. */
static wide bisect(bisection *b, wide (*excess)(bisection *, wide), wide hi, wide residual_tol)
{
    wide lo = 0, residual = INFINITY;
    for (int64_t step = 0; b->status != DISFOM_INTERRUPTED; step++) {
        const wide middle = lo / 2 + hi / 2;
        if (hi - lo <= b->tol && residual <= residual_tol)
            break;
        const bool stuck = middle <= lo || middle >= hi;
        if (stuck || step == b->settings->max_iter) {
            if (!stuck || hi - lo > greater(b->tol, BISECT_RESOLUTION * b->reach))
                b->status = DISFOM_UNCONVERGED;
            break;
        }
        const wide value = excess(b, middle);
        if (value > 0) {
            lo = middle;
        } else {
            hi = middle;
            residual = -value;
        }
    }
    return hi;
}

/* The paper's -R(tau), and for Case 2 the excess over the radius. */
static wide center_excess(bisection *b, wide tau)
{
    b->tau = tau;
    b->norm = distance(b, false);
    return b->equation.rate > 0 ? b->norm / b->equation.rate - tau : b->norm - b->equation.target;
}

static void solve_for_tau(bisection *b)
{
    const wide at_zero = center_excess(b, 0), all_at_center = b->reach + b->mu;
    if (at_zero > 0) {
        const wide hi = b->equation.rate > 0 ? lesser(at_zero, all_at_center) : all_at_center;
        b->tau = bisect(b, center_excess, hi, b->residual_tol);
    }
}

/* The paper's R3(mu). */
static wide ball_excess(bisection *b, wide mu)
{
    b->mu = mu;
    solve_for_tau(b);
    return distance(b, true) - b->ball_radius;
}

static disfom_status solve_by_bisection(const instance *p, equation d, wide ball_radius,
                                        const disfom_settings *settings, real *x, disfom_info *info)
{
    survey s;
    disfom_status status = take_survey(p, d, ball_radius, &s);
    if (status != DISFOM_OK)
        return status;
    bisection b = {
        .p = p,
        .settings = settings,
        .equation = d,
        .ball_radius = ball_radius,
        .reach = s.reach,
        .tol = settings->tol > 0 ? settings->tol : BISECT_TOLERANCE * s.reach,
        .residual_tol = settings->residual_tol,
    };
    if (ball_radius == INFINITY) {
        solve_for_tau(&b);
    } else if (ball_excess(&b, 0) > 0) {
        /* At this mu the answer is the point of the box nearest to the ball's center. */
        wide hi = s.reach + (d.rate > 0 ? (s.base + s.gap) / d.rate : s.reach);
        b.mu = bisect(&b, ball_excess, lesser(hi, SAFE_SUM), INFINITY);
        solve_for_tau(&b);
    }
    /* Past reach + mu the answer stops changing, but tau = rho |x - center|_1 may lie there. */
    const bool past = d.rate > 0 && b.tau == b.reach + b.mu;
    const wide tau = past ? greater(distance(&b, false) / d.rate, b.tau) : b.tau;
    if (b.status == DISFOM_INTERRUPTED)
        return b.status;

    STORE_EACH_VECTOR(x, 0, p->length, point_at(load(p, i, count, BEYOND), tau, b.mu, b.mu > 0));
    *info = (disfom_info){.tau = (double)tau, .mu = (double)b.mu, .iterations = b.passes};
    return b.status;
}
