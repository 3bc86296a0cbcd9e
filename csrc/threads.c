#define _POSIX_C_SOURCE 200809L

#include "threads.h"

#include <pthread.h>
#include <stdlib.h>
#include <time.h>

#include "float_mode.h"

/* About a millisecond of work, which hides the cost of reading the clock. */
#define WORK_BETWEEN_CHECKS ((size_t)1 << 20)
/* The callback may have to wait for a lock of the caller's, so it is called rarely. */
#define POLL_SECONDS 0.1
#define NANOSECONDS 1000000000L

double disfom_seconds(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (double)now.tv_sec + (double)now.tv_nsec / NANOSECONDS;
}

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
            if (!disfom_mode_is_default()) /* the callback has changed it */
                fesetenv(FE_DFL_ENV);
        }
    }
    return atomic_load(watch->stop);
}

typedef struct {
    void (*job)(void *, size_t);
    void *context;
    pthread_mutex_t lock;
    pthread_cond_t changed;
    size_t finished;
} crew_state;

typedef struct {
    crew_state *crew;
    size_t index;
    pthread_t thread;
} member;

static void *run_member(void *argument)
{
    member *self = argument;
    crew_state *crew = self->crew;
    crew->job(crew->context, self->index);
    pthread_mutex_lock(&crew->lock);
    crew->finished++;
    pthread_cond_signal(&crew->changed);
    pthread_mutex_unlock(&crew->lock);
    return NULL;
}

static void poll_until_finished(crew_state *crew, size_t count, disfom_watch *watch)
{
    for (bool done = false; !done;) {
        struct timespec until;
        clock_gettime(CLOCK_REALTIME, &until);
        until.tv_nsec += (long)(POLL_SECONDS * NANOSECONDS);
        until.tv_sec += until.tv_nsec / NANOSECONDS;
        until.tv_nsec %= NANOSECONDS;
        pthread_mutex_lock(&crew->lock);
        if (crew->finished < count)
            pthread_cond_timedwait(&crew->changed, &crew->lock, &until);
        done = crew->finished == count;
        pthread_mutex_unlock(&crew->lock);
        disfom_should_stop(watch, WORK_BETWEEN_CHECKS);
    }
}

void disfom_parallel(size_t count, void (*job)(void *, size_t), void *context, disfom_watch *watch)
{
    if (count == 1) {
        job(context, 0);
        return;
    }
    crew_state crew = {job, context, PTHREAD_MUTEX_INITIALIZER, PTHREAD_COND_INITIALIZER, 0};
    member *members = calloc(count - 1, sizeof *members);
    size_t started = 0;
    for (; members && started < count - 1; started++) {
        member *next = &members[started];
        next->crew = &crew;
        next->index = started + 1;
        if (pthread_create(&next->thread, NULL, run_member, next) != 0)
            break;
    }
    job(context, 0);
    for (size_t index = started + 1; index < count; index++)
        job(context, index);
    if (watch)
        poll_until_finished(&crew, started, watch);
    for (size_t i = 0; i < started; i++)
        pthread_join(members[i].thread, NULL);
    pthread_cond_destroy(&crew.changed);
    pthread_mutex_destroy(&crew.lock);
    free(members);
}
