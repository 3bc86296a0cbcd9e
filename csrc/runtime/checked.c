/* Checks a problem of disfom.h for all that solver.h leaves to its caller, and solves it. */
#include "checked.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "kernel.h"
#include "operators/table.h"

#define COUNT(array) (sizeof(array) / sizeof *(array))
#define END_OF(type, member) (offsetof(type, member) + sizeof((type *)0)->member)
/* The sizes that the structs had in the first release of disfom.h. */
#define FIRST_PROBLEM_SIZE END_OF(disfom_prox_problem, workers)
#define FIRST_ANSWER_SIZE END_OF(disfom_prox_answer, failed)

/* Copies a struct that begins with its size. One from an earlier header lacks members, which become
 * zeros. One from a later header may not use the members that this library would ignore. */
static disfom_status read_sized(void *own, size_t own_size, const void *given, size_t first_size)
{
    const size_t size = given ? *(const size_t *)given : 0;
    if (size < first_size)
        return DISFOM_BAD_ARGUMENT;
    for (size_t i = own_size; i < size; i++)
        if (((const char *)given)[i])
            return DISFOM_UNSUPPORTED;
    if (size < own_size)
        memcpy(memset(own, 0, own_size), given, size);
    else
        memcpy(own, given, own_size);
    return DISFOM_OK;
}

/* The bytes from the first value of an array to the end of its last. */
typedef struct {
    const void *start;
    size_t size;
} extent;

/* Returns false if no array can be so large, as when a negative count became a size_t. */
static bool measure(extent *e, const void *data, size_t n_rows, size_t stride, size_t width,
                    size_t item_size)
{
    *e = (extent){data, 0};
    return !data || !n_rows ||
           !(__builtin_mul_overflow(n_rows - 1, stride, &e->size) ||
             __builtin_add_overflow(e->size, width, &e->size) ||
             __builtin_mul_overflow(e->size, item_size, &e->size) || e->size > PTRDIFF_MAX);
}

static bool overlap(extent a, extent b)
{
    const uintptr_t first = (uintptr_t)a.start, second = (uintptr_t)b.start;
    return a.size && b.size && first < second + b.size && second < first + a.size;
}

/* The problem as the solver takes it, and where its answer goes. */
typedef struct {
    disfom_problem problem;
    size_t n_rows;
    extent x;
    bool through_copy; /* x overlaps an input in a way that the solver does not allow. */
} call;

static disfom_operand as_operand(disfom_numbers numbers)
{
    return (disfom_operand){numbers.data, numbers.stride, false};
}

static disfom_problem translate(const disfom_prox_problem *p)
{
    return (disfom_problem){
        .dtype = p->dtype,
        .penalty = p->penalty,
        .n_vectors = p->n_rows,
        .length = p->length,
        .v = {p->v, p->length, true},
        .center = p->center,
        .weights = p->weights,
        .metric = p->metric,
        .lower = p->lower,
        .upper = p->upper,
        .ball_center = p->ball_center,
        .ball_weights = p->ball_weights,
        .l2_center = p->l2_center,
        .parameter = as_operand(p->parameter),
        .ball_radius = as_operand(p->ball_radius),
        .total = as_operand(p->total),
        .l2_radius = as_operand(p->l2_radius),
        .gradient = p->gradient,
        .stepsize = as_operand(p->stepsize),
        .offsets = p->offsets,
        .n_segments = p->n_segments,
        .slack = DISFOM_SLACK_IN_EPS * (p->dtype == DISFOM_FLOAT32 ? FLT_EPSILON : DBL_EPSILON),
    };
}

/* A member that belongs to an absent penalty or ball would be ignored, so it is refused. The
 * kernels refuse the penalties and sets that they cannot combine. */
