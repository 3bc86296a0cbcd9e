/* The Hessian of dense rows, and its factors. factors.h gives the sizes and the failures. */
#pragma once

#include "hessian.h"

#define assemble_dense PER_PATH(assemble_dense)
#define factorise_dense PER_PATH(factorise_dense)
#define solve_dense PER_PATH(solve_dense)

/* Writes the lower triangle on the `working` rows to h->entries, as an h->order by h->order array.
 * It multiplies only the columns with a share, a panel at a time. `roots` is room for each column.
 */
bool assemble_dense(hessian *h, const bool *working, real *roots);

/* Finds L D L' row by row, without pivoting. It writes L to h->factors, with the `moving` rows
 * packed together, and then the pivots' inverses. */
bool factorise_dense(hessian *h, const bool *moving);

/* Solves in place, by forward and back substitution. */
void solve_dense(const hessian *h, const bool *moving, real *right);
