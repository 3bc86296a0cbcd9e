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
    /* Optional: a quick way for short rows with one sum to meet, which needs no scratch space. It
     * goes from task->row up to `end`, and returns the first row that it leaves to `solve`. `info`
     * is NULL, or is that of the whole batch. */
    size_t (*solve_short_rows)(const disfom_task *task, size_t end, disfom_info *info);
    /* Optional: the first and the last work on a thread's scratch space. */
    void (*open_scratch)(const disfom_task *task), (*close_scratch)(const disfom_task *task);
} disfom_kernel;

/* A row's entry of an operand of doubles that has one for each row. */
static inline double disfom_number(disfom_operand operand, size_t row, double absent)
{
    return operand.data ? ((const double *)operand.data)[row * operand.row_stride] : absent;
}

/* As disfom.h has them. mirror_step is for doubles alone. */
typedef struct {
    void (*untuned_pass)(disfom_pass, const disfom_untuned *, double[]);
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

/* For a row on which a kernel returned DISFOM_OUT_OF_RANGE. */
disfom_status disfom_solve_wider(const disfom_task *task, disfom_info *info);

/* The kernel of the code path in use. */
const disfom_kernel *disfom_active_kernel(disfom_dtype dtype);
const disfom_kernel *disfom_active_polyhedron(void);

#endif
