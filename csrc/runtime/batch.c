/* Hands the vectors of a batch to threads, and reports the first vector that fails. */
#include <stdlib.h>

#include "kernel.h"

/* The fixed cost of a vector, in coordinates. */
#define VECTOR_OVERHEAD 256
/* A thread claims about this many coordinates at a time: few enough to share the load evenly. */
#define CLAIM_WORK ((size_t)1 << 14)
/* The paper's methods and Newton's take at least this many times as long as a kernel. */
#define ITERATIVE_COST 16
/* A failure is packed as vector * STATUS_RANGE + status, so that the least is the first. */
#define STATUS_RANGE 16
#define NO_FAILURE UINT64_MAX

typedef struct {
    disfom_task task; /* each thread fills in its own vector, scratch and watch */
    const disfom_kernel *kernel;
    disfom_info *info;
    size_t vector_work, claim;
    disfom_watch caller_watch;
    atomic_size_t next_vector;
    _Atomic uint64_t failure;
    atomic_bool stop, unconverged;
} batch;

static void record_failure(batch *b, size_t vector, disfom_status status)
{
    uint64_t mine = (uint64_t)vector * STATUS_RANGE + status, seen = atomic_load(&b->failure);
    while (mine < seen && !atomic_compare_exchange_weak(&b->failure, &seen, mine)) {
    }
}

/* A thread's scratch space is made when a vector first needs it. */
static bool make_scratch(const batch *b, disfom_task *task)
{
    if (task->scratch)
        return true;
    task->scratch = malloc(b->kernel->scratch_size(task->problem, task->settings->method));
    if (task->scratch && b->kernel->open_scratch)
        b->kernel->open_scratch(task);
    return task->scratch;
}

static void solve_claim(batch *b, disfom_task *task, size_t first)
{
    const size_t vectors = task->problem->n_vectors,
                 end = first + b->claim < vectors ? first + b->claim : vectors;
    if (first > 0 && disfom_should_stop(task->watch, b->claim * b->vector_work)) {
        record_failure(b, first, DISFOM_INTERRUPTED);
        return;
    }
    for (size_t vector = first; vector < end; vector++) {
        task->vector = vector;
        if (b->kernel->solve_short_vectors)
            vector = task->vector = b->kernel->solve_short_vectors(task, end, b->info);
        if (vector == end)
            return;
        disfom_info info = {0};
        disfom_status status =
            make_scratch(b, task) ? b->kernel->solve(task, &info) : DISFOM_NO_MEMORY;
        if (status == DISFOM_OUT_OF_RANGE)
            status = disfom_solve_wider(task, &info);
        if (status > DISFOM_UNCONVERGED) {
            record_failure(b, vector, status);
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
    disfom_task task = b->task;
    disfom_watch own_watch = {.stop = &b->stop};
    task.watch = thread == 0 ? &b->caller_watch : &own_watch;
    while (atomic_load(&b->failure) == NO_FAILURE) {
        size_t first = atomic_fetch_add(&b->next_vector, b->claim);
        if (first >= task.problem->n_vectors)
            break;
        solve_claim(b, &task, first);
    }
    if (task.scratch && b->kernel->close_scratch)
        b->kernel->close_scratch(&task);
    free(task.scratch);
}

disfom_status disfom_solve(const disfom_problem *problem, const disfom_settings *settings, void *x,
                           disfom_info *info, size_t *failed)
{
    batch b = {
        .task = {.problem = problem, .settings = settings, .x = x, .wants_info = info},
        .kernel =
            problem->polyhedron ? disfom_active_polyhedron() : disfom_active_kernel(problem->dtype),
        .info = info,
        .vector_work = problem->length + VECTOR_OVERHEAD,
        .claim = 1,
        .caller_watch = {.stop = &b.stop, .settings = settings},
        .failure = NO_FAILURE,
    };
    if (problem->polyhedron &&
        (problem->dtype != DISFOM_FLOAT64 || problem->total.data || problem->normal.data ||
         problem->l2_radius.data || settings->method != DISFOM_AUTO))
        return DISFOM_UNSUPPORTED;
    if (problem->n_vectors == 0)
        return DISFOM_OK;
    size_t threads = 1;
    b.task.workers = settings->workers;
    if (problem->n_vectors > 1) {
        const bool direct = settings->method == DISFOM_AUTO && !problem->polyhedron;
        size_t cost = b.vector_work * (direct ? 1 : ITERATIVE_COST);
        threads = disfom_useful_threads(settings->workers, problem->n_vectors * cost);
        threads = threads < problem->n_vectors ? threads : problem->n_vectors;
        b.claim += CLAIM_WORK / cost;
        b.task.workers /= threads;
    }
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
