/* Picks a code path, and passes calls on to it. */
#include <string.h>

#include "active_set/loops.h"
#include "kernel.h"
#include "loops.h"

typedef struct {
    const char *name;
    bool (*supported)(void);
    const disfom_kernel *float32, *float64, *entmax32, *entmax64, *polyhedron;
    const disfom_loops *loops32, *loops64;
    const qp_loops *active_set;
    const disfom_step_loops *step32, *step64;
    disfom_block_pass *layers32, *layers64;
} code_path;

static bool always(void) { return true; }

/* clang-format off */
#define PATH(isa, supported)                                                                       \
    {#isa, supported, &disfom_kernel_##isa##_32, &disfom_kernel_##isa##_64,                        \
     &disfom_entmax_##isa##_32, &disfom_entmax_##isa##_64,                                         \
     &disfom_polyhedron_##isa, &disfom_loops_##isa##_32, &disfom_loops_##isa##_64,                 \
     &qp_loops_##isa, &disfom_step_##isa##_32, &disfom_step_##isa##_64,                          \
     disfom_layers_##isa##_32, disfom_layers_##isa##_64}
/* clang-format on */

static const code_path paths[] = {
#if defined(__x86_64__)
    PATH(avx512, disfom_has_avx512),
    PATH(avx2, disfom_has_avx2),
#elif defined(__aarch64__)
    PATH(neon, always),
#endif
    PATH(portable, always),
};

static _Atomic(const code_path *) chosen;

static const code_path *supported_path(size_t index)
{
    for (size_t i = 0; i < sizeof paths / sizeof *paths; i++)
        if (paths[i].supported() && index-- == 0)
            return &paths[i];
    return NULL;
}

static const code_path *active_path(void)
{
    const code_path *path = atomic_load(&chosen);
    if (!path) {
        path = supported_path(0);
        atomic_store(&chosen, path);
    }
    return path;
}

const disfom_kernel *disfom_active_kernel(disfom_dtype dtype)
{
    const code_path *path = active_path();
    return dtype == DISFOM_FLOAT32 ? path->float32 : path->float64;
}

const disfom_kernel *disfom_active_entmax(disfom_dtype dtype)
{
    return dtype == DISFOM_FLOAT32 ? active_path()->entmax32 : active_path()->entmax64;
}

const disfom_kernel *disfom_active_polyhedron(void) { return active_path()->polyhedron; }

const qp_loops *qp_active_loops(void) { return active_path()->active_set; }

static const disfom_loops *active_loops(disfom_dtype dtype)
{
    return dtype == DISFOM_FLOAT32 ? active_path()->loops32 : active_path()->loops64;
}

disfom_status disfom_mirror_step(size_t length, const double *x, const double *gradient,
                                 double stepsize, double p, disfom_operand lower,
                                 disfom_operand upper, double *z)
{
    const disfom_loops *loops = active_loops(DISFOM_FLOAT64);
    disfom_status status;
    IN_DEFAULT_MODE(status = loops->mirror_step(length, x, gradient, stepsize, p, lower, upper, z));
    return status;
}

double disfom_distance(disfom_dtype dtype, size_t length, const void *a, disfom_operand b)
{
    double distance;
    IN_DEFAULT_MODE(distance = active_loops(dtype)->distance(length, a, b));
    return distance;
}

disfom_block_pass *disfom_active_layers(disfom_dtype dtype)
{
    return dtype == DISFOM_FLOAT32 ? active_path()->layers32 : active_path()->layers64;
}

bool disfom_run_group_pass(disfom_group_pass pass, const disfom_groups *groups)
{
    bool finite;
    IN_DEFAULT_MODE(finite = active_loops(groups->dtype)->group_pass(pass, groups));
    return finite;
}

disfom_measured disfom_adaptive_measure(const disfom_block *block)
{
    disfom_measured sums;
    IN_DEFAULT_MODE(sums = active_loops(block->dtype)->adaptive_measure(block));
    return sums;
}

disfom_updated disfom_adaptive_update(const disfom_block *block)
{
    disfom_updated sums;
    IN_DEFAULT_MODE(sums = active_loops(block->dtype)->adaptive_update(block));
    return sums;
}

static const disfom_step_loops *active_step(disfom_dtype dtype)
{
    return dtype == DISFOM_FLOAT32 ? active_path()->step32 : active_path()->step64;
}

size_t disfom_step_plan_size(const disfom_step *step)
{
    return active_step(step->dtype)->plan_size(step);
}

disfom_status disfom_plan_step(const disfom_step *step, disfom_info *info)
{
    return active_step(step->dtype)->plan(step, info);
}

void disfom_write_step(const disfom_step *step) { active_step(step->dtype)->write(step); }

void disfom_step_short_rows(const disfom_problem *p, const disfom_block_of_vectors *block)
{
    active_step(p->dtype)->short_rows(p, block);
}

const char *disfom_isa(void) { return active_path()->name; }

const char *disfom_supported_isa(size_t index)
{
    const code_path *path = supported_path(index);
    return path ? path->name : NULL;
}

bool disfom_force_isa(const char *name)
{
    const code_path *path;
    for (size_t i = 0; (path = supported_path(i)); i++) {
        if (strcmp(path->name, name) == 0) {
            atomic_store(&chosen, path);
            return true;
        }
    }
    return false;
}
