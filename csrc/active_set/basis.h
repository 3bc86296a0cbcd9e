/* The rows: their basis, their values and their multipliers. */
#ifndef DISFOM_QP_BASIS_H
#define DISFOM_QP_BASIS_H

#include "state.h"

/* Makes the slacks basic, and rests every coordinate. */
void qp_reset_basis(qp_state *s);

/* Does that, and gives the slacks their values at x. */
void qp_reset_face(qp_state *s);

/* Multiplies a column of m entries by the inverse of the basis, into `out`. */
void qp_solve_basis(qp_state *s, const double *column, double *out);

/* Zeroes the basic variables' moves that are lost beside the largest move of the first `count` free
 * variables. Those may be errors of the inverse, on which a pivot would make the basis singular. */
void qp_flush_moves(const qp_state *s, double *moves, size_t count);

/* Exchanges basic variable i and superbasic variable q. */
void qp_exchange(qp_state *s, size_t i, size_t q);

/* Sets the multipliers with which the Lagrangian is stationary in the basic variables. */
void qp_update_multipliers(qp_state *s);

/* The Lagrangian's derivative in a variable on its piece. *terms gets its terms' magnitudes. */
double qp_reduced_slope(const qp_state *s, size_t j, double *terms);

/* A bound on that derivative's rounding errors, for free variable k or the one that stands after
 * the last. Through the multipliers, it inherits those of the basic variables. */
double qp_reduced_noise(const qp_state *s, size_t k);

/* Gives each basic slack the piece that it is on, and returns whether one is out of its bounds. */
bool qp_place_slacks(qp_state *s);

/* Moves the basic variables so that the rows hold, where the steps' rounding has spoilt that. */
void qp_restore_rows(qp_state *s);

/* Whether each row is within its bounds, and equal to its slack unless that is basic, but for what
 * a row may be missed by. */
bool qp_rows_hold(qp_state *s);

/* Whether the rows, weighted by the multipliers, miss their bounds by more than rounding. If no
 * variable can lower that sum, this proves that the set is empty (Farkas's lemma). */
bool qp_rows_conflict(const qp_state *s);

#endif
