/* Unpacks one vector of a problem on a polyhedron, and solves it. The build compiles this file once
 * for each instruction set, in doubles, and names the result DISFOM_POLYHEDRON. */
#include "phases.h"

/* An arena hands out arrays from one block. With no block it only adds up their sizes. */
typedef struct {
    real *block;
    size_t used;
} arena;

static real *take(arena *a, size_t length)
{
    a->used += padded(length);
    return a->block ? a->block + a->used - padded(length) : NULL;
}

static void take_each(arena *a, size_t length, real **const *arrays)
{
    for (; *arrays; arrays++)
        **arrays = take(a, length);
}

#define TAKE(a, length, ...) take_each(a, length, (real * *const[]){__VA_ARGS__, NULL})

static void lay_out(solver *s, arena *a, size_t length, size_t count)
{
    subproblem *p = &s->given;
    workspace *w = &s->work;
    hessian *h = &w->hessian;
    TAKE(a, length, &p->v, &p->center, &p->weights, &p->lower, &p->upper, &p->ball_center,
         &p->ball_weights, &s->x, &s->v, &s->lower, &s->upper, &w->shift, &w->trial.shifted,
         &w->trial.x, &w->reached.shifted, &w->reached.x, &h->shares, &h->signs[0], &h->signs[1]);
    TAKE(a, count, &p->row_lower, &p->row_upper, &p->values, &p->A.scales, &p->A.largest,
         &s->row_lower, &s->row_upper, &s->sizes, &w->sides, &w->step, &w->direction, &w->ray,
         &w->proof.weights, &h->removed[0], &h->removed[1], &h->ridge);
    point *const points[] = {&s->answer, &s->other, &s->widened, &w->best};
    for (size_t n = 0; n < sizeof points / sizeof *points; n++) {
        point *at = points[n];
        TAKE(a, length, &at->relaxed.shifted, &at->relaxed.x);
        TAKE(a, count, &at->y, &at->residual, &at->travel, &at->terms);
    }
    p->column = take(a, 2 * padded(length));
    h->rows = (void *)take(a, count), w->moving = (void *)take(a, count);
}

/* Returns the bytes of scratch space that a thread needs. The solver itself stands at the head of
 * the scratch space, and is laid out once for a batch. */
static size_t scratch_size(const disfom_problem *problem, disfom_method method)
{
    solver s = {0};
    arena sizes = {0};
    lay_out(&s, &sizes, problem->length, problem->polyhedron->count);
    /* The kernel's space depends on which operands it has: these, and always a box. */
    disfom_problem relaxed = *problem;
    relaxed.lower.data = problem;
    return sizeof s + CACHE_LINE + sizes.used * sizeof(real) +
           disfom_active_kernel(DISFOM_FLOAT64)->scratch_size(&relaxed, method);
}

static void open_scratch(const disfom_task *task)
{
    const disfom_problem *problem = task->problem;
    const disfom_polyhedron *rows = problem->polyhedron;
    solver *s = task->scratch;
    *s = (solver){.ends_with_sum = rows->ends_with_sum, .max_steps = task->settings->max_iter};
    char *unaligned = (char *)(s + 1);
    arena a = {(void *)(unaligned + -(uintptr_t)unaligned % CACHE_LINE), 0};
    s->given.A = (matrix){rows->count,      problem->length,   NULL, &rows->by_row,
                          &rows->by_column, rows->long_column, NULL, NULL};
    lay_out(s, &a, problem->length, rows->count);
    memset(a.block, 0, a.used * sizeof(real));
    s->given.kernel = *task, s->given.kernel.scratch = a.block + a.used;
    s->given.penalty = problem->penalty;
    s->work.earlier = rows->earlier;
    s->work.hessian.A = &s->given.A;
}

static void close_scratch(const disfom_task *task)
{
    const hessian *h = &((solver *)task->scratch)->work.hessian;
    free(h->entries.data), free(h->factors.data), free(h->indices.data);
}

/* Copies one vector's operand to a whole array, which is filled with `absent` if there is none. */
static void expand(disfom_operand operand, size_t vector, real absent, real *to, size_t length)
{
    real lanes[LANES];
    const stream from = open_stream(operand, vector, absent, lanes);
    for (size_t i = 0; i < length; i += LANES)
        vstore(to + i, load_stream(from, i, lesser_size(length - i, LANES)));
}

/* Copies the task's vector and its data into p. The rows' bounds and the first multipliers, in
 * `start`, are brought to the scaled rows. */
static void load_vector(const disfom_task *task, subproblem *p, real *start)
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

    const real *dense = rows->dense.data;
    p->A.dense = dense ? dense + vector * rows->dense.stride : NULL;
    scale_rows(&p->A);
    expand(rows->lower, vector, -INFINITY, p->row_lower, rows->count);
    expand(rows->upper, vector, INFINITY, p->row_upper, rows->count);
    for (size_t k = 0; k < rows->count; k++)
        p->row_lower[k] *= p->A.scales[k], p->row_upper[k] *= p->A.scales[k],
            start[k] /= p->A.scales[k];
}

/* Solves the task's vector, and writes x, the multipliers y and the outcome. On an empty set, y
 * holds the Farkas certificate. */
static disfom_status solve(const disfom_task *task, disfom_info *info)
{
    const disfom_polyhedron *rows = task->problem->polyhedron;
    solver *s = task->scratch;
    subproblem *p = &s->given;
    real *y = rows->y + task->vector * rows->count;
    load_vector(task, p, y);
    s->work.steps = 0;
    const disfom_stop stop = run_phases(s, y);
    disfom_outcome *outcome = &rows->outcomes[task->vector];
    *outcome = (disfom_outcome){.phase = s->phase, .stop = stop};
    if (stop == DISFOM_STOPPED || stop == DISFOM_OUT_OF_MEMORY)
        return stop == DISFOM_STOPPED ? DISFOM_INTERRUPTED : DISFOM_NO_MEMORY;
    if (stop == DISFOM_OVERFLOW) {
        /* The kernel tells bad data, and a box that misses the balls. */
        const disfom_status status = start_at(p, NULL, &s->answer);
        if (status != DISFOM_OK && status != DISFOM_OUT_OF_RANGE)
            return status;
    }
    real total = 0;
    for (size_t k = 0; k < rows->count; k++) {
        y[k] = (stop == DISFOM_GAP ? s->work.proof.weights : s->answer.y)[k] * p->A.scales[k];
        total += fabs(y[k]);
    }
    if (stop == DISFOM_GAP) {
        outcome->gap = s->work.proof.gap / total;
        return DISFOM_INFEASIBLE;
    }
    memcpy((real *)task->x + task->vector * p->A.length,
           stop == DISFOM_SOLVED ? s->x : s->answer.relaxed.x, p->A.length * sizeof(real));
    *info = (disfom_info){
        .tau = s->answer.relaxed.tau, .mu = s->answer.relaxed.mu, .iterations = s->work.steps};
    return stop == DISFOM_SOLVED ? DISFOM_OK : DISFOM_UNCONVERGED;
}

const disfom_kernel DISFOM_POLYHEDRON = {.scratch_size = scratch_size,
                                         .solve = solve,
                                         .open_scratch = open_scratch,
                                         .close_scratch = close_scratch};
