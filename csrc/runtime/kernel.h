/* What kernel.c and loops.c offer, once for each instruction set and type. */
#ifndef DISFOM_KERNEL_H
#define DISFOM_KERNEL_H

#include "adaptive/adaptive.h"
#include "disfom.h"
#include "threads.h"

/* One vector of a problem, and what is needed to solve it. */
typedef struct {
    const disfom_problem *problem;
    const disfom_settings *settings;
    size_t vector;
    void *x;       /* the whole batch */
    void *scratch; /* scratch_size bytes */
    size_t workers;
    bool wants_info;
    disfom_watch *watch;
} disfom_task;

typedef struct {
    size_t (*scratch_size)(const disfom_problem *problem, disfom_method method);
    disfom_status (*solve)(const disfom_task *task, disfom_info *info);
    /* Optional: a quick way for short vectors with one sum to meet, which needs no scratch space.
     * It goes from task->vector up to `end`, and returns the first vector that it leaves to
     * `solve`. `info` is NULL, or is that of the whole batch. */
    size_t (*solve_short_vectors)(const disfom_task *task, size_t end, disfom_info *info);
    /* Optional: the first and the last work on a thread's scratch space. */
    void (*open_scratch)(const disfom_task *task), (*close_scratch)(const disfom_task *task);
} disfom_kernel;

/* A vector's entry of an operand of doubles that has one for each vector. */
static inline double disfom_number(disfom_operand operand, size_t vector, double absent)
{
    return operand.data ? ((const double *)operand.data)[vector * operand.stride] : absent;
}

/* These are as disfom.h and adaptive.h have them. mirror_step is for doubles alone. */
typedef struct {
    disfom_measured (*adaptive_measure)(const disfom_block *);
    disfom_updated (*adaptive_update)(const disfom_block *);
    void (*face_gradient)(const disfom_face *, void *);
    disfom_status (*mirror_step)(size_t, const double *, const double *, double, double,
                                 disfom_operand, disfom_operand, double *);
} disfom_loops;

#define DISFOM_DECLARE_KERNELS(isa)                                                                \
    extern const disfom_kernel disfom_kernel_##isa##_32, disfom_kernel_##isa##_64,                 \
        disfom_polyhedron_##isa;                                                                   \
    extern const disfom_loops disfom_loops_##isa##_32, disfom_loops_##isa##_64

DISFOM_DECLARE_KERNELS(avx512);
DISFOM_DECLARE_KERNELS(avx2);
DISFOM_DECLARE_KERNELS(neon);
DISFOM_DECLARE_KERNELS(portable);

extern const disfom_kernel disfom_kernel_portable_128;

/* For a vector on which a kernel returned DISFOM_OUT_OF_RANGE. */
disfom_status disfom_solve_wider(const disfom_task *task, disfom_info *info);

/* The kernel of the code path in use. */
const disfom_kernel *disfom_active_kernel(disfom_dtype dtype);
const disfom_kernel *disfom_active_polyhedron(void);

#endif
