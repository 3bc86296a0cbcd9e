/* The loops that need no search. The build compiles this file once for each instruction set and
 * type, and names the result DISFOM_LOOPS. */
#include "kernel.h"
#include "operators/face_gradient.h"
#include "adaptive/passes.h"

#if DISFOM_BITS == 64
#include "operators/mirror.h"
#else
#define mirror_step NULL
#endif

const disfom_loops DISFOM_LOOPS = {untuned_pass, face_gradient, mirror_step};
