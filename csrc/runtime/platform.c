/* The calls that differ by operating system or processor. */
#define _POSIX_C_SOURCE 200809L

#include "platform.h"

#include <stdlib.h>

#if defined(__x86_64__)
#include <cpuid.h>

/* The processor must have the instructions, and the operating system must save their registers. */
static bool has_features(unsigned features, unsigned registers)
{
    const unsigned basics = bit_OSXSAVE | bit_AVX | bit_POPCNT;
    unsigned a, b, c, d;
    if (!__get_cpuid(1, &a, &b, &c, &d) || (c & basics) != basics)
        return false;
    __asm__("xgetbv" : "=a"(a), "=d"(d) : "c"(0));
    return (a & registers) == registers && __get_cpuid_count(7, 0, &a, &b, &c, &d) &&
           (b & features) == features;
}

bool disfom_has_avx2(void) { return has_features(bit_AVX2, 0x06); }
bool disfom_has_avx512(void) { return has_features(bit_AVX2 | bit_AVX512F | bit_AVX512DQ, 0xe6); }
#endif

/* The stack of each thread that we start. The systems' defaults go down to musl's 128 KB, which is
 * what a call may take. The rest is for sanitizers, signal handlers and thread-local storage, which
 * glibc puts on the stack. Pages that are never touched take no memory. */
#define THREAD_STACK_BYTES (2u << 20)

#if defined(_WIN32)
#include <process.h>
#include <windows.h>

struct disfom_thread {
    void (*job)(void *);
    void *argument;
    HANDLE handle;
};

double disfom_seconds(void)
{
    LARGE_INTEGER now, frequency;
    QueryPerformanceCounter(&now);
    QueryPerformanceFrequency(&frequency);
    return (double)now.QuadPart / (double)frequency.QuadPart;
}

static unsigned __stdcall run(void *argument)
{
    const disfom_thread *self = argument;
    disfom_mode mode;
    disfom_enter_default_mode(&mode); /* On Windows a thread does not inherit the mode. */
    self->job(self->argument);
    return 0;
}

static bool launch(disfom_thread *thread)
{
    thread->handle = (HANDLE)_beginthreadex(NULL, THREAD_STACK_BYTES, run, thread,
                                            STACK_SIZE_PARAM_IS_A_RESERVATION, NULL);
    return thread->handle != NULL;
}

bool disfom_join_thread(disfom_thread *thread, double seconds)
{
    if (WaitForSingleObject(thread->handle, (DWORD)(1000 * seconds)) == WAIT_TIMEOUT)
        return false;
    CloseHandle(thread->handle);
    free(thread);
    return true;
}

#else
#include <pthread.h>
#include <time.h>

#define NANOSECONDS 1000000000L

struct disfom_thread {
    void (*job)(void *);
    void *argument;
    pthread_t handle;
    pthread_mutex_t lock;
    pthread_cond_t changed;
    bool finished;
};

double disfom_seconds(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (double)now.tv_sec + (double)now.tv_nsec / NANOSECONDS;
}

static void *run(void *argument)
{
    disfom_thread *self = argument;
    self->job(self->argument);
    pthread_mutex_lock(&self->lock);
    self->finished = true;
    pthread_cond_signal(&self->changed);
    pthread_mutex_unlock(&self->lock);
    return NULL;
}

static bool launch(disfom_thread *thread)
{
    thread->lock = (pthread_mutex_t)PTHREAD_MUTEX_INITIALIZER;
    thread->changed = (pthread_cond_t)PTHREAD_COND_INITIALIZER;
    pthread_attr_t attributes;
    if (pthread_attr_init(&attributes) != 0)
        return false;
    const bool started = pthread_attr_setstacksize(&attributes, THREAD_STACK_BYTES) == 0 &&
                         pthread_create(&thread->handle, &attributes, run, thread) == 0;
    pthread_attr_destroy(&attributes);
    return started;
}

bool disfom_join_thread(disfom_thread *thread, double seconds)
{
    struct timespec until;
    clock_gettime(CLOCK_REALTIME, &until);
    until.tv_nsec += (long)(seconds * NANOSECONDS);
    until.tv_sec += until.tv_nsec / NANOSECONDS;
    until.tv_nsec %= NANOSECONDS;
    pthread_mutex_lock(&thread->lock);
    if (!thread->finished)
        pthread_cond_timedwait(&thread->changed, &thread->lock, &until);
    const bool finished = thread->finished;
    pthread_mutex_unlock(&thread->lock);
    if (finished) {
        pthread_join(thread->handle, NULL);
        pthread_cond_destroy(&thread->changed);
        pthread_mutex_destroy(&thread->lock);
        free(thread);
    }
    return finished;
}
#endif

disfom_thread *disfom_start_thread(void (*job)(void *), void *argument)
{
    disfom_thread *thread = calloc(1, sizeof *thread);
    if (thread) {
        thread->job = job, thread->argument = argument;
        if (launch(thread))
            return thread;
    }
    free(thread);
    return NULL;
}
