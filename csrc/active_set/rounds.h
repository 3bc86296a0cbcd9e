/* The active set's loop on one vector. */
#ifndef DISFOM_QP_ROUNDS_H
#define DISFOM_QP_ROUNDS_H

#include "state.h"

/* Solves the vector that qp_load has read, and leaves its x and y in the state. It returns QP_OK
 * only if it has found the optimality conditions to hold. */
qp_status qp_solve_vector(qp_state *s, bool keeps_face);

#endif
