/* What a solver offers to batch.c, and what solvers need in order to call one another. */
#ifndef DISFOM_KERNEL_H
#define DISFOM_KERNEL_H

#include "solver.h"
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

/* Where a vector's coordinates are. Without segments, each row is a vector. */
typedef struct {
    size_t row, start, length;
} disfom_place;

static inline size_t disfom_offset(disfom_operand operand, disfom_place at)
{
    return at.row * operand.stride + (operand.per_coordinate ? at.start : 0);
}

static inline size_t disfom_item_size(disfom_dtype dtype)
{
    return dtype == DISFOM_FLOAT32 ? sizeof(float) : sizeof(double);
}

/* Entry i of an operand's row, or `absent` if there is no such operand. */
static inline double disfom_entry(disfom_operand operand, disfom_dtype dtype, size_t row, size_t i,
                                  double absent)
{
    if (!operand.data)
        return absent;
    const size_t at = disfom_offset(operand, (disfom_place){.row = row, .start = i});
    return dtype == DISFOM_FLOAT32 ? ((const float *)operand.data)[at]
                                   : ((const double *)operand.data)[at];
}

/* The addresses of a problem's operands that belong to coordinates, and to vectors. */
/* clang-format off */
#define DISFOM_ARRAYS_OF(p)                                                                        \
    {&p.v, &p.center, &p.weights, &p.metric, &p.lower, &p.upper, &p.ball_center, &p.ball_weights,  \
     &p.l2_center, &p.normal, &p.gradient}
#define DISFOM_NUMBERS_OF(p)                                                                       \
    {&p.parameter, &p.ball_radius, &p.total, &p.row_lower, &p.row_upper, &p.l2_radius, &p.stepsize}
/* clang-format on */

/* One vector of a batch as a problem of its own. */
disfom_problem disfom_one_vector(const disfom_problem *batch, size_t vector, disfom_place at);

/* The same for a task's vector. Its polyhedron is still the batch's. */
static inline disfom_problem disfom_vector_of(const disfom_task *task)
{
    const disfom_place at = {task->vector, 0, task->problem->length};
    return disfom_one_vector(task->problem, task->vector, at);
}

#define DISFOM_BLOCK_VECTORS 1024

/* Up to that many vectors in a row. */
typedef struct {
    size_t first, count;
    const disfom_place *places;
    void *x;           /* The whole batch's. */
    disfom_info *info; /* NULL, or the whole batch's. */
    bool *solved;      /* A flag for each vector, which starts as false. */
} disfom_block_of_vectors;

/* A quick way for short vectors, which needs no scratch space. It flags those that it has solved,
 * and leaves the others to the kernel's `solve`. */
typedef void disfom_short_solver(const disfom_problem *, const disfom_block_of_vectors *);

/* The same way for one vector that has no operand but its parameter, with none of a batch's
 * overhead. DISFOM_NONE stands for a simplex, whose total is the parameter. x may be v. It returns
 * false, with x untouched, if it leaves the vector to `solve` or the parameter is out of range. */
typedef bool disfom_plain_solver(disfom_penalty, size_t length, const void *v, double parameter,
                                 void *x);

/* For an operator whose answer has a fixed sum: the rates at which n coordinates x of an answer
 * change with their own v and with the parameter, while the threshold is held still. x holds no
 * NaN, and `drift` may be NULL. */
typedef void disfom_rates(size_t n, const void *x, double parameter, void *diagonal, void *drift);

typedef struct {
    size_t (*scratch_size)(const disfom_problem *problem, disfom_method method);
    disfom_status (*solve)(const disfom_task *task, disfom_info *info);
    bool iterates;  /* It calls another solver many times. */
    bool has_wider; /* A vector that is out of range for `solve` may fit in a wider type. */
    disfom_short_solver *solve_short_vectors; /* Optional. */
    disfom_plain_solver *solve_plain_vector;  /* Optional. */
    disfom_rates *rates;                      /* Optional. */
    /* Optional: the first and the last work on a thread's scratch space. */
    void (*open_scratch)(const disfom_task *task), (*close_scratch)(const disfom_task *task);
} disfom_kernel;

/* A vector's entry of an operand of doubles that has one for each vector. */
static inline double disfom_number(disfom_operand operand, size_t vector, double absent)
{
    return disfom_entry(operand, DISFOM_FLOAT64, vector, 0, absent);
}

#define DISFOM_DECLARE_KERNELS(isa)                                                                \
    extern const disfom_kernel disfom_kernel_##isa##_32, disfom_kernel_##isa##_64,                 \
        disfom_entmax_##isa##_32, disfom_entmax_##isa##_64, disfom_polyhedron_##isa

DISFOM_DECLARE_KERNELS(avx512);
DISFOM_DECLARE_KERNELS(avx2);
DISFOM_DECLARE_KERNELS(neon);
DISFOM_DECLARE_KERNELS(portable);

extern const disfom_kernel disfom_kernel_portable_128;

/* Returns NULL if no solver takes the problem. */
const disfom_kernel *disfom_choose_kernel(const disfom_problem *problem, disfom_method method);

/* Returns NULL for an operator that has none. */
disfom_rates *disfom_rates_of(disfom_penalty penalty, disfom_dtype dtype);

/* Calls the kernel's `solve`, and tries again in a wider type if that may help. */
disfom_status disfom_run_kernel(const disfom_kernel *kernel, const disfom_task *task,
                                disfom_info *info);

/* Solves a problem of one vector as a step of the task `outer`, on scratch space of its own. */
disfom_status disfom_solve_inner(const disfom_task *outer, const disfom_problem *problem, void *x,
                                 disfom_info *info);

/* For a vector on which a solver of kernel.c returned DISFOM_OUT_OF_RANGE. */
disfom_status disfom_solve_wider(const disfom_task *task, disfom_info *info);

/* The kernel of the code path in use. */
const disfom_kernel *disfom_active_kernel(disfom_dtype dtype);
const disfom_kernel *disfom_active_entmax(disfom_dtype dtype);
const disfom_kernel *disfom_active_polyhedron(void);

#endif
