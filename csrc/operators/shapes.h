/* The shapes of the ramps that each solver of kernel.c starts from. */
#pragma once

#include "classify.h"
#include "search/instance.h"

static inline shape_kind shape_of(bool centered, bool boxed, bool weighted)
{
    if (weighted)
        return centered || boxed ? WEIGHTED_BOXED : WEIGHTED_PLAIN;
    return boxed ? BOXED : centered ? CENTERED : PLAIN;
}

/* The shape of the ramps that this solver starts from. In a norm, a metric takes the loops of the
 * weights, so that there are fewer to compile. */
static inline shape_kind shape_for(solver_kind kind, const disfom_problem *p)
{
    const shape_kind metric = p->metric.data ? HAS_METRIC : PLAIN;
    switch (kind) {
    case ONTO_BALL:
    case TWO_BALLS:
        return metric | shape_of(p->center.data || p->ball_center.data, has_box(p),
                                 p->ball_weights.data || metric);
    case ONTO_SIMPLEX:
        return metric | (has_box(p) ? DIRECTED : RISING);
    case ONTO_L2_BALL:
        return metric | shape_of(p->l2_center.data, has_box(p), false);
    default:
        return metric | shape_of(p->center.data, has_box(p), p->weights.data || metric);
    }
}
