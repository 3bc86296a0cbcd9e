/* Changes of the face, and steps on it. */
#ifndef DISFOM_QP_FACE_H
#define DISFOM_QP_FACE_H

#include "state.h"

typedef enum {
    QP_FREED,
    QP_NO_DESCENT, /* The slope along the variable's direction is within its rounding errors. */
    QP_DEPENDENT,  /* That direction is flat, and the variable still rests. */
    QP_SLID        /* It is flat, and x has followed it to a kink. */
} qp_outcome;

/* Frees a resting variable of the working set, to move as its violation says. `may_slide` requires
 * that x is the face's minimiser. */
qp_status qp_release(qp_state *s, size_t j, bool may_slide, qp_outcome *outcome);

/* Clears each score outside the working set that comes only from the multipliers' rounding. */
qp_status qp_confirm_outside(qp_state *s);

/* Frees each coordinate of the working set that rests between kinks, unless it is dependent. Those
 * that have left their centers go first, so that a basic start leads to a basic answer. */
qp_status qp_release_all_between(qp_state *s);

/* Makes the basis and the factor of the same face anew, which clears their updates' errors. */
qp_status qp_refactorise(qp_state *s);

/* Sets the factor's u from the gradient. */
void qp_aim(qp_state *s);

/* Takes Newton's steps, and rests each variable that meets a kink, until x is the minimiser of what
 * is left of the face. The gradient on the working set is then up to date. */
qp_status qp_minimise_on_face(qp_state *s);

/* Puts each free coordinate that is all but at a kink on it. Returns whether any has moved. */
bool qp_rest_all_near(qp_state *s);

/* At a degenerate vertex, a basic coordinate cannot rest, and takes up the rows' rounding. This
 * puts those of an answer back on their kinks, if the rows hold then, and returns whether they do.
 */
bool qp_snap_basic(qp_state *s);

/* Whether the choices of variables must follow Bland's rule, which cannot cycle but is slow. The
 * usual rule may need a step of length 0 or two for each variable to leave a degenerate vertex. */
static inline bool qp_may_be_cycling(const qp_state *s) { return s->stalls > 2 * s->working; }

#endif
