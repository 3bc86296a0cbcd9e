/* Unpacks one vector and calls its solver. The build compiles this file, with the headers that it
 * includes, once for each instruction set and type, and names the result DISFOM_KERNEL. */
#include "classify.h"
#include "l2_ball.h"
#include "linf.h"
#include "nested.h"
#include "reference/sort.h"
#include "turnover.h"
#include "two_balls.h"
#if DISFOM_BITS >= 64
#include "reference/admm.h"
#include "reference/bisect.h"
#include "slab.h"
#endif

/* A penalty that does nothing has an infinite target. */
static equation equation_of(disfom_penalty penalty, wide parameter)
{
    if (penalty == DISFOM_L1_BALL)
        return (equation){parameter, 0, 0};
    if (penalty == DISFOM_NONE || parameter == 0)
        return (equation){INFINITY, 0, 0};
    return (equation){0, penalty == DISFOM_L1_SQUARED ? lesser(1 / parameter, WIDE_MAX) : 0, 0};
}

static scratch_needs needs_of(solver_kind kind, const disfom_problem *p, disfom_method method)
{
    switch (kind) {
    case SOFT_THRESHOLD:
        return soft_threshold_needs();
    case ONTO_L2_BALL:
        return l2_ball_needs();
    case TWO_BALLS:
        return two_balls_needs(shape_for(kind, p));
    case TURNOVER:
        return turnover_needs(p->metric.data);
    case NESTED_IN_BALL:
    case NESTED_IN_SIMPLEX:
        return nested_needs(has_slopes(p), p->metric.data);
#if DISFOM_BITS >= 64
    case ONTO_SLAB:
        return slab_needs();
    case PAPERS_METHOD:
        return method == DISFOM_ADMM ? admm_needs() : search_needs(shape_for(kind, p));
#endif
    default:
        return (void)method, search_needs(shape_for(kind, p));
    }
}

/* The most that any vector of the batch may need: its penalty may do nothing, and its ball may be
 * infinite. */
static size_t scratch_size(const disfom_problem *p, disfom_method method)
{
    size_t most = 0;
    for (int penalised = p->penalty != DISFOM_NONE; penalised >= 0; penalised--) {
        for (int in_ball = p->ball_radius.data != NULL; in_ball >= 0; in_ball--) {
            const solver_kind kind = classify(p, method, penalised, in_ball);
            const size_t size = plan_scratch(needs_of(kind, p, method), p->length).end;
            most = size > most ? size : most;
        }
    }
    return most;
}

static disfom_status solve_as(solver_kind kind, instance *p, const disfom_task *task, equation d,
                              real *x, disfom_info *info)
{
    const disfom_problem *problem = task->problem;
    const disfom_penalty penalty = problem->penalty;
    const wide parameter = disfom_number(problem->parameter, task->vector, 0);
    const wide radius = disfom_number(problem->ball_radius, task->vector, INFINITY);
    const wide total = disfom_number(problem->total, task->vector, 0);
    const bool weighted_ball = problem->ball_weights.data;

    switch (kind) {
    case SOFT_THRESHOLD:
        return solve_soft_threshold(p, penalty == DISFOM_L1 ? parameter : 0, x, info);
    case ONE_BALL:
        return solve_one_ball(p, d, find_threshold, x, info);
    case LINF:
        return solve_linf(p, parameter, x, info);
    case ONTO_BALL:
        return project_onto_ball(p, radius, x, info);
    case ONTO_SIMPLEX:
        return project_onto_simplex(p, total, x, info);
    case ONTO_L2_BALL:
        return project_onto_l2_ball(p, disfom_number(problem->l2_radius, task->vector, 0), x, info);
    case ONTO_SLAB: {
#if DISFOM_BITS >= 64
        real lanes[LANES];
        return project_onto_slab(p, open_stream(problem->normal, task->vector, 0, lanes),
                                 disfom_number(problem->row_lower, task->vector, -INFINITY),
                                 disfom_number(problem->row_upper, task->vector, INFINITY), x,
                                 info);
#else
        return DISFOM_OUT_OF_RANGE; /* the vector stays in doubles */
#endif
    }
    case TWO_BALLS:
        return solve_two_balls(p, d, radius, x, info);
    case TURNOVER:
        return solve_turnover(p, penalty, parameter, total, x, info, task->wants_info);
    case NESTED_IN_BALL:
        return solve_nested(
            p, penalty, parameter, d, radius,
            (paths){.weighted = weighted_ball, .shifted = !has_weights(problem), .x = x}, info);
    case NESTED_IN_SIMPLEX:
        return solve_nested(p, penalty, parameter, d, total, (paths){.simplex = true, .x = x},
                            info);
    case PAPERS_METHOD:
#if DISFOM_BITS >= 64
        if (task->settings->method == DISFOM_BISECT)
            return solve_by_bisection(p, d, radius, task->settings, x, info);
        if (task->settings->method == DISFOM_ADMM)
            return solve_by_admm(p, d, radius, task->settings, x, info);
#endif
        return solve_one_ball(p, d, find_by_sorting, x, info);
    default:
        return DISFOM_UNSUPPORTED;
    }
}

static disfom_status solve(const disfom_task *task, disfom_info *info)
{
    const disfom_problem *problem = task->problem;
    const disfom_settings *settings = task->settings;
    const size_t vector = task->vector;
    const equation d = equation_of(problem->penalty, disfom_number(problem->parameter, vector, 0));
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
    give_scratch(&p, task->scratch, needs_of(kind, problem, settings->method));
    const disfom_status status =
        solve_as(kind, &p, task, d, (real *)task->x + vector * problem->length, info);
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
    if (classify_batch(p, DISFOM_AUTO) != SOFT_THRESHOLD)
        DISFOM_SHORT_VECTORS(p, block);
    else if (p->n_vectors >
             1) /* One vector may be written over an input, so it is checked first. */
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
    .solve_short_vectors = solve_short_vectors,
    .solve_plain_vector = solve_plain_vector,
#endif
};
