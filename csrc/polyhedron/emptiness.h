/* Proves that the set is empty, by Farkas's lemma. A solver that fails proves nothing.
 *
 * With weights w on the rows, each point that meets them has w'A x >= w'b, for b the bounds on the
 * sides that w picks. If the largest w'A x over the box and the balls is less, there is no such
 * point. On an empty set, Newton's steps and its multipliers both tend to such weights.
 */
#pragma once

#include "dual.h"

typedef struct {
    real gap;      /* w'b less that largest value; 0 if nothing is proven */
    real share;    /* the gap over the rows' sizes, which their slack is a share of */
    real *weights; /* w, with an entry for each row */
} certificate;

#define proves_gap PER_PATH(proves_gap)

/* True if the weights y, one for each row, prove the set empty. `proof` then holds the certificate.
 * tau and mu are multipliers for the two norms' radii, and rise as far as a finite bound needs.
 * The rows' sizes are taken at `near`. Once they miss narrowly, only a gap beyond their slack
 * counts. */
bool proves_gap(const subproblem *p, const real *y, real tau, real mu, const real *near,
                certificate *proof);
