/* Problems on a simplex within an l1 ball. */
#include <math.h>

#include "composite.h"
#include "polyhedron/polyhedron.h"

/* With no penalty the ball can take its place, which makes the problem a limit on turnover. */
static disfom_problem as_turnover(const disfom_problem *p)
{
    disfom_problem q = *p;
    q.penalty = DISFOM_L1_BALL, q.parameter = p->ball_radius, q.center = p->ball_center;
    q.weights = q.ball_radius = q.ball_center = (disfom_operand){0};
    return q;
}

static void swap_multipliers(disfom_info *info) { info->mu = info->tau, info->tau = 0; }

static size_t turnover_scratch_size(const disfom_problem *p, disfom_method method)
{
    const disfom_problem q = as_turnover(p);
    return disfom_active_kernel(DISFOM_FLOAT64)->scratch_size(&q, method);
}

static disfom_status solve_as_turnover(const disfom_task *task, disfom_info *info)
{
    const disfom_problem q = as_turnover(task->problem);
    disfom_task own = *task;
    own.problem = &q;
    const disfom_status status =
        disfom_run_kernel(disfom_active_kernel(DISFOM_FLOAT64), &own, info);
    swap_multipliers(info);
    return status;
}

static void solve_short_as_turnover(const disfom_problem *p, const disfom_block_of_vectors *block)
{
    const disfom_problem q = as_turnover(p);
    disfom_active_kernel(DISFOM_FLOAT64)->solve_short_vectors(&q, block);
    for (size_t k = 0; block->info && k < block->count; k++)
        if (block->solved[k])
            swap_multipliers(&block->info[block->first + k]);
}

const disfom_kernel disfom_ball_as_turnover = {.scratch_size = turnover_scratch_size,
                                               .solve = solve_as_turnover,
                                               .solve_short_vectors = solve_short_as_turnover};

/* The scratch space holds the row of ones. It is never empty, so that it has an address. */
static size_t row_size(const disfom_problem *p, disfom_method method)
{
    (void)method;
    return (p->length + 1) * sizeof(double);
}

/* The total, or the nearest sum that the bounds allow if they miss it only within the slack. The
 * polyhedral solver's own slack is too small for bounds that were rounded to floats. */
static double reachable_total(const disfom_problem *p)
{
    long double least = 0, most = 0;
    for (size_t i = 0; i < p->length; i++)
        least += disfom_entry(p->lower, DISFOM_FLOAT64, 0, i, 0),
            most += disfom_entry(p->upper, DISFOM_FLOAT64, 0, i, INFINITY);
    const double total = disfom_number(p->total, 0, 0);
    const double nearest = fmin(fmax(total, (double)least), (double)most);
    const double miss = fabs(nearest - total);
    return DISFOM_SLACK_IN_EPS * DBL_EPSILON * total < miss && miss <= p->slack * total ? nearest
                                                                                        : total;
}

static disfom_status solve_with_row(const disfom_task *task, disfom_info *info)
{
    disfom_problem p = disfom_vector_of(task);
    double *ones = task->scratch, y;
    for (size_t i = 0; i < p.length; i++)
        ones[i] = 1;
    const double total = reachable_total(&p), zero = 0;
    disfom_outcome outcome;
    const disfom_polyhedron row = {.count = 1,
                                   .dense = {ones, 0, true},
                                   .lower = {&total, 0, false},
                                   .upper = {&total, 0, false},
                                   .ends_with_sum = true,
                                   .y = &y,
                                   .outcomes = &outcome};
    p.polyhedron = &row, p.total.data = NULL;
    if (!p.lower.data)
        p.lower = (disfom_operand){&zero, 0, false};
    return disfom_solve_inner(task, &p, (double *)task->x + task->vector * p.length, info);
}

const disfom_kernel disfom_sum_as_row = {
    .scratch_size = row_size, .solve = solve_with_row, .iterates = true};
