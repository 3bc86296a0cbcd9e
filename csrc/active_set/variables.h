/* A state's memory, a vector's data, and the working set with its Gram matrix. */
#ifndef DISFOM_QP_VARIABLES_H
#define DISFOM_QP_VARIABLES_H

#include "state.h"

/* Makes a state for a problem of this many paths. Close it even if this fails. */
qp_status qp_open(qp_state *s, const disfom_quadratic *problem, size_t n_paths,
                  disfom_watch *watch);
void qp_close(qp_state *s);

/* Reads a vector's data, and puts x within its bounds. If the vector `follows` the last on a path,
 * x starts at that one's answer. *keeps_face then says whether the face and the gradient still
 * hold, as they do if only the size of l1 has changed. */
qp_status qp_load(qp_state *s, size_t vector, bool follows, bool *keeps_face);

/* Makes room for one more superbasic variable. */
qp_status qp_widen_face(qp_state *s);

/* Brings the coordinates with the best scores into the working set. With `is_first`, those that
 * are between kinks come before any other. Sets *grew to whether any came. */
qp_status qp_grow_working_set(qp_state *s, bool is_first, bool *grew);

#endif
