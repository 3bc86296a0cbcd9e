/* Problems that have a gradient, and so are a step from v. */
#include <math.h>
#include <stdlib.h>

#include "composite.h"
#include "operators/classify.h"
#include "polyhedron/polyhedron.h"
#include "step/step.h"

disfom_problem disfom_after_descent(const disfom_problem *p, const void *point)
{
    disfom_problem q = *p;
    q.center = p->v, q.v = (disfom_operand){point, 0, true};
    q.gradient = q.stepsize = (disfom_operand){0};
    return q;
}

/* Says why a coordinate of v - stepsize gradient is not finite. */
static disfom_status diagnose(const disfom_problem *p)
{
    for (size_t i = 0; i < p->length; i++) {
        if (!isfinite(disfom_entry(p->gradient, p->dtype, 0, i, 0)))
            return DISFOM_NONFINITE_GRADIENT;
        if (!isfinite(disfom_entry(p->v, p->dtype, 0, i, 0)))
            return DISFOM_NONFINITE_V;
    }
    return DISFOM_OUT_OF_RANGE;
}

/* Writes v - stepsize gradient. The compiler makes a vector loop for each constant dtype. */
INLINE void descend_as(const disfom_problem *p, void *point, disfom_dtype dtype)
{
    const double stepsize = disfom_number(p->stepsize, 0, 0);
    const disfom_operand v = {p->v.data, 0, true}, gradient = p->gradient;
    for (size_t i = 0, length = p->length; i < length; i++) {
        const double moved =
            disfom_entry(v, dtype, 0, i, 0) - stepsize * disfom_entry(gradient, dtype, 0, i, 0);
        if (dtype == DISFOM_FLOAT32)
            ((float *)point)[i] = (float)moved;
        else
            ((double *)point)[i] = moved;
    }
}

/* The bytes of one vector, and at least one. */
static size_t point_size(const disfom_problem *p, disfom_method method)
{
    (void)method;
    return p->length * disfom_item_size(p->dtype) + 1;
}

static disfom_status solve_after_descent(const disfom_task *task, disfom_info *info)
{
    const disfom_problem p = disfom_vector_of(task);
    if (p.dtype == DISFOM_FLOAT32)
        descend_as(&p, task->scratch, DISFOM_FLOAT32);
    else
        descend_as(&p, task->scratch, DISFOM_FLOAT64);
    disfom_problem q = disfom_after_descent(&p, task->scratch);
    disfom_polyhedron rows;
    if (p.polyhedron)
        rows = disfom_rows_of(p.polyhedron, task->vector), q.polyhedron = &rows;
    char *x = (char *)task->x + task->vector * p.length * disfom_item_size(p.dtype);
    const disfom_status status = disfom_solve_inner(task, &q, x, info);
    return status == DISFOM_NONFINITE_V ? diagnose(&p) : status;
}

const disfom_kernel disfom_descent = {.scratch_size = point_size, .solve = solve_after_descent};

static size_t plan_size(const disfom_problem *p, disfom_method method)
{
    (void)method;
    const disfom_step_part part = {.length = p->length};
    const disfom_step step = {
        .dtype = p->dtype, .has_box = has_box(p), .n_parts = 1, .parts = &part};
    return disfom_step_plan_size(&step);
}

/* Sums of moves that overflow need a wider type, which only the other solvers have. */
static disfom_status solve_out_of_range(const disfom_task *task, disfom_info *info)
{
    disfom_task own = *task;
    own.scratch = malloc(point_size(task->problem, DISFOM_AUTO));
    const disfom_status status = own.scratch ? solve_after_descent(&own, info) : DISFOM_NO_MEMORY;
    free(own.scratch);
    return status;
}

static disfom_status solve_step(const disfom_task *task, disfom_info *info)
{
    const disfom_problem p = disfom_vector_of(task);
    const disfom_step_part part = {.length = p.length,
                                   .x = p.v.data,
                                   .z = (char *)task->x +
                                        task->vector * p.length * disfom_item_size(p.dtype),
                                   .gradient = p.gradient,
                                   .lower = p.lower,
                                   .upper = p.upper};
    const disfom_step step = {.dtype = p.dtype,
                              .penalty = p.penalty,
                              .parameter = disfom_number(p.parameter, 0, 0),
                              .stepsize = disfom_number(p.stepsize, 0, 0),
                              .has_box = has_box(&p),
                              .slack = p.slack,
                              .n_parts = 1,
                              .parts = &part,
                              .workers = task->workers,
                              .plan = task->scratch};
    const disfom_status status = disfom_plan_step(&step, info);
    if (status == DISFOM_OK)
        disfom_write_step(&step);
    return status == DISFOM_OUT_OF_RANGE ? solve_out_of_range(task, info) : status;
}

const disfom_kernel disfom_step_in_box = {
    .scratch_size = plan_size, .solve = solve_step, .solve_short_vectors = disfom_step_short_rows};
