/* Unpacks one vector of a problem on a polyhedron, and solves it. The build compiles this file once
 * for each instruction set, in doubles, and names the result DISFOM_POLYHEDRON. */
#include "face.h"
#include "phases.h"

/* An arena hands out arrays from one block. With no block it only adds up their sizes. */
typedef struct {
    real *block;
    size_t used;
} arena;

/* Only the padding is written, so an array that a run never needs takes no physical memory. */
static real *take(arena *a, size_t length)
{
    a->used += padded(length);
    if (!a->block)
        return NULL;
    real *array = a->block + a->used - padded(length);
    memset(array + length, 0, (padded(length) - length) * sizeof(real));
    return array;
}

static void take_each(arena *a, size_t length, real **const *arrays)
{
    for (; *arrays; arrays++)
        **arrays = take(a, length);
}

#define TAKE(a, length, ...) take_each(a, length, (real * *const[]){__VA_ARGS__, NULL})

/* This stands at the head of a thread's scratch space, and is laid out once for a batch. */
typedef struct {
    solver solver;
    face_solver face;
} scratch;

static void lay_out(scratch *all, arena *a, const disfom_problem *problem)
{
    const size_t length = problem->length, count = problem->polyhedron->count;
    solver *s = &all->solver;
    subproblem *p = &s->given;
    newton_workspace *w = &s->newton;
    hessian *h = &s->hessian;
    TAKE(a, count, &p->A.scales, &p->A.largest, &h->damping, &h->diagonal, &h->ridge);
    h->shares = take(a, length), h->rows = (void *)take(a, count);
    w->moving = (void *)take(a, count / sizeof(real));
    w->hessian = h, w->proof = &s->proof;
    s->interior = (interior_workspace){.hessian = h, .proof = &s->proof, .flags = w->moving};
    if (problem->polyhedron->face) {
        face_solver *f = &all->face;
        f->hessian = h, f->moving = w->moving;
        TAKE(a, length, &f->rates, &f->free, &f->image, &f->column);
        TAKE(a, count, &f->offsets, &f->y, &f->step, &f->null, &f->range, &f->terms);
        return;
    }
    TAKE(a, length, &p->v, &p->center, &p->weights, &p->lower, &p->upper, &p->ball_center,
         &p->ball_weights, &s->x, &s->v, &s->lower, &s->upper, &s->nearest, &w->shift,
         &w->trial.shifted, &w->trial.x, &w->reached.shifted, &w->reached.x, &h->signs[0],
         &h->signs[1]);
    if (problem->metric.data) {
        TAKE(a, length, &s->metric, &s->mobility, &s->raised_metric, &s->raised_mobility);
        TAKE(a, count, &s->move_lower, &s->move_upper);
    }
    TAKE(a, count, &p->row_lower, &p->row_upper, &p->values, &s->row_lower, &s->row_upper,
         &s->sizes, &w->sides, &w->step, &w->direction, &w->ray, &s->proof.weights, &h->removed[0],
         &h->removed[1], &s->estimate);
    point *const points[] = {&s->answer, &s->other, &s->spare, &s->earlier, &w->best};
    for (size_t n = 0; n < sizeof points / sizeof *points; n++) {
        point *at = points[n];
        TAKE(a, length, &at->relaxed.shifted, &at->relaxed.x);
        TAKE(a, count, &at->y, &at->residual, &at->travel, &at->terms);
    }
    p->column = take(a, length);
    take(a, length); /* This is the second half of that. */
}

/* Returns the bytes of scratch space that a thread needs. */
static size_t scratch_size(const disfom_problem *problem, disfom_method method)
{
    scratch s = {0};
    arena sizes = {0};
    lay_out(&s, &sizes, problem);
    /* The kernel's space depends on which operands it has: these, and always a box. */
    disfom_problem relaxed = *problem;
    relaxed.lower.data = problem, relaxed.polyhedron = NULL, relaxed.normal.data = NULL;
    return sizeof s + CACHE_LINE + sizes.used * sizeof(real) +
           DISFOM_KERNEL.scratch_size(&relaxed, method);
}

static void open_scratch(const disfom_task *task)
{
    const disfom_problem *problem = task->problem;
    const disfom_polyhedron *rows = problem->polyhedron;
    scratch *all = memset(task->scratch, 0, sizeof *all);
    solver *s = &all->solver;
    s->ends_with_sum = rows->ends_with_sum;
    char *unaligned = (char *)(all + 1);
    arena a = {(void *)(unaligned + -(uintptr_t)unaligned % CACHE_LINE), 0};
    s->given.A = (matrix){rows->count,      problem->length, NULL, &rows->by_row,
                          &rows->by_column, &rows->order,    NULL, NULL};
    lay_out(all, &a, problem);
    s->given.kernel = *task, s->given.kernel.scratch = a.block + a.used;
    s->given.penalty = problem->penalty;
    s->hessian.A = &s->given.A, s->hessian.watch = task->watch;
}

static void close_scratch(const disfom_task *task)
{
    const solver *s = &((scratch *)task->scratch)->solver;
    const hessian *h = &s->hessian;
    free(h->entries.data), free(h->factors.data), free(h->indices.data),
        free(s->interior.program.data);
}

