/* The Hessian of sparse rows, and its factors. factors.h gives the sizes and the failures. */
#pragma once

#include "hessian.h"

/* Writes the lower triangle on the `working` rows to h->entries, in the order of elimination. */
bool disfom_assemble_sparse(hessian *h, const bool *working);

/* Finds the up-looking L D L' on the `moving` rows, without pivoting, and writes it to h->factors.
 */
bool disfom_factorise_sparse(hessian *h, const bool *moving);

/* Solves in place, by forward and back substitution. */
void disfom_solve_sparse(const hessian *h, const bool *moving, real *right);
