/* Hands the vectors of a batch to threads, and reports the first vector that fails. */
#include <stdlib.h>
#include <string.h>

#include "kernel.h"

/* The fixed cost of a vector, in coordinates: in a kernel, and in the other solvers. */
#define VECTOR_OVERHEAD 16
#define ITERATIVE_OVERHEAD 256
/* A thread claims about this many coordinates at a time: few enough to share the load evenly. */
#define CLAIM_WORK ((size_t)1 << 14)
/* The solvers that iterate on a kernel, and the paper's, take at least this many times as long as a
 * kernel. */
#define ITERATIVE_COST 16
/* Scratch space up to this many bytes is on the stack, so that a short vector allocates nothing. */
#define STACK_SCRATCH 16384
#define SCRATCH_ALIGNMENT _Alignof(max_align_t)

typedef struct {
    const disfom_problem *problem;
    disfom_task task; /* Each thread fills in its own vector, scratch and watch. */
    const disfom_kernel *kernel;
    void *x;
    disfom_info *info;
    size_t claim;
    disfom_watch caller_watch;
    atomic_size_t next_vector;
    disfom_failure failure;
    atomic_bool stop, unconverged;
} batch;

typedef struct {
    disfom_task task;
    size_t scratch_size;
    char *stack;     /* It has STACK_SCRATCH bytes. */
    void *allocated; /* The scratch space, if that is too small. */
} worker;

/* A thread's scratch space is made when a vector first needs it, and anew for a longer segment. */
static bool make_scratch(const batch *b, worker *w)
{
    disfom_task *task = &w->task;
    if (task->scratch && !b->problem->offsets)
        return true;
    const size_t size = b->kernel->scratch_size(task->problem, task->settings->method);
    if (size > w->scratch_size) {
        free(w->allocated);
        w->scratch_size = size;
        /* It ends where the array does, so that a sanitizer sees an overrun. */
        if (size <= STACK_SCRATCH)
            task->scratch = w->stack + ((STACK_SCRATCH - size) & ~(SCRATCH_ALIGNMENT - 1));
        else
            task->scratch = w->allocated = malloc(size);
        if (task->scratch && b->kernel->open_scratch)
            b->kernel->open_scratch(task);
    }
    return task->scratch;
}

disfom_problem disfom_one_vector(const disfom_problem *batch_problem, size_t vector,
                                 disfom_place at)
{
    disfom_problem p = *batch_problem;
    disfom_operand *const arrays[] = DISFOM_ARRAYS_OF(p), *const numbers[] = DISFOM_NUMBERS_OF(p);
    for (size_t k = 0; k < sizeof arrays / sizeof *arrays; k++) {
        const size_t size = arrays[k] == &p.normal ? sizeof(double) : disfom_item_size(p.dtype);
        if (arrays[k]->data)
            arrays[k]->data = (const char *)arrays[k]->data + disfom_offset(*arrays[k], at) * size;
    }
    for (size_t k = 0; k < sizeof numbers / sizeof *numbers; k++)
        if (numbers[k]->data)
            numbers[k]->data = (const double *)numbers[k]->data + vector * numbers[k]->stride;
    p.n_vectors = 1, p.length = at.length, p.offsets = NULL;
    return p;
}

/* A segment is solved as a problem of its own. An empty one has nothing to solve. */
static disfom_status solve_vector(batch *b, worker *w, size_t vector, disfom_place at,
                                  disfom_info *info)
{
    const disfom_problem *p = b->problem;
    disfom_task *task = &w->task;
    disfom_problem segment;
    task->vector = vector;
    if (p->offsets) {
        if (at.length == 0)
            return DISFOM_OK;
        segment = disfom_one_vector(p, vector, at);
        task->problem = &segment, task->vector = 0;
        task->x = (char *)b->x + (at.row * p->length + at.start) * disfom_item_size(p->dtype);
    }
    const disfom_status status =
        make_scratch(b, w) ? disfom_run_kernel(b->kernel, task, info) : DISFOM_NO_MEMORY;
    task->problem = p;
    return status;
}

/* Returns the count of their coordinates. */
static size_t locate_vectors(const disfom_problem *p, size_t first, size_t count,
                             disfom_place places[])
{
    if (!p->offsets) {
        for (size_t k = 0; k < count; k++)
            places[k] = (disfom_place){first + k, 0, p->length};
        return count * p->length;
    }
    size_t row = first / p->n_segments, segment = first % p->n_segments, coordinates = 0;
    for (size_t k = 0; k < count; k++) {
        const size_t start = p->offsets[segment];
        places[k] = (disfom_place){row, start, p->offsets[segment + 1] - start};
        coordinates += places[k].length;
        if (++segment == p->n_segments)
            row++, segment = 0;
    }
    return coordinates;
}

