/* Projects points onto a face of the polyhedron, which is the linear map behind each derivative.
 *
 * The free coordinates move by -rates A'y until the binding rows meet their targets, so y solves a
 * system with the Hessian A diag(rates) A'. Iterative refinement takes the ridge's bias out. If
 * rows depend on one another, the Hessian has a null space. We then remove that part from the
 * targets and from y, which gives the least-squares fit and the multipliers of least norm.
 */
#pragma once

#include "hessian.h"

typedef struct {
    hessian *hessian;
    bool *moving; /* These are the rows that bind and have a free coordinate. */
    real *rates, *free, *image, *column;             /* These have an entry for each column. */
    real *offsets, *y, *step, *null, *range, *terms; /* These have an entry for each row. */
} face_solver;

#define solve_face PER_PATH(solve_face)

/* Projects each point of one vector, whose arrays `f` points to. Returns false if the factorisation
 * has to stop, with the reason in the Hessian's `failure`. */
bool solve_face(face_solver *s, const disfom_face_points *f);
