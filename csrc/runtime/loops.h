/* What loops.c, step/step.c and layers/passes.c offer, once for each instruction set and type. */
#pragma once

#include "adaptive/adaptive.h"
#include "kernel.h"
#include "layers/layers.h"
#include "step/step.h"

/* These are as solver.h and adaptive.h have them. mirror_step is for doubles alone. */
typedef struct {
    disfom_measured (*adaptive_measure)(const disfom_block *);
    disfom_updated (*adaptive_update)(const disfom_block *);
    bool (*group_pass)(disfom_group_pass, const disfom_groups *);
    double (*distance)(size_t, const void *, disfom_operand);
    disfom_status (*mirror_step)(size_t, const double *, const double *, double, double,
                                 disfom_operand, disfom_operand, double *);
} disfom_loops;

/* These are as step.h has them. */
typedef struct {
    size_t (*plan_size)(const disfom_step *);
    disfom_status (*plan)(const disfom_step *, disfom_info *);
    void (*write)(const disfom_step *);
    disfom_short_solver *short_rows;
} disfom_step_loops;

#define DISFOM_DECLARE_LOOPS(isa)                                                                  \
    extern const disfom_loops disfom_loops_##isa##_32, disfom_loops_##isa##_64;                    \
    extern disfom_block_pass disfom_layers_##isa##_32, disfom_layers_##isa##_64;                   \
    extern const disfom_step_loops disfom_step_##isa##_32, disfom_step_##isa##_64

DISFOM_DECLARE_LOOPS(avx512);
DISFOM_DECLARE_LOOPS(avx2);
DISFOM_DECLARE_LOOPS(neon);
DISFOM_DECLARE_LOOPS(portable);

disfom_block_pass *disfom_active_layers(disfom_dtype dtype);
