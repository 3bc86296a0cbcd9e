/* Unpacks one row and calls its solver. The build compiles this file, with the headers that it
 * includes, once for each instruction set and type, and names the result DISFOM_KERNEL. */
#include "classify.h"
#include "reference/sort.h"
#include "search/short_row.h"
#include "linf.h"
#include "nested.h"
#include "turnover.h"
#include "two_balls.h"
#if DISFOM_BITS >= 64
#include "reference/admm.h"
#include "reference/bisect.h"
#include "slab.h"
#endif

/* Where each part of the scratch space starts. Most of it is never touched, and so never becomes
 * resident. */
typedef struct {
    size_t shortlists, arrays, end; /* in bytes; the passes' results come first */
    size_t stride;                  /* values in each array */
    size_t heights, slopes, spare;  /* which array that is; the tops come first */
} scratch_plan;

static scratch_plan plan_scratch(const disfom_problem *problem, disfom_method method)
{
    const solver_kind kind = classify_batch(problem, method);
    const bool nested = kind == NESTED_IN_BALL || kind == NESTED_IN_SIMPLEX,
               slab = kind == ONTO_SLAB;
    const size_t length = problem->length * (nested ? 2 : 1);
    const bool listed =
        method == DISFOM_ADMM || !(has_box(problem) || has_weights(problem) || slab ||
                                   (problem->center.data && !problem->total.data));
    const bool bare_simplex = kind == ONTO_SIMPLEX && !has_box(problem);
    scratch_plan plan = {.shortlists = chunk_count(length) * sizeof(pass_result),
                         .stride = padded(length),
                         .heights = 1};
    plan.slopes = 1u + ((has_constraint(problem) && !bare_simplex) ||
                        (problem->weights.data && problem->center.data));
    plan.spare = plan.slopes + (has_weights(problem) || slab);
    size_t spares = nested ? NESTED_ARRAYS : slab || kind == TWO_BALLS || kind == TURNOVER;
#if DISFOM_BITS >= 64
    if (method == DISFOM_ADMM)
        spares = ADMM_ARRAYS;
#endif
    plan.arrays = plan.shortlists + (listed ? shortlist_count(length) : 0) * sizeof(shortlist);
    plan.end = plan.arrays + CACHE_LINE + (plan.spare + spares) * plan.stride * sizeof(real);
    return plan;
}

static size_t scratch_size(const disfom_problem *problem, disfom_method method)
{
    return plan_scratch(problem, method).end;
}

/* A penalty that does nothing has an infinite target. */
static equation equation_of(disfom_penalty penalty, wide parameter)
{
    if (penalty == DISFOM_L1_BALL)
        return (equation){parameter, 0, 0};
    if (penalty == DISFOM_NONE || parameter == 0)
        return (equation){INFINITY, 0, 0};
    return (equation){0, penalty == DISFOM_L1_SQUARED ? lesser(1 / parameter, WIDE_MAX) : 0, 0};
}

static shape_kind shape_of(bool centered, bool boxed, bool weighted)
{
    if (weighted)
        return centered || boxed ? WEIGHTED_BOXED : WEIGHTED_PLAIN;
    return boxed ? BOXED : centered ? CENTERED : PLAIN;
}

