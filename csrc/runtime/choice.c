/* Chooses the kernel of a problem, and runs it on one vector. */
#include <stdlib.h>

#include "composite/composite.h"
#include "operators/classify.h"

static const disfom_kernel *kernel_of(solver_kind kind, disfom_dtype dtype)
{
    switch (kind) {
    case ENTMAX:
        return disfom_active_entmax(dtype);
    case STEP:
        return &disfom_step_in_box;
    case DESCENT:
        return &disfom_descent;
    case POLYHEDRAL:
        return disfom_active_polyhedron();
    case BALL_AS_TURNOVER:
        return &disfom_ball_as_turnover;
    case SUM_AS_ROW:
        return &disfom_sum_as_row;
    case L2_SEARCH:
        return &disfom_l2_search;
    default:
        return disfom_active_kernel(dtype);
    }
}

/* `kind` is the problem's solver in the table. */
static disfom_support support_of(solver_kind kind, const disfom_problem *p, disfom_method method)
{
    const bool has_rows = p->polyhedron || p->normal.data;
    if (kind == UNSUPPORTED || (has_rows && p->total.data) || (p->polyhedron && p->offsets) ||
        (kind == POLYHEDRAL && !p->polyhedron) || (p->gradient.data && p->center.data))
        return DISFOM_REFUSED;
    if (kind == DESCENT) {
        const disfom_problem rest = disfom_after_descent(p, p);
        return disfom_support_for(&rest, method);
    }
    return kind >= FIRST_IN_DOUBLES ? DISFOM_IN_DOUBLES : DISFOM_IN_ANY_DTYPE;
}

disfom_support disfom_support_for(const disfom_problem *p, disfom_method method)
{
    return support_of(classify_batch(p, method), p, method);
}

const disfom_kernel *disfom_choose_kernel(const disfom_problem *p, disfom_method method)
{
    const solver_kind kind = classify_batch(p, method);
    const disfom_support support = support_of(kind, p, method);
    if (support == DISFOM_IN_DOUBLES && p->dtype != DISFOM_FLOAT64)
        return p->polyhedron ? NULL : &disfom_in_doubles;
    return support == DISFOM_REFUSED ? NULL : kernel_of(kind, p->dtype);
}

disfom_rates *disfom_rates_of(disfom_penalty penalty, disfom_dtype dtype)
{
    return kernel_of(operator_of(penalty)->solvers[BARE], dtype)->rates;
}

disfom_status disfom_run_kernel(const disfom_kernel *kernel, const disfom_task *task,
                                disfom_info *info)
{
    const disfom_status status = kernel->solve(task, info);
    return status == DISFOM_OUT_OF_RANGE && kernel->has_wider ? disfom_solve_wider(task, info)
                                                              : status;
}

disfom_status disfom_solve_inner(const disfom_task *outer, const disfom_problem *p, void *x,
                                 disfom_info *info)
{
    const disfom_method method = outer->settings->method;
    const disfom_kernel *kernel = disfom_choose_kernel(p, method);
    if (!kernel)
        return DISFOM_UNSUPPORTED;
    *info = (disfom_info){0};
    bool solved = false;
    if (kernel->solve_short_vectors && method == DISFOM_AUTO)
        kernel->solve_short_vectors(p, &(disfom_block_of_vectors){
                                           .count = 1,
                                           .places = &(disfom_place){.length = p->length},
                                           .x = x,
                                           .info = outer->wants_info ? info : NULL,
                                           .solved = &solved,
                                       });
    if (solved)
        return DISFOM_OK;

    disfom_task task = *outer;
    task.problem = p, task.vector = 0, task.x = x;
    if (!(task.scratch = malloc(kernel->scratch_size(p, method))))
        return DISFOM_NO_MEMORY;
    if (kernel->open_scratch)
        kernel->open_scratch(&task);
    const disfom_status status = disfom_run_kernel(kernel, &task, info);
    if (kernel->close_scratch)
        kernel->close_scratch(&task);
    free(task.scratch);
    return status;
}

const char *disfom_operator_name(disfom_penalty penalty) { return operator_of(penalty)->name; }
