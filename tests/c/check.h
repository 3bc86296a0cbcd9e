/* Solves one subproblem through the public header and checks the optimality conditions. */
#ifndef CHECK_H
#define CHECK_H

#include "disfom.h"

/* Any values at all. They are rounded to the dtype, and each pair of bounds is put in order. */
typedef struct {
    disfom_dtype dtype;
    disfom_penalty penalty;
    disfom_method method;
    size_t length, workers;
    double parameter, ball_radius;
    const double *v, *center, *lower, *upper, *ball_center; /* NULL where absent */
    bool scalar_bounds;
} example;

/* Returns NULL, or the condition that failed. */
const char *check(const example *e);

#endif