static disfom_status solve_as(solver_kind kind, instance *p, const disfom_task *task, equation d,
                              real *x, disfom_info *info)
{
    const disfom_problem *problem = task->problem;
    const disfom_penalty penalty = problem->penalty;
    const wide parameter = disfom_number(problem->parameter, task->row, 0);
    const wide radius = disfom_number(problem->ball_radius, task->row, INFINITY);
    const wide total = disfom_number(problem->total, task->row, 0);
    const bool weighted_ball = problem->ball_weights.data;
    if (kind == ONTO_BALL || kind == TWO_BALLS)
        p->shape = shape_of(problem->center.data || problem->ball_center.data, has_box(problem),
                            weighted_ball);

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
        p->shape = has_box(problem) ? DIRECTED : RISING;
        return project_onto_simplex(p, total, x, info);
    case ONTO_SLAB: {
#if DISFOM_BITS >= 64
        real lanes[LANES];
        return project_onto_slab(p, open_stream(problem->normal, task->row, 0, lanes),
                                 disfom_number(problem->least, task->row, -INFINITY),
                                 disfom_number(problem->most, task->row, INFINITY), x, info);
#else
        return DISFOM_OUT_OF_RANGE; /* the row stays in doubles */
#endif
    }
    case TWO_BALLS:
        return solve_two_balls(p, d, radius, x, info);
    case TURNOVER:
        return solve_turnover(p, penalty, parameter, total, x, info, task->wants_info);
    case NESTED_IN_BALL:
        return solve_nested(p, penalty, parameter, d, radius,
                            (paths){.weighted = weighted_ball, .x = x}, info);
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
    const size_t row = task->row;
    const equation d = equation_of(problem->penalty, disfom_number(problem->parameter, row, 0));
    const wide radius = disfom_number(problem->ball_radius, row, INFINITY);
    const bool simplex = problem->total.data;

    const scratch_plan plan = plan_scratch(problem, settings->method);
    char *scratch = task->scratch, *unaligned = scratch + plan.arrays;
    real *arrays = (void *)(unaligned + -(uintptr_t)unaligned % CACHE_LINE);
    real lanes[7][LANES];
    const bool own_center = radius < INFINITY || settings->method == DISFOM_AUTO;
    instance p = {
        .length = problem->length,
        .shape = shape_of(problem->center.data, has_box(problem), problem->weights.data),
        .v = open_stream(problem->v, row, 0, lanes[0]),
        .center = open_stream(problem->center, row, 0, lanes[1]),
        .weights = open_stream(problem->weights, row, 1, lanes[2]),
        .lower = open_stream(problem->lower, row, simplex ? 0 : -INFINITY, lanes[3]),
        .upper = open_stream(problem->upper, row, INFINITY, lanes[4]),
        .ball_center =
            open_stream(own_center ? problem->ball_center : problem->center, row, 0, lanes[5]),
        .ball_weights = open_stream(problem->ball_weights, row, 1, lanes[6]),
        .direction = 1,
        .slack = problem->slack,
        .masks = simplex && problem->penalty == DISFOM_NONE,
        .pool = {arrays, arrays + plan.heights * plan.stride, arrays + plan.slopes * plan.stride},
        .pass_results = task->scratch,
        .shortlists = plan.shortlists < plan.arrays ? (void *)(scratch + plan.shortlists) : NULL,
        .spare = arrays + plan.spare * plan.stride,
        .workers = task->workers,
        .watch = task->watch,
    };
    const solver_kind kind =
        classify(problem, settings->method, d.target < INFINITY, radius < INFINITY);
    const disfom_status status =
        solve_as(kind, &p, task, d, (real *)task->x + row * problem->length, info);
    /* Otherwise it is the wider type that finds bad data. */
    return status == DISFOM_OUT_OF_RANGE && !HAS_WIDE_LONG_DOUBLE ? diagnose(&p) : status;
}

INLINE size_t solve_short_rows_as(const disfom_task *task, size_t end, disfom_info *info,
                                  solver_kind kind, shape_kind shape)
{
    const disfom_problem *problem = task->problem;
    const disfom_operand v = problem->v,
                         center = kind == ONTO_BALL ? problem->ball_center : problem->center;
    const disfom_operand amounts = kind == ONE_BALL    ? problem->parameter
                                   : kind == ONTO_BALL ? problem->ball_radius
                                                       : problem->total;
    const disfom_penalty penalty = kind == ONE_BALL ? problem->penalty : DISFOM_L1_BALL;
    real lanes[2][LANES], *const x = task->x;
    instance p;
    p.length = problem->length, p.direction = 1;
    for (size_t row = task->row; row < end; row++) {
        p.v = open_stream(v, row, 0, lanes[0]);
        if (shape == CENTERED)
            p.center = open_stream(center, row, 0, lanes[1]);
        const equation d = equation_of(penalty, disfom_number(amounts, row, 0));
        threshold root;
        if (!solve_short_row(&p, d, x + row * p.length, &root, shape))
            return row;
        if (info)
            info[row] = (disfom_info){kind == ONE_BALL ? (double)root.t : 0,
                                      kind == ONTO_BALL ? (double)root.t : 0,
                                      shape == RISING ? (double)-root.t : 0, root.rounds};
    }
    return end;
}

static size_t solve_short_rows(const disfom_task *task, size_t end, disfom_info *info)
{
    const disfom_problem *problem = task->problem;
    const solver_kind kind = classify_batch(problem, task->settings->method);
    const bool projects = (kind == ONTO_BALL || kind == ONTO_SIMPLEX) && !problem->center.data;
    if (problem->length > SHORT_LENGTH || has_box(problem) || has_weights(problem) ||
        !(projects || kind == ONE_BALL))
        return task->row;
    if (kind == ONTO_SIMPLEX)
        return solve_short_rows_as(task, end, info, kind, RISING);
    return (kind == ONTO_BALL ? problem->ball_center : problem->center).data
               ? solve_short_rows_as(task, end, info, kind, CENTERED)
               : solve_short_rows_as(task, end, info, kind, PLAIN);
}

const disfom_kernel DISFOM_KERNEL = {scratch_size, solve, solve_short_rows, NULL, NULL};
