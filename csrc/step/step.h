/* The paper's step on no set or a box, for a vector that lies in any number of arrays and
 * processes:
 *
 *     z = argmin 1/2 |z - (x - stepsize (gradient + decay x))|^2 + penalty(z - x).
 *
 * A step is first planned, which checks all the data and changes no input, and then written. Call
 * both in the default floating-point mode.
 */
#pragma once

#include "runtime/kernel.h"

/* Consecutive coordinates of the vector. All arrays have the step's dtype. */
typedef struct {
    size_t length;
    const void *x;
    void *z; /* It is x itself, or overlaps no input. */
    disfom_operand gradient, lower, upper;
    bool is_replica; /* Another process holds the same values, and counts them in the norm. */
} disfom_step_part;

/* The processes that share a vector. Each makes the same calls and gets the same status, unless one
 * runs out of memory. */
typedef struct {
    size_t count;
    /* Sends `size` bytes, and returns those of all processes in the order of their ranks, or NULL
     * to stop. The result is aligned for a double, and lasts until the next call. */
    const void *(*all_gather)(void *context, const void *own, size_t size);
    void *context;
    size_t most_ramps; /* The processes narrow their search until it has at most this many. */
} disfom_processes;

typedef struct {
    disfom_dtype dtype;
    disfom_penalty penalty; /* It is DISFOM_L1_SQUARED or DISFOM_L1_BALL. */
    double parameter, stepsize, decay;
    bool has_box; /* Without it the parts' bounds are not read. */
    double slack; /* This is as in disfom_problem. */
    size_t n_parts;
    const disfom_step_part *parts;
    size_t workers;
    const disfom_processes *processes; /* It is NULL if this process has the whole vector. */
    void *plan;                        /* It has room for disfom_step_plan_size bytes. */
} disfom_step;

/* The coordinates in a tile. The plan keeps the largest move of each. */
#define DISFOM_TILE ((size_t)512)

/* Of the parts, this reads only the lengths. */
size_t disfom_step_plan_size(const disfom_step *step);

/* Finds the threshold, and copies x to any z that is another array. It does not read x if z is x,
 * and there is no box and no decay. It returns DISFOM_NONFINITE_GRADIENT or DISFOM_NONFINITE_V for
 * bad data, DISFOM_INFEASIBLE if the box is empty or beyond the radius, DISFOM_OUT_OF_RANGE if the
 * plain gradient step or a sum of moves overflows, DISFOM_NO_MEMORY, or DISFOM_INTERRUPTED if
 * all_gather asked to stop. */
disfom_status disfom_plan_step(const disfom_step *step, disfom_info *info);

/* Writes the tiles of z in which something moves. It cannot fail. */
void disfom_write_step(const disfom_step *step);

/* Takes the step for the short vectors of a problem that has a gradient. */
disfom_short_solver disfom_step_short_rows;
