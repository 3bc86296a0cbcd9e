/* Threads that live for one call, so that nothing is left to go wrong after a fork. */
#ifndef DISFOM_THREADS_H
#define DISFOM_THREADS_H

#include <stdatomic.h>

#include "platform.h"
#include "solver.h"

/* One thread's view of a request to stop. Only the calling thread has `settings` to poll. */
typedef struct {
    atomic_bool *stop;
    const disfom_settings *settings;
    size_t work;
    double last_poll;
} disfom_watch;

/* Reports that `work` more coordinates were visited. Cheap enough for every iteration. */
bool disfom_should_stop(disfom_watch *watch, size_t work);

/* Runs job(context, index) for each index below count, each on its own thread, and waits. Index 0
 * runs on the calling thread, as does any job whose thread fails to start. `watch` may be NULL;
 * otherwise it is polled during the wait. */
void disfom_parallel(size_t count, void (*job)(void *context, size_t index), void *context,
                     disfom_watch *watch);

/* The first failure of a batch, which threads share. It is packed as vector * STATUS_RANGE +
 * status, so that the least is the first, and starts as NO_FAILURE. */
typedef _Atomic uint64_t disfom_failure;
#define STATUS_RANGE 256
#define NO_FAILURE UINT64_MAX

static inline void disfom_record_failure(disfom_failure *first, size_t vector, unsigned status)
{
    uint64_t mine = (uint64_t)vector * STATUS_RANGE + status, seen = atomic_load(first);
    while (mine < seen && !atomic_compare_exchange_weak(first, &seen, mine)) {
    }
}

/* How many threads, at most `workers`, this many coordinates can keep busy. */
static inline size_t disfom_useful_threads(size_t workers, size_t work)
{
    /* Starting a thread takes about as long as one pass over half as many coordinates. */
    const size_t work_per_thread = (size_t)1 << 17;
    size_t most = work / work_per_thread;
    size_t count = workers < most ? workers : most;
    return count > 1 ? count : 1;
}

#endif