static disfom_status check_members(const disfom_problem *p)
{
    if ((unsigned)p->dtype > DISFOM_FLOAT64 || !operator_of(p->penalty)->name)
        return DISFOM_BAD_ARGUMENT;
    if ((p->penalty != DISFOM_NONE && !p->parameter.data) ||
        (p->gradient.data && !p->stepsize.data))
        return DISFOM_BAD_PARAMETER;
    const bool of_penalty = p->parameter.data || p->center.data || p->weights.data;
    const bool of_ball = p->ball_center.data || p->ball_weights.data;
    const bool stray =
        (of_penalty && p->penalty == DISFOM_NONE) || (of_ball && !p->ball_radius.data) ||
        (p->l2_center.data && !p->l2_radius.data) || (p->stepsize.data && !p->gradient.data);
    const bool is_one_number = p->gradient.data && !p->gradient.per_coordinate && p->length > 1;
    return stray || is_one_number ? DISFOM_UNSUPPORTED : DISFOM_OK;
}

static bool offsets_rise(const disfom_problem *p)
{
    if (!p->offsets)
        return p->n_segments == 0;
    if (p->n_segments >= PTRDIFF_MAX / sizeof(size_t))
        return false;
    bool rise = p->offsets[0] == 0 && p->offsets[p->n_segments] == p->length;
    for (size_t j = 0; j < p->n_segments; j++)
        rise &= p->offsets[j] <= p->offsets[j + 1];
    return rise;
}

/* Counts the vectors, checks that each array can exist, and sees which of them x overlaps. */
static disfom_status check_layout(call *c, void *x)
{
    disfom_problem *p = &c->problem;
    const size_t item = disfom_item_size(p->dtype), segments = p->offsets ? p->n_segments : 1;
    if (__builtin_mul_overflow(c->n_rows, segments, &p->n_vectors) ||
        p->n_vectors > PTRDIFF_MAX / sizeof(disfom_info) ||
        !measure(&c->x, x, c->n_rows, p->length, p->length, item) ||
        (c->n_rows && p->length && !(x && p->v.data)))
        return DISFOM_BAD_ARGUMENT;

    const disfom_operand *const arrays[] = DISFOM_ARRAYS_OF((*p));
    const disfom_operand *const numbers[] = DISFOM_NUMBERS_OF((*p));
    extent input = {p->offsets, p->offsets ? (segments + 1) * sizeof(size_t) : 0};
    c->through_copy = overlap(c->x, input);
    for (size_t k = 0; k < COUNT(arrays); k++) {
        const disfom_operand *a = arrays[k];
        if (!measure(&input, a->data, c->n_rows, a->stride, a->per_coordinate ? p->length : 1,
                     item))
            return DISFOM_BAD_ARGUMENT;
        const bool in_place = a == &p->v && a->data == x && p->n_vectors == 1;
        c->through_copy |= !in_place && overlap(c->x, input);
    }
    for (size_t k = 0; k < COUNT(numbers); k++) {
        if (!measure(&input, numbers[k]->data, p->n_vectors, numbers[k]->stride, 1, sizeof(double)))
            return DISFOM_BAD_ARGUMENT;
        c->through_copy |= overlap(c->x, input);
    }
    return DISFOM_OK;
}

static bool numbers_in_range(disfom_operand numbers, size_t n_vectors, double least, double most,
                             size_t *failed)
{
    for (size_t k = 0; numbers.data && k < n_vectors && (k == 0 || numbers.stride); k++) {
        const double number = disfom_number(numbers, k, 0);
        if (!(least <= number && number <= most)) {
            *failed = k;
            return false;
        }
    }
    return true;
}

static disfom_status check_numbers(const disfom_problem *p, size_t *failed)
{
    const operator_row *row = operator_of(p->penalty);
    const bool fine = numbers_in_range(p->parameter, p->n_vectors, row->least, row->most, failed) &&
                      numbers_in_range(p->stepsize, p->n_vectors, 0, DBL_MAX, failed) &&
                      numbers_in_range(p->total, p->n_vectors, 0, DBL_MAX, failed) &&
                      numbers_in_range(p->ball_radius, p->n_vectors, 0, INFINITY, failed) &&
                      numbers_in_range(p->l2_radius, p->n_vectors, 0, INFINITY, failed);
    return fine ? DISFOM_OK : DISFOM_BAD_PARAMETER;
}

