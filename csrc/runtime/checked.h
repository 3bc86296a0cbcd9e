/* The entries for callers whose arguments nothing has checked. The installed library and
 * disfom.cython_prox both give them the names of disfom.h. */
#pragma once

#include "disfom.h"

disfom_status disfom_solve_checked(const disfom_prox_problem *problem, disfom_prox_answer *answer);

/* One vector with no operand but its parameter. DISFOM_NONE stands for a simplex, whose total is
 * the parameter. */
disfom_status disfom_solve_plain(disfom_dtype dtype, disfom_penalty penalty, size_t length,
                                 const void *v, double parameter, void *x);

disfom_status disfom_step_in_place(disfom_dtype dtype, size_t length, void *x, const void *gradient,
                                   double stepsize, disfom_penalty penalty, double parameter);

const char *disfom_describe(int status);
