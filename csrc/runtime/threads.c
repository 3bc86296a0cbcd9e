#include "threads.h"

#include <stdlib.h>

/* About a millisecond of work, which hides the cost of reading the clock. */
#define WORK_BETWEEN_CHECKS ((size_t)1 << 20)
/* The callback may have to wait for a lock of the caller's, so it is called rarely. */
#define POLL_SECONDS 0.1

bool disfom_should_stop(disfom_watch *watch, size_t work)
{
    watch->work += work;
    if (watch->work < WORK_BETWEEN_CHECKS)
        return false;
    watch->work = 0;
    const disfom_settings *settings = watch->settings;
    if (settings && settings->interrupted && !atomic_load(watch->stop)) {
        double now = disfom_seconds();
        if (watch->last_poll == 0) {
            watch->last_poll = now;
        } else if (now - watch->last_poll >= POLL_SECONDS) {
            watch->last_poll = now;
            if (settings->interrupted(settings->context))
                atomic_store(watch->stop, true);
            disfom_enter_default_mode(&(disfom_mode){0}); /* The callback may have left it. */
        }
    }
    return atomic_load(watch->stop);
}

typedef struct {
    void (*job)(void *, size_t);
    void *context;
    size_t index;
    disfom_thread *thread;
} worker;

static void run_worker(void *argument)
{
    const worker *self = argument;
    self->job(self->context, self->index);
}

void disfom_parallel(size_t count, void (*job)(void *, size_t), void *context, disfom_watch *watch)
{
    worker *workers = count > 1 ? calloc(count - 1, sizeof *workers) : NULL;
    size_t started = 0;
    for (; workers && started < count - 1; started++) {
        workers[started] = (worker){job, context, started + 1, NULL};
        if (!(workers[started].thread = disfom_start_thread(run_worker, &workers[started])))
            break;
    }
    job(context, 0);
    for (size_t index = started + 1; index < count; index++)
        job(context, index);
    for (size_t i = 0; i < started; i++)
        while (!disfom_join_thread(workers[i].thread, POLL_SECONDS))
            if (watch)
                disfom_should_stop(watch, WORK_BETWEEN_CHECKS);
    free(workers);
}
