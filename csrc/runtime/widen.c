/* The one answer to overflow and underflow: solve the vector again in a type with a wider range.
 *
 * A double holds any sum, product or quotient of floats that a solver forms, and a long double any
 * of doubles. Where a long double is no wider than a double, such a vector stays out of range.
 */
#include <math.h>
#include <stdlib.h>

#include "kernel.h"

static long double get(const void *data, size_t i, disfom_dtype dtype)
{
    return dtype == DISFOM_FLOAT32 ? ((const float *)data)[i] : ((const double *)data)[i];
}

/* Returns the end of the copy, which starts at `to`. */
static char *widen(disfom_operand *operand, size_t length, disfom_dtype dtype, char *to,
                   bool extended)
{
    if (!operand->data)
        return to;
    const size_t count = operand->per_coordinate ? length : 1;
    for (size_t i = 0; i < count; i++) {
        if (extended)
            ((long double *)(void *)to)[i] = get(operand->data, i, dtype);
        else
            ((double *)(void *)to)[i] = (double)get(operand->data, i, dtype);
    }
    *operand = (disfom_operand){to, 0, operand->per_coordinate};
    return to + count * (extended ? sizeof(long double) : sizeof(double));
}

/* The center of the ball that limits x, if there is one. */
static disfom_operand center_of_radius(const disfom_problem *p)
{
    return p->penalty == DISFOM_L1_BALL ? p->center
           : p->l2_radius.data          ? p->l2_center
                                        : p->ball_center;
}

static long double rounded(long double x, disfom_dtype dtype)
{
    return dtype == DISFOM_FLOAT32 ? (float)x : (double)x;
}

/* As in the kernels, a move that counts against a radius is rounded towards the center. */
static long double rounded_towards(long double x, long double center, disfom_dtype dtype)
{
    const long double nearest = rounded(x, dtype);
    if (fabsl(nearest - center) <= fabsl(x - center))
        return nearest;
    return dtype == DISFOM_FLOAT32 ? nextafterf((float)nearest, (float)center)
                                   : nextafter((double)nearest, (double)center);
}

static disfom_status narrow(const void *from, bool extended, const disfom_task *task)
{
    const disfom_problem *p = task->problem;
    const disfom_operand center = center_of_radius(p);
    const size_t first = task->vector * p->length;
    for (int write = 0; write < 2; write++) {
        for (size_t i = 0; i < p->length; i++) {
            long double x = extended ? ((const long double *)from)[i] : ((const double *)from)[i];
            if (isinf(rounded(x, p->dtype)))
                return DISFOM_OUT_OF_RANGE;
            if (center.data) {
                const size_t at = task->vector * center.stride + (center.per_coordinate ? i : 0);
                x = rounded_towards(x, get(center.data, at, p->dtype), p->dtype);
            }
            if (write && p->dtype == DISFOM_FLOAT32)
                ((float *)task->x)[first + i] = (float)x;
            else if (write)
                ((double *)task->x)[first + i] = (double)x;
        }
    }
    return DISFOM_OK;
}

static disfom_status solve_in(bool extended, const disfom_task *task, disfom_info *info)
{
    const disfom_place at = {task->vector, 0, task->problem->length};
    disfom_problem p = disfom_one_vector(task->problem, task->vector, at);
    disfom_operand *const arrays[] = DISFOM_ARRAYS_OF(p);
    const size_t count = sizeof arrays / sizeof *arrays;
    const disfom_kernel *kernel =
        extended ? &disfom_kernel_portable_128 : disfom_active_kernel(DISFOM_FLOAT64);
    const size_t size = extended ? sizeof(long double) : sizeof(double);
    char *x = malloc((count + 1) * (p.length + 1) * size);
    void *scratch = malloc(kernel->scratch_size(&p, task->settings->method));
    disfom_status status = DISFOM_NO_MEMORY;
    if (x && scratch) {
        char *next = x + p.length * size;
        for (size_t k = 0; k < count; k++) {
            const disfom_dtype dtype = arrays[k] == &p.normal ? DISFOM_FLOAT64 : p.dtype;
            next = widen(arrays[k], p.length, dtype, next, extended);
        }

        disfom_task wider = *task;
        wider.problem = &p, wider.vector = 0, wider.x = x, wider.scratch = scratch;
        *info = (disfom_info){0};
        status = kernel->solve(&wider, info);
        if (status <= DISFOM_UNCONVERGED && narrow(x, extended, task) != DISFOM_OK)
            status = DISFOM_OUT_OF_RANGE;
    }
    free(x);
    free(scratch);
    return status;
}

disfom_status disfom_solve_wider(const disfom_task *task, disfom_info *info)
{
    disfom_status status = DISFOM_OUT_OF_RANGE;
    if (task->problem->dtype == DISFOM_FLOAT32)
        status = solve_in(false, task, info);
    return status == DISFOM_OUT_OF_RANGE && HAS_WIDE_LONG_DOUBLE ? solve_in(true, task, info)
                                                                 : status;
}