static void solve_claim(batch *b, worker *w, size_t first)
{
    const disfom_problem *p = b->problem;
    disfom_place places[DISFOM_BLOCK_VECTORS];
    bool solved[DISFOM_BLOCK_VECTORS];
    const size_t count = b->claim < p->n_vectors - first ? b->claim : p->n_vectors - first;
    const size_t work = locate_vectors(p, first, count, places) + count * ITERATIVE_OVERHEAD;
    if (first > 0 && disfom_should_stop(w->task.watch, work)) {
        disfom_record_failure(&b->failure, first, DISFOM_INTERRUPTED);
        return;
    }
    memset(solved, false, count);
    if (b->kernel->solve_short_vectors && w->task.settings->method == DISFOM_AUTO)
        b->kernel->solve_short_vectors(
            p, &(disfom_block_of_vectors){first, count, places, b->x, b->info, solved});
    for (const bool *left = solved; (left = memchr(left, false, count - (size_t)(left - solved)));
         left++) {
        const size_t vector = first + (size_t)(left - solved);
        disfom_info info = {0};
        const disfom_status status = solve_vector(b, w, vector, places[vector - first], &info);
        /* Only the paper's methods may return an answer that falls short. */
        if (status > DISFOM_UNCONVERGED || (status && w->task.settings->method == DISFOM_AUTO)) {
            disfom_record_failure(&b->failure, vector, status);
            return;
        }
        if (status == DISFOM_UNCONVERGED)
            atomic_store(&b->unconverged, true);
        if (b->info)
            b->info[vector] = info;
    }
}

/* Vectors are claimed in order and a claim is always finished, so no earlier failure is missed. */
static void solve_claims(void *context, size_t thread)
{
    batch *b = context;
    _Alignas(SCRATCH_ALIGNMENT) char stack[STACK_SCRATCH];
    worker w = {.task = b->task, .stack = stack};
    disfom_watch own_watch = {.stop = &b->stop};
    w.task.watch = thread == 0 ? &b->caller_watch : &own_watch;
    while (atomic_load(&b->failure) == NO_FAILURE) {
        size_t first = atomic_fetch_add(&b->next_vector, b->claim);
        if (first >= b->problem->n_vectors)
            break;
        solve_claim(b, &w, first);
    }
    if (w.task.scratch && b->kernel->close_scratch)
        b->kernel->close_scratch(&w.task);
    free(w.allocated);
}

/* Sets the size of a claim, and returns the count of threads. */
static size_t share_work(batch *b)
{
    const disfom_problem *p = b->problem;
    const disfom_settings *settings = b->task.settings;
    const size_t length = p->offsets ? p->length / p->n_segments : p->length;
    const bool direct = settings->method == DISFOM_AUTO && !b->kernel->iterates;
    const size_t cost =
        direct ? length + VECTOR_OVERHEAD : (length + ITERATIVE_OVERHEAD) * ITERATIVE_COST;
    size_t threads = disfom_useful_threads(settings->workers, p->n_vectors * cost);
    threads = threads < p->n_vectors ? threads : p->n_vectors;
    b->claim = CLAIM_WORK / cost + (cost > VECTOR_OVERHEAD);
    b->task.workers /= threads;
    return threads;
}

disfom_status disfom_solve(const disfom_problem *problem, const disfom_settings *settings, void *x,
                           disfom_info *info, size_t *failed)
{
    _Static_assert(CLAIM_WORK / VECTOR_OVERHEAD <= DISFOM_BLOCK_VECTORS, "a claim is one block");
    batch b = {
        .problem = problem,
        .task = {.problem = problem,
                 .settings = settings,
                 .x = x,
                 .workers = settings->workers,
                 .wants_info = info},
        .kernel = disfom_choose_kernel(problem, settings->method),
        .x = x,
        .info = info,
        .claim = 1,
        .caller_watch = {.stop = &b.stop, .settings = settings},
        .failure = NO_FAILURE,
    };
    if (!b.kernel)
        return DISFOM_UNSUPPORTED;
    if (problem->n_vectors == 0)
        return DISFOM_OK;
    const size_t threads = problem->n_vectors > 1 ? share_work(&b) : 1;
    disfom_mode mode;
    disfom_enter_default_mode(&mode);
    disfom_parallel(threads, solve_claims, &b, &b.caller_watch);
    disfom_restore_mode(&mode);

    uint64_t failure = atomic_load(&b.failure);
    if (atomic_load(&b.stop))
        return DISFOM_INTERRUPTED;
    if (failure == NO_FAILURE)
        return atomic_load(&b.unconverged) ? DISFOM_UNCONVERGED : DISFOM_OK;
    *failed = (size_t)(failure / STATUS_RANGE);
    return (disfom_status)(failure % STATUS_RANGE);
}
