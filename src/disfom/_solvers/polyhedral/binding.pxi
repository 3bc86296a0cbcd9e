# The binding of the polyhedral solver. _prox.pyx includes this file.

cdef extern from "polyhedron/polyhedron.h" nogil:
    ctypedef struct disfom_sparse:
        const double *values
        const size_t *indices
        const size_t *starts

    ctypedef enum disfom_phase:
        DISFOM_EXACT, DISFOM_WIDENED, DISFOM_POLISHING
    ctypedef enum disfom_stop:
        DISFOM_SOLVED, DISFOM_GAP, DISFOM_STEP_LIMIT, DISFOM_ILL_CONDITIONED, DISFOM_OVERFLOW

    ctypedef struct disfom_outcome:
        double gap
        disfom_phase phase
        disfom_stop stop

    ctypedef struct disfom_polyhedron:
        size_t count, long_column
        disfom_operand dense, lower, upper
        disfom_sparse by_row, by_column
        c_bool ends_with_sum
        double *y
        const double *earlier
        disfom_outcome *outcomes


# The compiler gives each size and offset.
cdef disfom_outcome one_outcome
OUTCOME = np.dtype({
    "gap": (f"f{sizeof(one_outcome.gap)}", <char *>&one_outcome.gap - <char *>&one_outcome),
    "phase": (f"i{sizeof(one_outcome.phase)}", <char *>&one_outcome.phase - <char *>&one_outcome),
    "stop": (f"i{sizeof(one_outcome.stop)}", <char *>&one_outcome.stop - <char *>&one_outcome),
})
assert OUTCOME.itemsize == sizeof(disfom_outcome)
SOLVED, GAP = DISFOM_SOLVED, DISFOM_GAP
PHASES = {
    DISFOM_EXACT: "Newton's method on the rows as given",
    DISFOM_WIDENED: "Newton's method on rows widened within their slack",
    DISFOM_POLISHING: "the projection that removes the rounding of a large v",
}
REASONS = {
    DISFOM_STEP_LIMIT: "it reached its limit of steps",
    DISFOM_ILL_CONDITIONED: "the rows are too ill-conditioned or too badly scaled",
    DISFOM_OVERFLOW: "a number overflowed",
}


cdef disfom_sparse bind_sparse(compressed, size_t lines) except *:
    values, indices, starts = compressed.values, compressed.indices, compressed.starts
    return disfom_sparse(
        <double *>data_of(values, cnp.NPY_FLOAT64, starts[lines]),
        <size_t *>data_of(indices, cnp.NPY_INTP, starts[lines]),
        <size_t *>data_of(starts, cnp.NPY_INTP, lines + 1),
    )


cdef disfom_polyhedron bind_polyhedron(given, size_t n_vectors, size_t length) except *:
    cdef disfom_polyhedron p
    memset(&p, 0, sizeof(p))
    matrix = given.matrix
    p.count, p.ends_with_sum = given.y.shape[1], given.ends_with_sum
    if given.earlier is not None:
        p.earlier = <double *>data_of(given.earlier, cnp.NPY_FLOAT64, length)
    if matrix.by_row is not None:
        p.by_row = bind_sparse(matrix.by_row, p.count)
        p.by_column, p.long_column = bind_sparse(matrix.by_column, length), matrix.long_column
    else:
        own = matrix.A.ndim == 3
        size = (n_vectors if own else 1) * p.count * length
        p.dense.data = data_of(matrix.A, cnp.NPY_FLOAT64, size)
        p.dense.stride = p.count * length if own else 0
    p.lower = bind(given.lower, cnp.NPY_FLOAT64, n_vectors, p.count)
    p.upper = bind(given.upper, cnp.NPY_FLOAT64, n_vectors, p.count)
    p.y = <double *>data_of(given.y, cnp.NPY_FLOAT64, n_vectors * p.count)
    p.outcomes = <disfom_outcome *>data_of(given.outcomes, cnp.NPY_VOID, n_vectors)
    return p
