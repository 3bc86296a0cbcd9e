/* Solves a vector in a wider type. That is the one answer to overflow and underflow, and it gives
 * floats the solvers that work only in doubles.
 *
 * A double holds any sum, product or quotient of floats that a solver forms, and a long double any
 * of doubles. Where a long double is no wider than a double, such a vector stays out of range.
 */
#include <math.h>
#include <stdlib.h>

#include "composite.h"

/* Returns the end of the copy, which starts at `to`. */
static char *widen(disfom_operand *operand, size_t length, disfom_dtype dtype, char *to,
                   bool extended)
{
    if (!operand->data)
        return to;
    const size_t count = operand->per_coordinate ? length : 1;
    for (size_t i = 0; i < count; i++) {
        const double value = disfom_entry(*operand, dtype, 0, i, 0);
        if (extended)
            ((long double *)(void *)to)[i] = value;
        else
            ((double *)(void *)to)[i] = value;
    }
    *operand = (disfom_operand){to, 0, operand->per_coordinate};
    return to + count * (extended ? sizeof(long double) : sizeof(double));
}

/* The center of the ball that limits x. It is absent only if there is no such ball. */
static disfom_operand center_of_radius(const disfom_problem *p)
{
    static const union {
        double as_double;
        float as_float;
    } origin = {0};
    const bool is_limited =
        p->penalty == DISFOM_L1_BALL || p->l2_radius.data || p->ball_radius.data;
    const disfom_operand center = p->penalty == DISFOM_L1_BALL ? p->center
                                  : p->l2_radius.data          ? p->l2_center
                                                               : p->ball_center;
    return center.data || !is_limited ? center : (disfom_operand){.data = &origin};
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

/* Writes the answer in the task's dtype, unless it does not fit. `center` may be absent. */
static disfom_status narrow(const void *from, disfom_operand center, const disfom_task *task)
{
    const disfom_problem *p = task->problem;
    const bool extended = p->dtype == DISFOM_FLOAT64;
    const size_t first = task->vector * p->length;
    for (int write = 0; write < 2; write++) {
        for (size_t i = 0; i < p->length; i++) {
            long double x = extended ? ((const long double *)from)[i] : ((const double *)from)[i];
            if (isinf(rounded(x, p->dtype)))
                return DISFOM_OUT_OF_RANGE;
            if (center.data)
                x = rounded_towards(x, disfom_entry(center, p->dtype, task->vector, i, 0),
                                    p->dtype);
            if (write && p->dtype == DISFOM_FLOAT32)
                ((float *)task->x)[first + i] = (float)x;
            else if (write)
                ((double *)task->x)[first + i] = (double)x;
        }
    }
    return DISFOM_OK;
}

static disfom_status solve_extended(const disfom_task *task, const disfom_problem *p, void *x,
                                    disfom_info *info)
{
    const disfom_kernel *kernel = &disfom_kernel_portable_128;
    disfom_task wider = *task;
    wider.problem = p, wider.vector = 0, wider.x = x;
    wider.scratch = malloc(kernel->scratch_size(p, task->settings->method));
    *info = (disfom_info){0};
    const disfom_status status = wider.scratch ? kernel->solve(&wider, info) : DISFOM_NO_MEMORY;
    free(wider.scratch);
    return status;
}

/* The bytes of a vector's answer and of its operands, in the next wider type. */
static size_t wider_size(const disfom_problem *problem, disfom_method method)
{
    (void)method;
    const disfom_operand *const arrays[] = DISFOM_ARRAYS_OF((*problem));
    size_t count = 1;
    for (size_t k = 0; k < sizeof arrays / sizeof *arrays; k++)
        count += arrays[k]->data != NULL;
    const size_t size = problem->dtype == DISFOM_FLOAT64 ? sizeof(long double) : sizeof(double);
    return count * (problem->length + 1) * size;
}

/* `room` has wider_size bytes. The answer is rounded towards `center`, if that is present. */
static disfom_status solve_in(char *room, disfom_operand center, const disfom_task *task,
                              disfom_info *info)
{
    disfom_problem p = disfom_vector_of(task);
    const bool extended = p.dtype == DISFOM_FLOAT64;
    disfom_operand *const arrays[] = DISFOM_ARRAYS_OF(p);
    char *next = room + p.length * (extended ? sizeof(long double) : sizeof(double));
    for (size_t k = 0; k < sizeof arrays / sizeof *arrays; k++) {
        const disfom_dtype dtype = arrays[k] == &p.normal ? DISFOM_FLOAT64 : p.dtype;
        next = widen(arrays[k], p.length, dtype, next, extended);
    }
    p.dtype = DISFOM_FLOAT64;
    const disfom_status status =
        extended ? solve_extended(task, &p, room, info) : disfom_solve_inner(task, &p, room, info);
    const bool overflows = status <= DISFOM_UNCONVERGED && narrow(room, center, task) != DISFOM_OK;
    return overflows ? DISFOM_OUT_OF_RANGE : status;
}

disfom_status disfom_solve_wider(const disfom_task *task, disfom_info *info)
{
    if (task->problem->dtype == DISFOM_FLOAT64 && !HAS_WIDE_LONG_DOUBLE)
        return DISFOM_OUT_OF_RANGE;
    char *room = malloc(wider_size(task->problem, task->settings->method));
    const disfom_status status =
        room ? solve_in(room, center_of_radius(task->problem), task, info) : DISFOM_NO_MEMORY;
    free(room);
    return status;
}

static disfom_status solve_in_doubles(const disfom_task *task, disfom_info *info)
{
    return solve_in(task->scratch, (disfom_operand){0}, task, info);
}

const disfom_kernel disfom_in_doubles = {.scratch_size = wider_size, .solve = solve_in_doubles};
