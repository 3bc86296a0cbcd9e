/* Looks a problem's solver up in the table of operators. Only the presence of each operand counts,
 * so every vector of a batch gets the same answer. */
#pragma once

#include "table.h"

static inline bool has_box(const disfom_problem *p) { return p->lower.data || p->upper.data; }

static inline bool has_weights(const disfom_problem *p)
{
    return p->weights.data || p->ball_weights.data;
}

static inline bool has_slopes(const disfom_problem *p) { return has_weights(p) || p->metric.data; }

/* The problem's kind of set. Its l1 ball counts only if `in_ball` is true. */
static inline set_kind set_kind_of(const disfom_problem *p, bool in_ball)
{
    const bool simplex = p->total.data, has_rows = p->polyhedron || p->normal.data;
    if (p->gradient.data)
        return p->l2_radius.data || has_rows || simplex || in_ball || has_slopes(p) ? STEP_IN_MORE
                                                                                    : STEP_IN_BOX;
    if (p->l2_radius.data)
        return has_rows || simplex || in_ball ? IN_L2_BALL_AND_MORE : IN_L2_BALL;
    if (has_rows)
        return p->normal.data && !in_ball ? ON_ONE_ROW : ON_POLYHEDRON;
    if (simplex && in_ball)
        return p->ball_weights.data ? ON_SIMPLEX_IN_WEIGHTED_BALL : ON_SIMPLEX_IN_BALL;
    if (simplex)
        return p->weights.data ? ON_SIMPLEX_WITH_WEIGHTS : ON_SIMPLEX;
    if (in_ball)
        return has_slopes(p) ? IN_BALL_WITH_SLOPES : IN_BALL;
    return has_box(p) || has_slopes(p) || p->center.data ? IN_BOX : BARE;
}

/* The paper's methods take no weights or metric. Sorting takes no set, and the other two take a box
 * and an l1 ball. */
static inline solver_kind papers_solver(const disfom_problem *p, disfom_method method)
{
    const set_kind set = set_kind_of(p, p->ball_radius.data);
    if (!operator_of(p->penalty)->in_the_paper || has_slopes(p) || set > IN_BALL)
        return UNSUPPORTED;
    if (method == DISFOM_SORT)
        return has_box(p) || set == IN_BALL ? UNSUPPORTED : SORTING;
    return method == DISFOM_BISECT ? BISECTION : ADMM;
}

/* The solver of one vector. If its penalty does nothing or its ball is infinite, that is a simpler
 * solver than the batch has. */
static inline solver_kind classify(const disfom_problem *p, disfom_method method, bool penalised,
                                   bool in_ball)
{
    if (method != DISFOM_AUTO)
        return papers_solver(p, method);
    return operator_of(penalised ? p->penalty : DISFOM_NONE)->solvers[set_kind_of(p, in_ball)];
}

static inline solver_kind classify_batch(const disfom_problem *p, disfom_method method)
{
    return classify(p, method, true, p->ball_radius.data);
}
