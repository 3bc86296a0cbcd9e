/* The operators, with one row each. All that C knows about which solver takes which problem is
 * here. An operator that has no row, or no entry for a kind of set, is refused. */
#pragma once

#include <float.h>
#include <math.h>

#include "runtime/solver.h"

typedef enum {
    UNSUPPORTED,
    /* The solvers in kernel.c. These have no threshold to find, or one. */
    SOFT_THRESHOLD,
    ONE_BALL,
    LINF,
    ONTO_BALL,
    ONTO_SIMPLEX,
    ONTO_L2_BALL,
    /* These have two multipliers, whose sums split; or else they nest one search in another. */
    TWO_BALLS,
    TURNOVER,
    NESTED_IN_BALL,
    NESTED_IN_SIMPLEX,
    SORTING, /* This is the paper's method with no set. */
    /* These three have kernels of their own, in entmax.c, step/ and composite/. */
    ENTMAX,
    STEP,
    DESCENT,
    /* All that follow work in doubles. */
    BISECTION,
    FIRST_IN_DOUBLES = BISECTION,
    ADMM,
    ONTO_SLAB,
    /* The solvers in polyhedron/ and composite/, which call the others. */
    POLYHEDRAL,
    BALL_AS_TURNOVER,
    SUM_AS_ROW,
    L2_SEARCH,
    SOLVER_KINDS
} solver_kind;

/* The kinds of set that need different solvers. All but the first may include a box. */
typedef enum {
    BARE, /* There is no set, and no center, weights or metric either. */
    IN_BOX,
    IN_BALL,
    IN_BALL_WITH_SLOPES, /* Either norm has weights, or there is a metric. */
    ON_SIMPLEX,
    ON_SIMPLEX_WITH_WEIGHTS,
    ON_SIMPLEX_IN_BALL,
    ON_SIMPLEX_IN_WEIGHTED_BALL,
    ON_ONE_ROW,
    ON_POLYHEDRON,
    IN_L2_BALL,
    IN_L2_BALL_AND_MORE,
    /* The problem has a gradient. */
    STEP_IN_BOX,
    STEP_IN_MORE,
    SET_KINDS
} set_kind;

typedef struct {
    const char *name;   /* This is the operator's name in disfom.prox. */
    double least, most; /* These are the ends of the parameter's range. */
    /* The penalty is parameter/power times the norm to this power, unless it is a limit. */
    int power;
    bool is_limit;     /* The parameter is a radius. */
    bool in_the_paper; /* The paper's three methods take it. */
    solver_kind solvers[SET_KINDS];
} operator_row;

/* The solvers of an operator on the l1 norm. Only the first two depend on which operator it is. */
/* clang-format off */
#define WITH_L1_NORM(in_box, in_ball)                                                              \
    [BARE] = in_box,                                                                               \
    [IN_BOX] = in_box,                                                                             \
    [IN_BALL] = in_ball,                                                                           \
    [IN_BALL_WITH_SLOPES] = NESTED_IN_BALL,                                                        \
    [ON_SIMPLEX] = TURNOVER,                                                                       \
    [ON_SIMPLEX_WITH_WEIGHTS] = NESTED_IN_SIMPLEX,                                                 \
    [ON_SIMPLEX_IN_BALL] = SUM_AS_ROW,                                                             \
    [ON_SIMPLEX_IN_WEIGHTED_BALL] = SUM_AS_ROW,                                                    \
    [ON_ONE_ROW] = POLYHEDRAL,                                                                     \
    [ON_POLYHEDRON] = POLYHEDRAL,                                                                  \
    [IN_L2_BALL] = L2_SEARCH,                                                                      \
    [IN_L2_BALL_AND_MORE] = L2_SEARCH
#define WITH_A_STEP [STEP_IN_BOX] = STEP, [STEP_IN_MORE] = DESCENT
/* clang-format on */

static const operator_row operator_table[] = {
    [DISFOM_NONE] = {"project", .solvers = {[BARE] = SOFT_THRESHOLD,
                                            [IN_BOX] = SOFT_THRESHOLD,
                                            [IN_BALL] = ONTO_BALL,
                                            [IN_BALL_WITH_SLOPES] = ONTO_BALL,
                                            [ON_SIMPLEX] = ONTO_SIMPLEX,
                                            [ON_SIMPLEX_WITH_WEIGHTS] = ONTO_SIMPLEX,
                                            [ON_SIMPLEX_IN_BALL] = BALL_AS_TURNOVER,
                                            [ON_SIMPLEX_IN_WEIGHTED_BALL] = SUM_AS_ROW,
                                            [ON_ONE_ROW] = ONTO_SLAB,
                                            [ON_POLYHEDRON] = POLYHEDRAL,
                                            [IN_L2_BALL] = ONTO_L2_BALL,
                                            [IN_L2_BALL_AND_MORE] = L2_SEARCH}},
    [DISFOM_L1] = {"l1", 0, DBL_MAX, .power = 1,
                   .solvers = {WITH_L1_NORM(SOFT_THRESHOLD, NESTED_IN_BALL)}},
    [DISFOM_L1_SQUARED] = {"l1_squared", 0, DBL_MAX, .power = 2, .in_the_paper = true,
                           .solvers = {WITH_L1_NORM(ONE_BALL, TWO_BALLS), WITH_A_STEP}},
    [DISFOM_L1_BALL] = {"l1_ball", 0, INFINITY, .is_limit = true, .in_the_paper = true,
                        .solvers = {WITH_L1_NORM(ONE_BALL, TWO_BALLS), WITH_A_STEP}},
    [DISFOM_LINF] = {"linf", 0, DBL_MAX, .power = 1, .solvers = {[BARE] = LINF}},
    [DISFOM_ENTMAX] = {"entmax", 1, 2, .solvers = {[BARE] = ENTMAX}},
};

/* Returns a row of zeros for a number that is no operator's. */
static inline const operator_row *operator_of(disfom_penalty penalty)
{
    static const operator_row unknown;
    const size_t count = sizeof operator_table / sizeof *operator_table;
    return (size_t)penalty < count ? &operator_table[penalty] : &unknown;
}
