/* What kernel.c offers, once for each instruction set and type. */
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
    disfom_watch *watch;
} disfom_task;

typedef struct {
    size_t (*scratch_size)(const disfom_problem *problem, disfom_method method);
    disfom_status (*solve)(const disfom_task *task, disfom_info *info);
} disfom_kernel;

#define DISFOM_DECLARE_KERNELS(isa)                                                                \
    extern const disfom_kernel disfom_kernel_##isa##_32, disfom_kernel_##isa##_64

DISFOM_DECLARE_KERNELS(avx512);
DISFOM_DECLARE_KERNELS(avx2);
DISFOM_DECLARE_KERNELS(neon);
DISFOM_DECLARE_KERNELS(portable);

/* The kernel of the code path in use. */
const disfom_kernel *disfom_active_kernel(disfom_dtype dtype);

#endif
