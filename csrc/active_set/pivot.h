/* The factor's column for a variable that is about to become superbasic. */
#ifndef DISFOM_QP_PIVOT_H
#define DISFOM_QP_PIVOT_H

#include "state.h"

/* The variable stands after the last free one, and has its column of the tableau. This writes the
 * factor's column to s->entering, with the pivot last. If the pivot is 0, s->direction is the flat
 * direction in which the variable rises by 1. */
void qp_find_column(qp_state *s);

/* Fills in the basic part of s->direction from its first `count` superbasic entries. A sum within
 * this share of its terms is 0. */
void qp_complete_direction(qp_state *s, size_t count, double share);

/* The sum of scale * |move| when superbasic variable q rises by 1, and the basic ones follow. */
double qp_reach(const qp_state *s, size_t q);

#endif