static size_t vector_at(const disfom_problem *p, disfom_place at)
{
    if (!p->offsets)
        return at.row;
    size_t segment = 0;
    while (p->offsets[segment + 1] <= at.start)
        segment++;
    return at.row * p->n_segments + segment;
}

/* Bounds that the rows or the coordinates share are read once. */
static disfom_status check_bounds(const call *c, size_t *failed)
{
    const disfom_problem *p = &c->problem;
    const size_t n_rows = p->lower.stride || p->upper.stride ? c->n_rows : c->n_rows > 0;
    const bool per_coordinate = p->lower.per_coordinate || p->upper.per_coordinate;
    const size_t width = per_coordinate ? p->length : p->length > 0;
    const double least = p->total.data ? 0 : -INFINITY;
    for (disfom_place at = {0}; at.row < n_rows; at.row++) {
        for (at.start = 0; at.start < width; at.start++) {
            const double lower = disfom_entry(p->lower, p->dtype, at.row, at.start, least);
            const double upper = disfom_entry(p->upper, p->dtype, at.row, at.start, INFINITY);
            if (least <= lower && lower <= upper && lower < INFINITY && upper > -INFINITY)
                continue;
            *failed = vector_at(p, at);
            return least <= lower && !isnan(upper) ? DISFOM_INFEASIBLE : DISFOM_BAD_BOUNDS;
        }
    }
    return DISFOM_OK;
}

static void report_multipliers(const disfom_info *info, size_t count, const disfom_prox_answer *a)
{
    for (size_t k = 0; k < count; k++) {
        if (a->tau)
            a->tau[k] = info[k].tau;
        if (a->mu)
            a->mu[k] = info[k].mu;
        if (a->y)
            a->y[k] = info[k].y;
        if (a->nu)
            a->nu[k] = info[k].nu;
    }
}

static disfom_status run(const call *c, size_t workers, const disfom_prox_answer *a, size_t *failed)
{
    const size_t count = c->problem.n_vectors;
    const bool wants_info = a->tau || a->mu || a->y || a->nu;
    disfom_info one, *info = !wants_info ? NULL : count > 1 ? malloc(count * sizeof one) : &one;
    void *x = c->through_copy ? malloc(c->x.size) : a->x;
    disfom_status status = DISFOM_NO_MEMORY;
    if ((info || !wants_info) && (x || !c->through_copy)) {
        const disfom_settings settings = {.workers = workers > 1 ? workers : 1};
        status = disfom_solve(&c->problem, &settings, x, info, failed);
    }
    if (status == DISFOM_OK && c->through_copy)
        memcpy(a->x, x, c->x.size);
    if (status == DISFOM_OK && wants_info)
        report_multipliers(info, count, a);
    if (c->through_copy)
        free(x);
    if (info != &one)
        free(info);
    return status;
}

static disfom_status check_and_run(const disfom_prox_problem *problem, const disfom_prox_answer *a,
                                   size_t *failed)
{
    call c = {.problem = translate(problem), .n_rows = problem->n_rows};
    disfom_status status =
        offsets_rise(&c.problem) ? check_members(&c.problem) : DISFOM_BAD_OFFSETS;
    if (!status)
        status = check_layout(&c, a->x);
    if (!status)
        status = check_numbers(&c.problem, failed);
    if (!status)
        status = check_bounds(&c, failed);
    return status ? status : run(&c, problem->workers, a, failed);
}

disfom_status disfom_solve_checked(const disfom_prox_problem *problem, disfom_prox_answer *answer)
{
    disfom_prox_problem own_problem;
    disfom_prox_answer own_answer;
    disfom_status status =
        read_sized(&own_problem, sizeof own_problem, problem, FIRST_PROBLEM_SIZE);
    if (!status)
        status = read_sized(&own_answer, sizeof own_answer, answer, FIRST_ANSWER_SIZE);
    if (!status) /* In another mode, a check might take a subnormal number for 0, or trap. */
        IN_DEFAULT_MODE(status = check_and_run(&own_problem, &own_answer, &answer->failed));
    return status;
}

