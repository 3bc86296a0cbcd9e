/* Unpacks one vector and calls its solver. The build compiles this file, with the headers that it
 * includes, once for each instruction set and type, and names the result DISFOM_KERNEL. */
#include "l2_ball.h"
#include "linf.h"
#include "nested.h"
#include "reference/sort.h"
#include "shapes.h"
#include "turnover.h"
#include "two_balls.h"
#if DISFOM_BITS >= 64
#include "reference/admm.h"
#include "reference/bisect.h"
#include "slab.h"
#endif

/* One vector as its solver gets it: the operands, the vector's own numbers, and the results. */
typedef struct {
    instance *p;
    const disfom_task *task;
    equation d;
    wide parameter, radius;
    real *x;
    disfom_info *info;
} call;

static wide number_of(const call *c, disfom_operand operand, double absent)
{
    return disfom_number(operand, c->task->vector, absent);
}

static disfom_status by_soft_threshold(const call *c)
{
    const wide tau = c->task->problem->penalty == DISFOM_L1 ? c->parameter : 0;
    return solve_soft_threshold(c->p, tau, c->x, c->info);
}

static disfom_status by_one_ball(const call *c)
{
    return solve_one_ball(c->p, c->d, find_threshold, c->x, c->info);
}

static disfom_status by_linf(const call *c)
{
    return solve_linf(c->p, c->parameter, c->x, c->info);
}

static disfom_status onto_ball(const call *c)
{
    return project_onto_ball(c->p, c->radius, c->x, c->info);
}

static disfom_status onto_simplex(const call *c)
{
    return project_onto_simplex(c->p, number_of(c, c->task->problem->total, 0), c->x, c->info);
}

static disfom_status onto_l2_ball(const call *c)
{
    return project_onto_l2_ball(c->p, number_of(c, c->task->problem->l2_radius, 0), c->x, c->info);
}

static disfom_status by_two_balls(const call *c)
{
    return solve_two_balls(c->p, c->d, c->radius, c->x, c->info);
}

static disfom_status by_turnover(const call *c)
{
    const disfom_problem *problem = c->task->problem;
    return solve_turnover(c->p, problem->penalty, c->parameter, number_of(c, problem->total, 0),
                          c->x, c->info, c->task->wants_info);
}

static disfom_status nested_in_ball(const call *c)
{
    const disfom_problem *problem = c->task->problem;
    const paths kind = {
        .weighted = problem->ball_weights.data, .shifted = !has_weights(problem), .x = c->x};
    return solve_nested(c->p, problem->penalty, c->parameter, c->d, c->radius, kind, c->info);
}

static disfom_status nested_in_simplex(const call *c)
{
    const disfom_problem *problem = c->task->problem;
    return solve_nested(c->p, problem->penalty, c->parameter, c->d, number_of(c, problem->total, 0),
                        (paths){.simplex = true, .x = c->x}, c->info);
}

static disfom_status by_sorting(const call *c)
{
    return solve_one_ball(c->p, c->d, find_by_sorting, c->x, c->info);
}

#if DISFOM_BITS >= 64
static disfom_status onto_slab(const call *c)
{
    const disfom_problem *problem = c->task->problem;
    real lanes[LANES];
    c->p->slack = DISFOM_ROW_SLACK;
    return project_onto_slab(c->p, open_stream(problem->normal, c->task->vector, 0, lanes),
                             number_of(c, problem->row_lower, -INFINITY),
                             number_of(c, problem->row_upper, INFINITY), c->x, c->info);
}

static disfom_status by_bisection(const call *c)
{
    return solve_by_bisection(c->p, c->d, c->radius, c->task->settings, c->x, c->info);
}

static disfom_status by_admm(const call *c)
{
    return solve_by_admm(c->p, c->d, c->radius, c->task->settings, c->x, c->info);
}
#endif

static scratch_needs no_arrays(shape_kind shape)
{
    (void)shape;
    return (scratch_needs){0};
}

/* The scratch space that a solver needs for ramps of this shape, and the solver itself. */
typedef struct {
    scratch_needs (*needs)(shape_kind shape);
    disfom_status (*solve)(const call *c);
} solver_row;

static const solver_row solvers[SOLVER_KINDS] = {
    [SOFT_THRESHOLD] = {no_arrays, by_soft_threshold},
    [ONE_BALL] = {search_needs, by_one_ball},
    [LINF] = {search_needs, by_linf},
    [ONTO_BALL] = {search_needs, onto_ball},
    [ONTO_SIMPLEX] = {search_needs, onto_simplex},
    [ONTO_L2_BALL] = {no_arrays, onto_l2_ball},
    [TWO_BALLS] = {two_balls_needs, by_two_balls},
    [TURNOVER] = {turnover_needs, by_turnover},
    [NESTED_IN_BALL] = {nested_needs, nested_in_ball},
    [NESTED_IN_SIMPLEX] = {nested_needs, nested_in_simplex},
    [SORTING] = {search_needs, by_sorting},
#if DISFOM_BITS >= 64
    [ONTO_SLAB] = {slab_needs, onto_slab},
    [BISECTION] = {search_needs, by_bisection},
    [ADMM] = {admm_needs, by_admm},
#endif
};

