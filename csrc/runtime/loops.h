/* What loops.c offers, once for each instruction set and type. */
#pragma once

#include "adaptive/adaptive.h"
#include "solver.h"

/* These are as solver.h and adaptive.h have them. mirror_step is for doubles alone. */
typedef struct {
    disfom_measured (*adaptive_measure)(const disfom_block *);
    disfom_updated (*adaptive_update)(const disfom_block *);
    bool (*group_pass)(disfom_group_pass, const disfom_groups *);
    void (*face_gradient)(const disfom_face *, void *);
    disfom_status (*mirror_step)(size_t, const double *, const double *, double, double,
                                 disfom_operand, disfom_operand, double *);
} disfom_loops;

#define DISFOM_DECLARE_LOOPS(isa)                                                                  \
    extern const disfom_loops disfom_loops_##isa##_32, disfom_loops_##isa##_64

DISFOM_DECLARE_LOOPS(avx512);
DISFOM_DECLARE_LOOPS(avx2);
DISFOM_DECLARE_LOOPS(neon);
DISFOM_DECLARE_LOOPS(portable);
