/* What kernel.c and loops.c offer, once for each instruction set and type. */
#ifndef DISFOM_KERNEL_H
#define DISFOM_KERNEL_H

#include "disfom.h"
#include "threads.h"

/* One row of a problem, and what is needed to solve it. */
typedef struct {
    const disfom_problem *problem;
    const disfom_settings *settings;
    size_t row;
    void *x;       /* the whole batch */
    void *scratch; /* scratch_size bytes */
    size_t workers;
    bool wants_info;
    disfom_watch *watch;
} disfom_task;

typedef struct {
    size_t (*scratch_size)(const disfom_problem *problem, disfom_method method);
    disfom_status (*solve)(const disfom_task *task, disfom_info *info);
} disfom_kernel;

/* As disfom.h has them. mirror_step is for doubles alone. */
typedef struct {
    void (*adaptive_pass)(disfom_pass, const disfom_adaptive *, double[4]);
    void (*simplex_gradient)(size_t, size_t, const void *, const void *, void *);
    disfom_status (*mirror_step)(size_t, const double *, const double *, double, double,
                                 disfom_operand, disfom_operand, double *);
} disfom_loops;

#define DISFOM_DECLARE_KERNELS(isa)                                                                \
    extern const disfom_kernel disfom_kernel_##isa##_32, disfom_kernel_##isa##_64;                 \
    extern const disfom_loops disfom_loops_##isa##_32, disfom_loops_##isa##_64

DISFOM_DECLARE_KERNELS(avx512);
DISFOM_DECLARE_KERNELS(avx2);
DISFOM_DECLARE_KERNELS(neon);
DISFOM_DECLARE_KERNELS(portable);

extern const disfom_kernel disfom_kernel_portable_128;

/* For a row on which a kernel returned DISFOM_OUT_OF_RANGE. */
disfom_status disfom_solve_wider(const disfom_task *task, disfom_info *info);

/* The kernel of the code path in use. */
const disfom_kernel *disfom_active_kernel(disfom_dtype dtype);

#endif
