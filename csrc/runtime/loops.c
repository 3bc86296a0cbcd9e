/* The loops that need no search. The build compiles this file once for each instruction set and
 * type, and names the result DISFOM_LOOPS. */
#include "loops.h"
#include "adaptive/passes.h"
#include "kernel.h"
#include "operators/distance.h"
#include "operators/groups.h"

#if DISFOM_BITS == 64
#include "operators/mirror.h"
#define MIRROR_STEP mirror_step
#else
#define MIRROR_STEP NULL
#endif

const disfom_loops DISFOM_LOOPS = {.adaptive_measure = adaptive_measure,
                                   .adaptive_update = adaptive_update,
                                   .group_pass = group_pass,
                                   .distance = distance,
                                   .mirror_step = MIRROR_STEP};
