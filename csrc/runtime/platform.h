/* All that differs by system or compiler. The compiler is GCC or Clang, in any of their forms. */
#ifndef DISFOM_PLATFORM_H
#define DISFOM_PLATFORM_H

#include <float.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#if defined(__FAST_MATH__) || __FINITE_MATH_ONLY__ || defined(__ASSOCIATIVE_MATH__) ||             \
    defined(__RECIPROCAL_MATH__) || defined(__NO_SIGNED_ZEROS__)
#error "disfom needs IEEE arithmetic: fast-math flags would let NaN through and break its sums"
#endif

/* Inlining is forced, so that an argument that is constant at the call selects code at compile
 * time. A compiler that does not optimise would keep every branch of every copy, each with stack
 * space of its own, so there the functions are called. */
#ifdef __OPTIMIZE__
#define INLINE static inline __attribute__((always_inline))
#else
#define INLINE static inline
#endif
#define OUT_OF_LINE static __attribute__((noinline))
#define VECTOR_OF_BYTES(size) __attribute__((vector_size(size)))
#define PREFETCH(address) __builtin_prefetch(address)
#define POPCOUNT(bits) ((size_t)__builtin_popcount(bits))

/* A long double has more range than a double, except on Apple silicon and with Microsoft's ABI.
 * `make test-narrow` sets this to 0. */
#ifndef HAS_WIDE_LONG_DOUBLE
#define HAS_WIDE_LONG_DOUBLE (LDBL_MAX_EXP > DBL_MAX_EXP)
#endif

#if defined(__x86_64__)
bool disfom_has_avx2(void);
bool disfom_has_avx512(void);
#endif

double disfom_seconds(void);

typedef struct disfom_thread disfom_thread;
/* Starts a thread that runs job(argument), or returns NULL if it cannot. Call it in the default
 * floating-point mode, which the thread then has. */
disfom_thread *disfom_start_thread(void (*job)(void *), void *argument);
/* Waits at most this long. If the thread has ended, frees it and returns true. */
bool disfom_join_thread(disfom_thread *thread, double seconds);

/* The error bounds assume IEEE arithmetic as it is by default: rounding to nearest, subnormal
 * numbers, and no traps. A caller may have set another mode, as torch.set_flush_denormal does.
 * The control registers are used directly: that takes a few cycles, and <fenv.h> some hundreds. */
#if defined(__x86_64__)
typedef struct {
    uint32_t sse;
    uint16_t x87;
} disfom_controls;

static inline bool disfom_save_controls(disfom_controls *c)
{
    __asm__ volatile("stmxcsr %0; fnstcw %1" : "=m"(c->sse), "=m"(c->x87));
    return (c->sse & 0xffc0) == 0x1f80 && (c->x87 & 0x0f3f) == 0x033f;
}

static inline void disfom_load_controls(const disfom_controls *given)
{
    const disfom_controls c = given ? *given : (disfom_controls){0x1f80, 0x037f};
    __asm__ volatile("fnclex; ldmxcsr %0; fldcw %1" : : "m"(c.sse), "m"(c.x87) : "memory");
}
#elif defined(__aarch64__)
typedef uint64_t disfom_controls;

static inline bool disfom_save_controls(disfom_controls *c)
{
    __asm__ volatile("mrs %0, fpcr" : "=r"(*c));
    return *c == 0;
}

static inline void disfom_load_controls(const disfom_controls *given)
{
    __asm__ volatile("msr fpcr, %0" : : "r"(given ? *given : 0) : "memory");
}
#else
#include <fenv.h>
typedef fenv_t disfom_controls;

/* Returns whether they are known to be the default ones. */
static inline bool disfom_save_controls(disfom_controls *c) { return fegetenv(c), false; }
/* NULL stands for the default ones. */
static inline void disfom_load_controls(const disfom_controls *c) { fesetenv(c ? c : FE_DFL_ENV); }
#endif

typedef struct {
    bool changed;
    disfom_controls callers;
} disfom_mode;

static inline void disfom_enter_default_mode(disfom_mode *mode)
{
    mode->changed = !disfom_save_controls(&mode->callers);
    if (mode->changed)
        disfom_load_controls(NULL);
}

static inline void disfom_restore_mode(const disfom_mode *mode)
{
    if (mode->changed)
        disfom_load_controls(&mode->callers);
}

#define IN_DEFAULT_MODE(statement)                                                                 \
    do {                                                                                           \
        disfom_mode mode;                                                                          \
        disfom_enter_default_mode(&mode);                                                          \
        statement;                                                                                 \
        disfom_restore_mode(&mode);                                                                \
    } while (0)

#endif
