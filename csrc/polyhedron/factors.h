/* Solves systems with the Hessian, dense or sparse. The flags and the right-hand side have an entry
 * for each row of A. A function returns false if memory runs out or the caller interrupts, and says
 * which in h->failure. A pivot that is too small is raised, so the factorisation itself never
 * fails. */
#pragma once

#include "dense.h"
#include "sparse.h"

/* Computes the Hessian on the rows that `working` flags, from its shares, damping and removed
 * directions. `room` has an entry for each column. */
INLINE bool assemble(hessian *h, const bool *working, real *room)
{
    return h->A->dense ? assemble_dense(h, working, room) : disfom_assemble_sparse(h, working);
}

/* Factorises its part on the rows that `moving` flags, which are among those. */
INLINE bool factorise(hessian *h, const bool *moving)
{
    h->least_pivot = 1;
    return h->A->dense ? factorise_dense(h, moving) : disfom_factorise_sparse(h, moving);
}

/* Solves in place on those rows, and leaves the other entries alone. */
INLINE void solve_factored(const hessian *h, const bool *moving, real *right)
{
    (h->A->dense ? solve_dense : disfom_solve_sparse)(h, moving, right);
}
