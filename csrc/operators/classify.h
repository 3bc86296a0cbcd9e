/* Which solver a vector needs. The scratch space and the call both follow from this one answer. */
#pragma once

#include "search/instance.h"

typedef enum {
    UNSUPPORTED,
    PAPERS_METHOD,
    /* No threshold to find, or one. */
    SOFT_THRESHOLD,
    ONE_BALL,
    LINF,
    ONTO_BALL,
    ONTO_SIMPLEX,
    ONTO_SLAB,
    ONTO_L2_BALL,
    /* Two multipliers, whose sums split; or else with one search inside another. */
    TWO_BALLS,
    TURNOVER,
    NESTED_IN_BALL,
    NESTED_IN_SIMPLEX
} solver_kind;

static inline bool has_box(const disfom_problem *p) { return p->lower.data || p->upper.data; }

static inline bool has_weights(const disfom_problem *p)
{
    return p->weights.data || p->ball_weights.data;
}

static inline bool has_slopes(const disfom_problem *p) { return has_weights(p) || p->metric.data; }

static inline bool has_constraint(const disfom_problem *p)
{
    return has_box(p) || p->ball_radius.data || p->total.data || p->normal.data ||
           p->l2_radius.data;
}

/* A vector's penalty may do nothing, and its ball may be infinite. It then needs a simpler solver
 * than the batch does. */
static inline solver_kind classify(const disfom_problem *p, disfom_method method, bool penalised,
                                   bool in_ball)
{
    const bool simplex = p->total.data, slab = p->normal.data, l2_ball = p->l2_radius.data;
    const bool bare = !p->center.data && !p->weights.data;
    const bool papers = p->penalty == DISFOM_L1_SQUARED || p->penalty == DISFOM_L1_BALL;
    if (simplex + slab + l2_ball + !!p->ball_radius.data > 1)
        return UNSUPPORTED;
    if (method != DISFOM_AUTO) {
        const bool fits = method == DISFOM_SORT
                              ? !has_constraint(p)
                              : DISFOM_BITS >= 64 && !simplex && !slab && !l2_ball;
        return papers && fits && !has_slopes(p) ? PAPERS_METHOD : UNSUPPORTED;
    }
    if (p->penalty == DISFOM_LINF)
        return bare && !has_constraint(p) && !p->metric.data ? LINF : UNSUPPORTED;
    if (slab || l2_ball)
        return !bare || p->penalty != DISFOM_NONE ? UNSUPPORTED : slab ? ONTO_SLAB : ONTO_L2_BALL;
    if (simplex)
        return !penalised ? ONTO_SIMPLEX : p->weights.data ? NESTED_IN_SIMPLEX : TURNOVER;
    if (in_ball)
        return !penalised ? ONTO_BALL : papers && !has_slopes(p) ? TWO_BALLS : NESTED_IN_BALL;
    return penalised && papers ? ONE_BALL : SOFT_THRESHOLD;
}

static inline solver_kind classify_batch(const disfom_problem *p, disfom_method method)
{
    return classify(p, method, p->penalty != DISFOM_NONE, p->ball_radius.data);
}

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
