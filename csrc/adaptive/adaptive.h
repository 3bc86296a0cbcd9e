/* The work of the Adaptive step on a block of coordinates. src/disfom/_adaptive/array_form.py says
 * what each member is, under the same name. */
#ifndef DISFOM_ADAPTIVE_H
#define DISFOM_ADAPTIVE_H

#include "disfom.h"

typedef struct {
    double clip, gradient_unit, noise_unit, x_unit, slope, floor, pooled;
    double stepsize, noise_gain, keep, level, threshold, push_share, shrink;
} disfom_coefficients;

typedef struct {
    disfom_dtype dtype;
    size_t length;
    void *x, *start, *held, *squares, *variance, *previous;
    const void *gradient, *push, *noise; /* The last two may be NULL. */
    disfom_operand lower, upper;
    disfom_coefficients coefficients;
} disfom_block;

typedef struct {
    double magnitude, length, noise, scaled_noise, scaled_pairs, fresh, variance;
    double moved, distance, scaled_distance, size, pushed_size, agreement, gain;
} disfom_measured;

typedef struct {
    double passed, moved, distance, move, variance;
} disfom_updated;

/* The first pass only reads. The second writes x and the state. */
disfom_measured disfom_adaptive_measure(const disfom_block *block);
disfom_updated disfom_adaptive_update(const disfom_block *block);

#endif
