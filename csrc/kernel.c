/* Unpacks one row and calls its solver. The build compiles this file, with everything in kernel/,
 * once for each instruction set and type, and names the result DISFOM_KERNEL. */
#include "reference/sort.h"
#include "subproblems/two_balls.h"
#if DISFOM_BITS == 64
#include "reference/admm.h"
#include "reference/bisect.h"
#endif

#define CACHE_LINE 64

static bool has_box(const disfom_problem *problem)
{
    return problem->lower.data || problem->upper.data;
}

static bool has_constraint(const disfom_problem *problem)
{
    return has_box(problem) || problem->ball_radius.data;
}

/* Where each part of the scratch space starts, in bytes. The tallies come first. Most of the space
 * is never touched, and so never becomes resident. */
typedef struct {
    size_t shortlists, arrays, end;
    size_t stride; /* values in each array: tops, then heights, then ADMM's */
} scratch_plan;

static scratch_plan plan_scratch(const disfom_problem *problem, disfom_method method)
{
    const size_t line = CACHE_LINE / sizeof(real);
    const bool plain = !has_constraint(problem) && !problem->center.data;
    size_t arrays = has_constraint(problem) ? 2 : 1;
#if DISFOM_BITS == 64
    if (method == DISFOM_ADMM)
        arrays = 2 + ADMM_ARRAYS;
#endif
    const size_t lists = plain || method == DISFOM_ADMM ? shortlist_count(problem->length) : 0;
    scratch_plan plan = {.shortlists = chunk_count(problem->length) * sizeof(tally),
                         .stride = (problem->length / line + 2) * line};
    plan.arrays = plan.shortlists + lists * sizeof(shortlist);
    plan.end = plan.arrays + CACHE_LINE + arrays * plan.stride * sizeof(real);
    return plan;
}

static size_t scratch_size(const disfom_problem *problem, disfom_method method)
{
    return plan_scratch(problem, method).end;
}

/* `lanes` backs the stream if the operand is a scalar or absent. */
INLINE stream open_stream(disfom_operand operand, size_t row, real absent, real lanes[LANES])
{
    const real *data = operand.data ? (const real *)operand.data + row * operand.row_stride : NULL;
    if (data && operand.per_coordinate)
        return (stream){data, SIZE_MAX};
    vstore(lanes, vset(data ? *data : absent));
    return (stream){lanes, 0};
}

static double row_value(disfom_operand operand, size_t row)
{
    return operand.data ? ((const double *)operand.data)[row * operand.row_stride] : INFINITY;
}

static demand demand_of(disfom_penalty penalty, double parameter)
{
    if (penalty == DISFOM_RADIUS)
        return (demand){parameter, 0, 0};
    return parameter > 0 ? (demand){0, lesser(1 / parameter, DBL_MAX), 0}
                         : (demand){INFINITY, 0, 0};
}

static disfom_status solve(const disfom_task *task, disfom_info *info)
{
    const disfom_problem *problem = task->problem;
    const size_t row = task->row, length = problem->length;
    const demand d = demand_of(problem->penalty, row_value(problem->parameter, row));
    const double ball_radius = row_value(problem->ball_radius, row);
    const bool has_ball = ball_radius < INFINITY;
    const bool has_center = problem->center.data || (has_ball && problem->ball_center.data);

    const scratch_plan plan = plan_scratch(problem, task->settings->method);
    const size_t stride = plan.stride;
    char *scratch = task->scratch, *unaligned = scratch + plan.arrays;
    real *arrays = (void *)(unaligned + -(uintptr_t)unaligned % CACHE_LINE);
    real lanes[5][LANES];
    instance p = {
        .length = length,
        .shape = has_box(problem) ? BOXED
                 : has_center     ? CENTERED
                                  : PLAIN,
        .v = open_stream(problem->v, row, 0, lanes[0]),
        .center = open_stream(problem->center, row, 0, lanes[1]),
        .ball_center =
            open_stream(has_ball ? problem->ball_center : problem->center, row, 0, lanes[2]),
        .lower = open_stream(problem->lower, row, -INFINITY, lanes[3]),
        .upper = open_stream(problem->upper, row, INFINITY, lanes[4]),
        .slack = problem->slack,
        .scale = 1,
        .tops = arrays,
        .heights = has_constraint(problem) ? arrays + stride : NULL,
        .tallies = task->scratch,
        .shortlists = plan.shortlists < plan.arrays ? (void *)(scratch + plan.shortlists) : NULL,
        .workers = task->workers,
    };
    real *x = (real *)task->x + row * length;

    switch (task->settings->method) {
    case DISFOM_AUTO:
        return has_ball ? solve_two_balls(&p, d, ball_radius, x, info)
                        : solve_one_ball(&p, d, find_threshold, x, info);
    case DISFOM_SORT:
        return has_constraint(problem) ? DISFOM_UNSUPPORTED
                                       : solve_one_ball(&p, d, find_by_sorting, x, info);
#if DISFOM_BITS == 64
    case DISFOM_BISECT:
        return solve_by_bisection(&p, d, ball_radius, task, x, info);
    case DISFOM_ADMM:
        return solve_by_admm(&p, d, ball_radius, task, arrays + 2 * stride, stride, x, info);
#endif
    default:
        return DISFOM_UNSUPPORTED;
    }
}

const disfom_kernel DISFOM_KERNEL = {scratch_size, solve};
