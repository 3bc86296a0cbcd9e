/* The error bounds assume IEEE arithmetic as it is by default: rounding to nearest, subnormal
 * numbers, and no traps. A caller may have set another mode, as torch.set_flush_denormal does. */
#ifndef DISFOM_FLOAT_MODE_H
#define DISFOM_FLOAT_MODE_H

#include <fenv.h>
#include <stdbool.h>
#include <stdint.h>

#if defined(__FAST_MATH__) || __FINITE_MATH_ONLY__ || defined(__ASSOCIATIVE_MATH__) ||             \
    defined(__RECIPROCAL_MATH__) || defined(__NO_SIGNED_ZEROS__)
#error "disfom needs IEEE arithmetic: fast-math flags would let NaN through and break its sums"
#endif

/* Reading the control registers takes a few cycles, and saving the environment some hundreds. */
static inline bool disfom_mode_is_default(void)
{
#if defined(__x86_64__)
    uint16_t x87;
    __asm__ volatile("fnstcw %0" : "=m"(x87));
    return (__builtin_ia32_stmxcsr() & 0xffc0) == 0x1f80 && (x87 & 0x0f3f) == 0x033f;
#elif defined(__aarch64__)
    uint64_t control;
    __asm__ volatile("mrs %0, fpcr" : "=r"(control));
    return control == 0;
#else
    return false;
#endif
}

typedef struct {
    bool changed;
    fenv_t callers;
} disfom_mode;

/* Threads that start in between inherit the default mode. */
static inline void disfom_enter_default_mode(disfom_mode *mode)
{
    mode->changed = !disfom_mode_is_default();
    if (mode->changed) {
        fegetenv(&mode->callers);
        fesetenv(FE_DFL_ENV);
    }
}

static inline void disfom_restore_mode(const disfom_mode *mode)
{
    if (mode->changed)
        fesetenv(&mode->callers);
}

#endif
