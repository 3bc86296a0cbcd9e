# The entry to csrc/active_set/, whose header documents these. `_prox.pyx` includes this file.

cdef extern from "active_set/quadratic.h" nogil:
    const int QP_MOST_FREE
    ctypedef enum qp_status:
        QP_OK, QP_INFEASIBLE, QP_UNBOUNDED, QP_UNSOLVED, QP_TOO_LARGE, QP_OUT_OF_RANGE
    ctypedef struct qp_matrix:
        size_t height, width
        const void *values
        const void *starts
        const void *indices
        c_bool is_hessian
    ctypedef struct disfom_quadratic:
        size_t n_vectors, length, n_rows
        qp_matrix matrix
        const void *b
        const size_t *which_matrix
        const size_t *which_b
        disfom_operand l1, l2, center, start, lower, upper, ball_center, ball_weights
        disfom_operand ball_radius, total, rows, row_lower, row_upper
        double slack, allowance
    ctypedef struct qp_answers:
        void *x
        void *multipliers
        void *iterations

    qp_status disfom_solve_quadratic(
        const disfom_quadratic *, const disfom_settings *, const qp_answers *, size_t *)


cdef void *entries_of(array, int type_number) except NULL:
    return data_of(array, type_number, array.size)


cdef disfom_operand doubles(problem, str name, size_t length) except *:
    return bind(problem.fields.get(name), cnp.NPY_FLOAT64, len(problem.v), length)


def solve_quadratic(matrix, allowance, b, which, problem, x, size_t workers, bint may_end):
    cdef disfom_quadratic c
    memset(&c, 0, sizeof(c))
    cdef size_t n = problem.v.shape[1], failed = 0
    cdef size_t m = 0 if problem.A is None else problem.row_lower.shape[1]
    c.n_vectors, c.matrix.width = x.shape
    c.matrix.height = b.shape[b.ndim - 1]
    c.matrix.is_hessian, c.allowance = allowance is not None, allowance or 0
    c.length, c.n_rows, c.slack, c.b = n, m, problem.slack, entries_of(b, cnp.NPY_FLOAT64)
    if not isinstance(matrix, np.ndarray):
        starts, indices = matrix.indptr.astype(np.intp), matrix.indices.astype(np.intp)
        c.matrix.starts = entries_of(starts, cnp.NPY_INTP)
        c.matrix.indices = entries_of(indices, cnp.NPY_INTP)
        matrix = np.ascontiguousarray(matrix.data)
    c.matrix.values = entries_of(matrix, cnp.NPY_FLOAT64)
    c.which_matrix = <size_t *>data_of(which, cnp.NPY_INTP, 2 * c.n_vectors)
    c.which_b = c.which_matrix + c.n_vectors
    c.l1, c.l2 = doubles(problem, "l1", n), doubles(problem, "l2", n)
    c.center, c.start = doubles(problem, "center", n), doubles(problem, "start", n)
    c.lower, c.upper = doubles(problem, "lower", n), doubles(problem, "upper", n)
    c.ball_center, c.total = doubles(problem, "ball_center", n), doubles(problem, "total", 1)
    c.ball_weights = doubles(problem, "ball_weights", n)
    c.ball_radius, c.rows = doubles(problem, "ball_radius", 1), doubles(problem, "A", m * n)
    c.row_lower, c.row_upper = doubles(problem, "row_lower", m), doubles(problem, "row_upper", m)

    y = np.empty((c.n_vectors, m + (c.ball_radius.data != NULL) + (c.total.data != NULL)))
    steps, caught = np.empty(c.n_vectors, np.int64), []
    cdef qp_answers answers = qp_answers(
        entries_of(x, cnp.NPY_FLOAT64), entries_of(y, cnp.NPY_FLOAT64), entries_of(steps, cnp.NPY_INT64)
    )
    cdef disfom_settings settings = listening_for_signals(caught)
    settings.workers = workers
    with nogil:
        status = disfom_solve_quadratic(&c, &settings, &answers, &failed)
    if caught:
        raise caught.pop()
    if status == QP_TOO_LARGE and may_end:
        x[failed:], status = np.nan, QP_OK
    if status == QP_OK:
        return y, steps
    where = problem.place(failed)
    if status == QP_INFEASIBLE:
        raise InfeasibleError(f"the feasible set is empty{where}: the constraint has no point")
    if status == QP_UNBOUNDED:
        raise ValueError(
            f"the quadratic is unbounded below{where}: it falls for ever along a direction of the "
            "set in which H is singular, to within rounding"
        )
    if status == QP_UNSOLVED:
        raise SolverError(
            f"the optimality conditions could not be made to hold{where}, because the columns or "
            "the constraint's rows are too nearly dependent"
        )
    if status == QP_TOO_LARGE:
        raise ValueError(
            f"the active set takes at most {QP_MOST_FREE} free coordinates, but needs more{where}; "
            "use disfom.minimize"
        )
    if status == QP_OUT_OF_RANGE:
        raise OverflowError(f"the data's squares are beyond the range of float64{where}; rescale them")
    raise_for(DISFOM_NO_MEMORY)


def sweep_columns(
    A, residual, x, l1, l2, lower, upper, Py_ssize_t most_sweeps, double share, double floor
):
    cdef Py_ssize_t n = A.shape[1], sweep, j, at
    arrays = A.indptr.astype(np.intp), A.indices.astype(np.intp)
    cdef const Py_ssize_t *starts = <Py_ssize_t *>data_of(arrays[0], cnp.NPY_INTP, n + 1)
    cdef const Py_ssize_t *rows = <Py_ssize_t *>data_of(arrays[1], cnp.NPY_INTP, starts[n])
    cdef const double *a = <double *>data_of(A.data, cnp.NPY_FLOAT64, starts[n])
    cdef const double *penalty = <double *>data_of(l1, cnp.NPY_FLOAT64, n)
    cdef const double *ridge = <double *>data_of(l2, cnp.NPY_FLOAT64, n)
    cdef const double *low = <double *>data_of(lower, cnp.NPY_FLOAT64, n)
    cdef const double *high = <double *>data_of(upper, cnp.NPY_FLOAT64, n)
    cdef double *r = <double *>data_of(residual, cnp.NPY_FLOAT64, A.shape[0])
    cdef double *z = <double *>data_of(x, cnp.NPY_FLOAT64, n)
    cdef double pull, square, new, gain, total = 0
    for sweep in range(1, most_sweeps + 1):
        PyErr_CheckSignals()
        with nogil:
            gain = 0
            for j in range(n):
                pull = square = 0
                for at in range(starts[j], starts[j + 1]):
                    pull += a[at] * r[rows[at]]
                    square += a[at] * a[at]
                pull += square * z[j]
                square += ridge[j]
                pull -= max(-penalty[j], min(pull, penalty[j]))
                new = max(low[j], min(pull / square if pull != 0 else 0, high[j]))
                if new != z[j]:
                    for at in range(starts[j], starts[j + 1]):
                        r[rows[at]] -= (new - z[j]) * a[at]
                    gain += square * (new - z[j]) * (new - z[j])
                    z[j] = new
        total += gain
        # A slow drift gains as much in each sweep, and so never passes this test.
        if sweep * gain <= share * total + floor:
            return True
    return False