static disfom_status solve_as_batch(disfom_dtype dtype, disfom_penalty penalty, size_t length,
                                    const void *v, double parameter, void *x)
{
    disfom_prox_problem p = {.size = sizeof p,
                             .dtype = dtype,
                             .penalty = penalty,
                             .n_rows = 1,
                             .length = length,
                             .v = v};
    (penalty == DISFOM_NONE ? &p.total : &p.parameter)->data = &parameter;
    disfom_prox_answer answer = {.size = sizeof answer, .x = x};
    return disfom_solve_checked(&p, &answer);
}

disfom_status disfom_solve_plain(disfom_dtype dtype, disfom_penalty penalty, size_t length,
                                 const void *v, double parameter, void *x)
{
    disfom_plain_solver *const quick = disfom_active_kernel(dtype)->solve_plain_vector;
    const size_t size = length * disfom_item_size(dtype);
    bool solved = false;
    if (quick && v && x && (x == v || !overlap((extent){v, size}, (extent){x, size})))
        IN_DEFAULT_MODE(solved = quick(penalty, length, v, parameter, x));
    return solved ? DISFOM_OK : solve_as_batch(dtype, penalty, length, v, parameter, x);
}

disfom_status disfom_step_in_place(disfom_dtype dtype, size_t length, void *x, const void *gradient,
                                   double stepsize, disfom_penalty penalty, double parameter)
{
    if (operator_of(penalty)->solvers[STEP_IN_BOX] == UNSUPPORTED)
        return DISFOM_BAD_ARGUMENT;
    if (!gradient)
        return length ? DISFOM_BAD_ARGUMENT : DISFOM_OK;
    const disfom_prox_problem p = {.size = sizeof p,
                                   .dtype = dtype,
                                   .penalty = penalty,
                                   .n_rows = 1,
                                   .length = length,
                                   .v = x,
                                   .parameter = {&parameter, 0},
                                   .gradient = {gradient, 0, true},
                                   .stepsize = {&stepsize, 0}};
    disfom_prox_answer answer = {.size = sizeof answer, .x = x};
    return disfom_solve_checked(&p, &answer);
}

const char *disfom_describe(int status)
{
    static const char *const messages[] = {
        [DISFOM_OK] = "there is no error",
        [DISFOM_UNCONVERGED] = "a vector could not be solved to the promised accuracy",
        [DISFOM_NONFINITE_V] = "v must be finite, but holds NaN or infinity",
        [DISFOM_NONFINITE_CENTER] = "a center must be finite, but holds NaN or infinity",
        [DISFOM_BAD_WEIGHTS] = "weights must be finite and at least 0",
        [DISFOM_BAD_METRIC] = "metric must be finite and above 0",
        [DISFOM_INFEASIBLE] = "the feasible set is empty",
        [DISFOM_OUT_OF_RANGE] = "the answer is too large for v's type",
        [DISFOM_NO_MEMORY] = "could not allocate the solver's working space",
        [DISFOM_INTERRUPTED] = "the call was interrupted",
        [DISFOM_UNSUPPORTED] = "the problem has members that this library cannot take together",
        [DISFOM_BAD_PARAMETER] =
            "a parameter, stepsize, radius or total must be given and at least 0, "
            "only a radius may be infinite, and entmax's alpha must be from 1 to 2",
        [DISFOM_BAD_BOUNDS] = "lower and upper must not be NaN, nor lower below 0 on a simplex",
        [DISFOM_BAD_OFFSETS] =
            "offsets must have n_segments + 1 entries that rise from 0 to length",
        [DISFOM_BAD_ARGUMENT] = "a pointer is NULL, or a struct's size, a count, a stride, the "
                                "dtype or the penalty is out of range",
        [DISFOM_NONFINITE_GRADIENT] = "the gradient must be finite, but holds NaN or infinity",
    };
    return (size_t)status < COUNT(messages) ? messages[status] : "the status is unknown";
}