/* The most that any vector of the batch may need: its penalty may do nothing, and its ball may be
 * infinite. */
static size_t scratch_size(const disfom_problem *p, disfom_method method)
{
    size_t most = 0;
    for (int penalised = p->penalty != DISFOM_NONE; penalised >= 0; penalised--) {
        for (int in_ball = p->ball_radius.data != NULL; in_ball >= 0; in_ball--) {
            const solver_kind kind = classify(p, method, penalised, in_ball);
            const size_t size =
                plan_scratch(solvers[kind].needs(shape_for(kind, p)), p->length).end;
            most = size > most ? size : most;
        }
    }
    return most;
}

static disfom_status solve(const disfom_task *task, disfom_info *info)
{
    const disfom_problem *problem = task->problem;
    const disfom_settings *settings = task->settings;
    const size_t vector = task->vector;
    const wide parameter = disfom_number(problem->parameter, vector, 0);
    const equation d = equation_of(problem->penalty, parameter);
    const wide radius = disfom_number(problem->ball_radius, vector, INFINITY);
    const bool simplex = problem->total.data;

    const solver_kind kind =
        classify(problem, settings->method, d.target < INFINITY, radius < INFINITY);

    real lanes[8][LANES];
    const bool own_center = radius < INFINITY || settings->method == DISFOM_AUTO;
    instance p = {
        .length = problem->length,
        .shape = shape_for(kind, problem),
        .v = open_stream(problem->v, vector, 0, lanes[0]),
        .center = open_stream(kind == ONTO_L2_BALL ? problem->l2_center : problem->center, vector,
                              0, lanes[1]),
        .weights = open_stream(problem->weights, vector, 1, lanes[2]),
        .metric = open_stream(problem->metric, vector, 1, lanes[7]),
        .lower = open_stream(problem->lower, vector, simplex ? 0 : -INFINITY, lanes[3]),
        .upper = open_stream(problem->upper, vector, INFINITY, lanes[4]),
        .ball_center =
            open_stream(own_center ? problem->ball_center : problem->center, vector, 0, lanes[5]),
        .ball_weights = open_stream(problem->ball_weights, vector, 1, lanes[6]),
        .direction = 1,
        .slack = problem->slack,
        .masks = simplex && problem->penalty == DISFOM_NONE,
        .workers = task->workers,
        .watch = task->watch,
    };
    give_scratch(&p, task->scratch, solvers[kind].needs(p.shape));
    real *x = (real *)task->x + vector * problem->length;
    const disfom_status status =
        solvers[kind].solve(&(call){&p, task, d, parameter, radius, x, info});
    /* A set may prove empty before any loop has read the metric. */
    if (status == DISFOM_INFEASIBLE && check_data(&p) == DISFOM_BAD_METRIC)
        return DISFOM_BAD_METRIC;
    /* Otherwise it is the wider type that finds bad data. */
    return status == DISFOM_OUT_OF_RANGE && !HAS_WIDE_LONG_DOUBLE ? diagnose(&p) : status;
}

#if !IS_WIDEST
disfom_short_solver DISFOM_SHORT_VECTORS;
disfom_plain_solver DISFOM_PLAIN_VECTOR;

static void solve_short_vectors(const disfom_problem *p, const disfom_block_of_vectors *block)
{
    /* A lone vector may be written over an input, so it is left to `solve`, which checks it first.
     */
    if (classify_batch(p, DISFOM_AUTO) != SOFT_THRESHOLD)
        DISFOM_SHORT_VECTORS(p, block);
    else if (p->n_vectors > 1)
        soft_threshold_block(p, block, shape_for(SOFT_THRESHOLD, p));
}

static bool solve_plain_vector(disfom_penalty penalty, size_t length, const void *v,
                               double parameter, void *x)
{
    if (!(parameter >= 0))
        return false;
    if (penalty != DISFOM_L1)
        return DISFOM_PLAIN_VECTOR(penalty, length, v, parameter, x);
    const instance p = {.v = array_stream(v)};
    if (length > CHUNK || !is_in_range(parameter, PLAIN) ||
        !all_between(p.v, length, -REAL_MAX, REAL_MAX))
        return false;
    soft_threshold_as(p, given(parameter, x), 0, length, PLAIN);
    return true;
}
#endif

const disfom_kernel DISFOM_KERNEL = {
    .scratch_size = scratch_size,
    .solve = solve,
#if !IS_WIDEST
    .has_wider = true,
    .solve_short_vectors = solve_short_vectors,
    .solve_plain_vector = solve_plain_vector,
#endif
};