/* Copies one vector's operand to a whole array, which is filled with `absent` if there is none. */
static void expand(disfom_operand operand, size_t vector, real absent, real *to, size_t length)
{
    real lanes[LANES];
    const stream from = open_stream(operand, vector, absent, lanes);
    for (size_t i = 0; i < length; i += LANES)
        vstore(to + i, load_stream(from, i, lesser_size(length - i, LANES)));
}

/* Gives s->given the task's metric. Returns false if an entry is not positive and finite. */
static bool load_metric(const disfom_task *task, solver *s)
{
    subproblem *p = &s->given;
    drop_metric(p);
    if (!task->problem->metric.data || p->A.length == 0)
        return true;
    expand(task->problem->metric, task->vector, 1, s->metric, p->A.length);
    return set_metric(p, s->metric, s->mobility);
}

/* Copies the task's vector and its data into p, with the bounds of the scaled rows. */
static void load_vector(const disfom_task *task, subproblem *p)
{
    const disfom_problem *problem = task->problem;
    const disfom_polyhedron *rows = problem->polyhedron;
    const size_t vector = task->vector, length = problem->length;
    expand(problem->v, vector, 0, p->v, length);
    expand(problem->center, vector, 0, p->center, length);
    expand(problem->weights, vector, 1, p->weights, length);
    expand(problem->lower, vector, -INFINITY, p->lower, length);
    expand(problem->upper, vector, INFINITY, p->upper, length);
    expand(problem->ball_center, vector, 0, p->ball_center, length);
    expand(problem->ball_weights, vector, 1, p->ball_weights, length);
    p->parameter = disfom_number(problem->parameter, vector, 0);
    p->ball_radius = disfom_number(problem->ball_radius, vector, INFINITY);

    scale_rows(&p->A);
    expand(rows->lower, vector, -INFINITY, p->row_lower, rows->count);
    expand(rows->upper, vector, INFINITY, p->row_upper, rows->count);
    for (size_t k = 0; k < rows->count; k++)
        p->row_lower[k] *= p->A.scales[k], p->row_upper[k] *= p->A.scales[k];
}

static disfom_status status_of_failure(disfom_stop stop)
{
    return stop == DISFOM_STOPPED ? DISFOM_INTERRUPTED : DISFOM_NO_MEMORY;
}

/* Solves the task's vector, and writes x, the multipliers y and the outcome. On an empty set, y
 * holds the Farkas certificate. */
static disfom_status solve_subproblem(const disfom_task *task, solver *s, disfom_info *info)
{
    const disfom_polyhedron *rows = task->problem->polyhedron;
    subproblem *p = &s->given;
    real *y = rows->y + task->vector * rows->count;
    if (!load_metric(task, s))
        return DISFOM_BAD_METRIC;
    load_vector(task, p);
    s->newton.steps = s->interior.steps = 0;
    const disfom_stop stop = run_phases(s);
    disfom_outcome *outcome = &rows->outcomes[task->vector];
    *outcome = (disfom_outcome){.phase = s->phase, .stop = stop};
    if (stop == DISFOM_STOPPED || stop == DISFOM_OUT_OF_MEMORY)
        return status_of_failure(stop);
    if (stop == DISFOM_OVERFLOW) {
        /* Ask the kernel whether the cause is bad data, or a box that misses the balls. */
        const disfom_status status = start_at(p, NULL, &s->answer);
        if (status != DISFOM_OK && status != DISFOM_OUT_OF_RANGE)
            return status;
    }
    real total = 0;
    for (size_t k = 0; k < rows->count; k++) {
        y[k] = (stop == DISFOM_GAP ? s->proof.weights : s->answer.y)[k] * p->A.scales[k];
        total += fabs(y[k]);
    }
    if (stop == DISFOM_GAP) {
        outcome->gap = s->proof.gap / total;
        return DISFOM_INFEASIBLE;
    }
    if (stop != DISFOM_SOLVED)
        return DISFOM_UNCONVERGED;
    memcpy((real *)task->x + task->vector * p->A.length, s->x, p->A.length * sizeof(real));
    *info = (disfom_info){.tau = s->answer.relaxed.tau,
                          .mu = s->answer.relaxed.mu,
                          .y = rows->count ? y[rows->count - 1] : 0,
                          .iterations = steps_taken(s)};
    return DISFOM_OK;
}

static disfom_status solve(const disfom_task *task, disfom_info *info)
{
    const disfom_polyhedron *rows = task->problem->polyhedron;
    scratch *all = task->scratch;
    matrix *A = &all->solver.given.A;
    const real *dense = rows->dense.data;
    A->dense = dense ? dense + task->vector * rows->dense.stride : NULL;
    if (!rows->face)
        return solve_subproblem(task, &all->solver, info);
    disfom_face_points f = *rows->face;
    const size_t columns = task->vector * A->length, before = task->vector * A->count;
    f.rates += columns, f.points += columns * f.count, f.projections += columns * f.count;
    f.binds += before, f.targets += before * f.count, f.multipliers += before * f.count;
    return solve_face(&all->face, &f) ? DISFOM_OK : status_of_failure(all->face.hessian->failure);
}

const disfom_kernel DISFOM_POLYHEDRON = {.scratch_size = scratch_size,
                                         .solve = solve,
                                         .iterates = true,
                                         .open_scratch = open_scratch,
                                         .close_scratch = close_scratch};
