# The binding of the polyhedral solver. _prox.pyx includes this file.

cdef extern from "polyhedron/polyhedron.h" nogil:
    ctypedef struct disfom_sparse:
        const double *values
        const size_t *indices
        const size_t *starts

    ctypedef struct disfom_order:
        size_t count
        size_t *nodes

    ctypedef struct disfom_face_points:
        size_t count
        const double *rates
        const double *points
        const double *targets
        const c_bool *binds
        double *projections
        double *multipliers

    ctypedef enum disfom_phase:
        DISFOM_EXACT, DISFOM_WIDENED, DISFOM_POLISHING
    ctypedef enum disfom_stop:
        DISFOM_SOLVED, DISFOM_GAP, DISFOM_STEP_LIMIT, DISFOM_ILL_CONDITIONED, DISFOM_TIED
        DISFOM_OVERFLOW

    ctypedef struct disfom_outcome:
        double gap
        disfom_phase phase
        disfom_stop stop

    ctypedef struct disfom_polyhedron:
        size_t count
        disfom_order order
        const disfom_face_points *face
        disfom_operand dense, lower, upper
        disfom_sparse by_row, by_column
        c_bool ends_with_sum
        double *y
        disfom_outcome *outcomes

    disfom_status disfom_choose_order(
        const disfom_polyhedron *, size_t, double, const disfom_settings *, disfom_order *
    )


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
    DISFOM_POLISHING: "the projection that removes the rounding of a large input",
}
REASONS = {
    DISFOM_STEP_LIMIT: "it reached its limit of steps",
    DISFOM_ILL_CONDITIONED: "the rows are too ill-conditioned or too badly scaled",
    DISFOM_TIED: "the metric is too small to decide between coordinates whose penalties tie",
    DISFOM_OVERFLOW: "a number overflowed",
}


cdef disfom_sparse bind_sparse(compressed, size_t lines) except *:
    values, indices, starts = compressed.values, compressed.indices, compressed.starts
    return disfom_sparse(
        <double *>data_of(values, cnp.NPY_FLOAT64, starts[lines]),
        <size_t *>data_of(indices, cnp.NPY_INTP, starts[lines]),
        <size_t *>data_of(starts, cnp.NPY_INTP, lines + 1),
    )


cdef disfom_polyhedron bind_matrix(matrix, size_t n_vectors, size_t length) except *:
    cdef disfom_polyhedron p
    memset(&p, 0, sizeof(p))
    p.count = matrix.A.shape[matrix.A.ndim - 2]
    if matrix.by_row is None:
        own = matrix.A.ndim == 3
        size = (n_vectors if own else 1) * p.count * length
        p.dense.data = data_of(matrix.A, cnp.NPY_FLOAT64, size)
        p.dense.stride = p.count * length if own else 0
        return p
    p.by_row = bind_sparse(matrix.by_row, p.count)
    p.by_column = bind_sparse(matrix.by_column, length)
    p.order.count = len(matrix.order)
    p.order.nodes = <size_t *>data_of(matrix.order, cnp.NPY_INTP, p.order.count)
    return p


cdef class Rows:
    cdef readonly object matrix, lower, upper, y, outcomes
    cdef readonly bint ends_with_sum

    def __cinit__(self, matrix, cnp.ndarray lower, upper, bint ends_with_sum, size_t n_vectors):
        self.matrix, self.ends_with_sum = matrix, ends_with_sum
        self.lower, self.upper = cnp.PyArray_GETCONTIGUOUS(lower), cnp.PyArray_GETCONTIGUOUS(upper)
        cdef cnp.npy_intp[2] shape = [n_vectors, cnp.PyArray_DIM(lower, lower.ndim - 1)]
        self.y = cnp.PyArray_ZEROS(2, shape, cnp.NPY_FLOAT64, 0)
        self.outcomes = np.zeros(n_vectors, OUTCOME)


cdef bind_polyhedron(disfom_problem *c, disfom_polyhedron *p, Rows rows):
    """Fills `p` with the rows, and gives it to the problem, whose sizes are already set."""
    p[0], c.polyhedron = bind_matrix(rows.matrix, c.n_vectors, c.length), p
    p.ends_with_sum = rows.ends_with_sum
    p.lower = bind(rows.lower, cnp.NPY_FLOAT64, c.n_vectors, p.count)
    p.upper = bind(rows.upper, cnp.NPY_FLOAT64, c.n_vectors, p.count)
    p.y = <double *>data_of(rows.y, cnp.NPY_FLOAT64, c.n_vectors * p.count)
    p.outcomes = <disfom_outcome *>data_of(rows.outcomes, cnp.NPY_VOID, c.n_vectors)
    if p.count == 1 and not p.ends_with_sum:
        c.normal = disfom_operand(p.dense.data, p.dense.stride, True)
        c.row_lower, c.row_upper = p.lower, p.upper


def choose_order(matrix, double most_entries):
    cdef size_t length = matrix.A.shape[1]
    cdef disfom_polyhedron rows = bind_matrix(matrix, 1, length)
    nodes, caught = np.empty(rows.count + length, np.intp), []
    cdef disfom_order order = disfom_order(0, <size_t *>data_of(nodes, cnp.NPY_INTP, nodes.size))
    cdef disfom_settings settings = listening_for_signals(caught)
    cdef disfom_status status
    with nogil:
        status = disfom_choose_order(&rows, length, most_entries, &settings, &order)
    if caught:
        raise caught.pop()
    if status == DISFOM_OUT_OF_RANGE:
        return None
    if status != DISFOM_OK:
        raise_for(status)
    return nodes[: order.count].copy()


def onto_face(matrix, rates, binds, points, targets):
    cdef disfom_problem c
    cdef disfom_face_points face
    memset(&c, 0, sizeof(c))
    c.dtype = DISFOM_FLOAT64
    c.n_vectors, face.count, c.length = points.shape
    cdef disfom_polyhedron rows = bind_matrix(matrix, c.n_vectors, c.length)
    cdef size_t n_columns = c.n_vectors * c.length, n_rows = c.n_vectors * rows.count
    projections, multipliers, caught = np.empty(points.shape), np.empty(targets.shape), []
    face.rates = <double *>data_of(rates, cnp.NPY_FLOAT64, n_columns)
    face.binds = <c_bool *>data_of(binds, cnp.NPY_BOOL, n_rows)
    face.points = <double *>data_of(points, cnp.NPY_FLOAT64, face.count * n_columns)
    face.targets = <double *>data_of(targets, cnp.NPY_FLOAT64, face.count * n_rows)
    face.projections = <double *>data_of(projections, cnp.NPY_FLOAT64, face.count * n_columns)
    face.multipliers = <double *>data_of(multipliers, cnp.NPY_FLOAT64, face.count * n_rows)
    rows.face, c.polyhedron = &face, &rows
    cdef disfom_settings settings = listening_for_signals(caught)
    cdef size_t failed
    cdef disfom_status status
    with nogil:
        status = disfom_solve(&c, &settings, face.projections, NULL, &failed)
    if caught:
        raise caught.pop()
    if status != DISFOM_OK:
        raise_for(status)
    return projections, multipliers
