/* Solvers that restate a problem and pass it to other solvers. They have no vector code, so they
 * are compiled once. */
#pragma once

#include "runtime/kernel.h"

/* Solves a problem in floats by a solver that works only in doubles. */
extern const disfom_kernel disfom_in_doubles;

/* Takes a step on no set or a box, by step/step.h. */
extern const disfom_kernel disfom_step_in_box;
/* Takes a step on any set, by solving the problem that disfom_after_descent gives. */
extern const disfom_kernel disfom_descent;

/* The problem with no gradient whose center is p's v, at `point`, which holds the plain step. */
disfom_problem disfom_after_descent(const disfom_problem *p, const void *point);

/* The others work in doubles. */

/* Projects onto a simplex and an l1 ball with no weights. */
extern const disfom_kernel disfom_ball_as_turnover;
/* Solves any other problem on a simplex and an l1 ball, as one on a polyhedron. */
extern const disfom_kernel disfom_sum_as_row;
/* Solves any problem with a Euclidean ball, by a search for its multiplier. */
extern const disfom_kernel disfom_l2_search;
