/* Finds the dual's generalised Hessian, A J A', with J the kernel's Jacobian over the metric.
 *
 * J is blind to a coordinate that is about to move, and where many are, each step would end at the
 * first. So one at the margin m counts with the share smoothing/(smoothing + m). The smoothing
 * vanishes with the residual, which keeps the last steps Newton's. Each norm that binds takes one
 * direction out of J.
 */
#pragma once

#include "dual.h"
#include "hessian.h"

/* Returns how far |x - center|_1 rises for each unit of tau, by the penalty's own condition. */
static real penalty_slope(const subproblem *p, real tau)
{
    if (p->penalty == DISFOM_L1_SQUARED && p->parameter > 0)
        return 1 / p->parameter;
    return p->penalty == DISFOM_L1_BALL && tau > 0 ? 0 : INFINITY;
}

static real weighted_dot(const hessian *h, const real *a, const real *b)
{
    vec sum = vset(0);
    for (size_t i = 0; i < h->A->length; i += LANES)
        sum = vadd(sum, vmul(vmul(vload(h->shares + i), vload(a + i)), vload(b + i)));
    return vtotal(sum);
}

/* Takes the direction `signs` out of J, if it is more than the rounding of `whole`. */
static void remove_direction(const subproblem *p, hessian *h, const real *signs, real whole,
                             real slope)
{
    const real squares = weighted_dot(h, signs, signs);
    if (!(squares > ROUNDING * whole))
        return;
    const vec unit = vset(1 / sqrt(squares + slope));
    for (size_t i = 0; i < h->A->length; i += LANES)
        vstore(p->column + i, vmul(vmul(vload(h->shares + i), vload(signs + i)), unit));
    multiply_roughly(h->A, p->column, h->removed[h->removed_count++]);
}

/* Sets the Hessian's shares, damping and removed directions for the relaxation r. */
static void linearise(const subproblem *p, const relaxation *r, real smoothing, real damping,
                      hessian *h)
{
    /* A share that the damping hides is left out, which keeps the factors sparse. */
    const vec least = vset(lesser(10 * damping, 0.1)), width = vset(smoothing);
    for (size_t i = 0; i < h->A->length; i += LANES) {
        const kinks k = kinks_at(p, r, i);
        const vec share = vdiv(width, vadd(width, k.margin));
        vstore(h->shares + i, vkeep(vat_most(least, share), vmul(share, mobility_at(p, i))));
        vstore(h->signs[0] + i, k.ball_signs), vstore(h->signs[1] + i, k.signs);
    }
    for (size_t k = 0; k < h->A->count; k += LANES)
        vstore(h->damping + k, vset(damping * p->least_mobility));
    h->removed_count = 0;
    const real ball = r->mu > 0 ? weighted_dot(h, h->signs[0], h->signs[0]) : 0;
    if (ball > 0)
        remove_direction(p, h, h->signs[0], ball, 0);
    const real slope = penalty_slope(p, r->tau);
    if (slope == INFINITY)
        return;
    const real whole = weighted_dot(h, h->signs[1], h->signs[1]);
    if (ball > 0) {
        const real along = weighted_dot(h, h->signs[0], h->signs[1]) / ball;
        for (size_t i = 0; i < h->A->length; i++)
            h->signs[1][i] -= along * h->signs[0][i];
    }
    remove_direction(p, h, h->signs[1], whole, slope);
}

/* Computes result = H step. Both have an entry for each row. */
static void apply_hessian(const subproblem *p, const hessian *h, const real *step, real *result)
{
    add_rows(h->A, step, p->column);
    for (size_t i = 0; i < h->A->length; i += LANES)
        vstore(p->column + i, vmul(vload(p->column + i), vload(h->shares + i)));
    multiply_roughly(h->A, p->column, result);
    for (size_t k = 0; k < h->A->count; k++)
        result[k] += h->damping[k] * step[k];
    for (size_t n = 0; n < h->removed_count; n++) {
        const real along = dot(h->removed[n], step, h->A->count);
        for (size_t k = 0; k < h->A->count; k++)
            result[k] -= along * h->removed[n][k];
    }
}
