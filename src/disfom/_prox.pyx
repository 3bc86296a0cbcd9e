# cython: language_level=3, boundscheck=False, wraparound=False, auto_pickle=False
"""Arrays in, GIL off, status codes to exceptions. `kernels.pyi` gives each function's contract."""

cimport numpy as cnp
from cpython.exc cimport PyErr_CheckSignals
from cpython.ref cimport PyObject
from libc.math cimport INFINITY
from libc.string cimport memset

from disfom._problem.layout cimport Layout, is_plain
from disfom._c_library cimport *

import os

import numpy as np

from disfom._checks.errors import InfeasibleError

cnp.import_array()

NONE, L1, L1_SQUARED = DISFOM_NONE, DISFOM_L1, DISFOM_L1_SQUARED
L1_BALL, LINF = DISFOM_L1_BALL, DISFOM_LINF
ROW_SLACK = DISFOM_ROW_SLACK

cdef dict METHODS = {
    "auto": DISFOM_AUTO, "sort": DISFOM_SORT, "bisect": DISFOM_BISECT, "admm": DISFOM_ADMM
}


def isa():
    return disfom_isa().decode()


cdef force_isa(str name):
    if name and not disfom_force_isa(os.fsencode(name)):
        supported = []
        while disfom_supported_isa(len(supported)):
            supported.append(disfom_supported_isa(len(supported)).decode())
        raise RuntimeError(
            f"DISFOM_ISA={name!r} is not a code path that this CPU can run; "
            f"choose from {', '.join(supported)}, or unset it"
        )


force_isa(os.environ.get("DISFOM_ISA", ""))


cdef c_bool signal_raised(void *caught) noexcept nogil:
    """Runs Python's signal handlers, and keeps what they raise in the list `caught`."""
    with gil:
        try:
            PyErr_CheckSignals()
        except BaseException as error:
            (<list>caught).append(error)
            return True
    return False


cdef class in_default_mode:
    cdef object function

    def __cinit__(self, function):
        self.function = function

    def __call__(self, *arguments):
        cdef disfom_mode mode
        disfom_enter_default_mode(&mode)
        try:
            return self.function(*arguments)
        finally:
            disfom_restore_mode(&mode)


cdef raise_for(disfom_status status, str where="", str reason=""):
    if status == DISFOM_NONFINITE_V:
        raise ValueError(f"v must be finite, but holds NaN or infinity{where}")
    if status == DISFOM_NONFINITE_CENTER:
        raise ValueError(f"center must be finite in v's dtype, but holds NaN or infinity{where}")
    if status == DISFOM_BAD_WEIGHTS:
        raise ValueError(f"weights must be finite in v's dtype and at least 0, but are not{where}")
    if status == DISFOM_INFEASIBLE:
        raise InfeasibleError(f"the feasible set is empty{where}: {reason}")
    if status == DISFOM_OUT_OF_RANGE:
        why = "" if HAS_WIDE_LONG_DOUBLE else ", or the data span more than this platform's range"
        raise OverflowError(f"the answer is too large for v's dtype{where}{why}")
    if status == DISFOM_NO_MEMORY:
        raise MemoryError("could not allocate the solver's working space")
    raise SystemError(f"the solver returned the unexpected status {status}")


cdef str why_empty(const disfom_problem *problem):
    reason = "the constraint has no point"
    if problem.total.data != NULL:
        reason = "the constraint's lower and upper bounds cannot make up its total"
        if problem.penalty == DISFOM_NONE:
            reason += ", with each coordinate that is -inf in v at its lower bound"
    if problem.penalty == DISFOM_L1_BALL:
        reason += ", or no point of it is within radius of center"
    return reason


cdef void *data_of(cnp.ndarray array, int type_number, size_t size) except NULL:
    if not is_plain(array) or cnp.PyArray_TYPE(array) != type_number:
        raise SystemError("an array is not contiguous, or not of the problem's type")
    if <size_t>cnp.PyArray_SIZE(array) != size:
        raise SystemError("an array does not have the problem's size")
    return cnp.PyArray_DATA(array)


cdef disfom_operand bind(cnp.ndarray array, int type_number, size_t rows, size_t length) except *:
    """A scalar, vector or matrix that broadcasts against the rows."""
    if array is None:
        return disfom_operand(NULL, 0, False)
    cdef int ndim = cnp.PyArray_NDIM(array)
    cdef size_t height = rows if ndim == 2 and cnp.PyArray_DIM(array, 0) != 1 else 1
    cdef size_t width = length if ndim and cnp.PyArray_DIM(array, ndim - 1) != 1 else 1
    return disfom_operand(
        data_of(array, type_number, height * width), width if height > 1 else 0, width == length
    )


cdef disfom_operand bind_number(values, double *room, size_t rows) except *:
    """Values as `Layout.parameter` leaves them."""
    if isinstance(values, float):
        room[0] = values
        return disfom_operand(room, 0, False)
    return bind(values, cnp.NPY_FLOAT64, rows, 1)


cdef inline disfom_dtype dtype_of(cnp.ndarray array) noexcept:
    return DISFOM_FLOAT32 if cnp.PyArray_TYPE(array) == cnp.NPY_FLOAT32 else DISFOM_FLOAT64


cdef inline int number_of(disfom_dtype dtype) noexcept:
    return cnp.NPY_FLOAT32 if dtype == DISFOM_FLOAT32 else cnp.NPY_FLOAT64


cdef read_options(disfom_settings *settings, dict options):
    settings.method = METHODS[options["method"]]
    settings.tol = options.get("tol", 0)
    settings.max_iter = options.get("max_iter", 0)
    settings.residual_tol = options.get("residual_tol", INFINITY)
    settings.beta = options.get("beta", 0)
    settings.time_limit = options.get("time_limit", INFINITY)
    settings.target_objective = options.get("target_objective", -INFINITY)
    settings.feasibility_tol = options.get("feasibility_tol", 0)


cdef disfom_sparse bind_sparse(tuple arrays, size_t lines) except *:
    values, indices, starts = arrays
    return disfom_sparse(
        <double *>data_of(values, cnp.NPY_FLOAT64, starts[lines]),
        <size_t *>data_of(indices, cnp.NPY_INTP, starts[lines]),
        <size_t *>data_of(starts, cnp.NPY_INTP, lines + 1),
    )


cdef disfom_polyhedron bind_polyhedron(tuple given, size_t rows, size_t length) except *:
    cdef disfom_polyhedron p
    memset(&p, 0, sizeof(p))
    matrix, lower, upper, p.ends_with_sum, y, outcomes, earlier = given
    if earlier is not None:
        p.earlier = <double *>data_of(earlier, cnp.NPY_FLOAT64, length)
    p.count = y.shape[1]
    if isinstance(matrix, tuple):
        p.by_row, p.by_column = bind_sparse(matrix[0], p.count), bind_sparse(matrix[1], length)
        p.long_column = matrix[2]
    else:
        own = matrix.ndim == 3
        p.dense.data = data_of(matrix, cnp.NPY_FLOAT64, (rows if own else 1) * p.count * length)
        p.dense.row_stride = p.count * length if own else 0
    p.lower = bind(lower, cnp.NPY_FLOAT64, rows, p.count)
    p.upper = bind(upper, cnp.NPY_FLOAT64, rows, p.count)
    p.y = <double *>data_of(y, cnp.NPY_FLOAT64, rows * p.count)
    if outcomes.itemsize != sizeof(disfom_outcome):
        raise SystemError("an outcome does not have the solver's size")
    p.outcomes = <disfom_outcome *>data_of(outcomes, cnp.NPY_VOID, rows)
    return p


cdef tuple unpack(const disfom_info *info, cnp.npy_intp rows):
    cdef cnp.ndarray tau = cnp.PyArray_EMPTY(1, &rows, cnp.NPY_FLOAT64, 0)
    cdef cnp.ndarray mu = cnp.PyArray_EMPTY(1, &rows, cnp.NPY_FLOAT64, 0)
    cdef cnp.ndarray iterations = cnp.PyArray_EMPTY(1, &rows, cnp.NPY_INT64, 0)
    cdef cnp.ndarray y = cnp.PyArray_EMPTY(2, [rows, 1], cnp.NPY_FLOAT64, 0)
    cdef cnp.npy_intp i
    for i in range(rows):
        (<double *>cnp.PyArray_DATA(tau))[i] = info[i].tau
        (<double *>cnp.PyArray_DATA(mu))[i] = info[i].mu
        (<cnp.int64_t *>cnp.PyArray_DATA(iterations))[i] = info[i].iterations
        (<double *>cnp.PyArray_DATA(y))[i] = info[i].y
    return tau, mu, iterations, y


cpdef tuple solve(
    Layout layout, cnp.ndarray v, int penalty, parameter, center, weights, parts, cnp.ndarray x,
    size_t workers, bint with_info, dict options, tuple polyhedron=None,
):
    cdef size_t rows = layout.rows, length = layout.length
    cdef disfom_problem problem
    memset(&problem, 0, sizeof(problem))
    problem.dtype, problem.penalty = dtype_of(v), <disfom_penalty>penalty
    problem.n_vectors, problem.length = rows, length
    cdef int kind = number_of(problem.dtype)
    cdef double numbers[3]
    problem.v = disfom_operand(data_of(v, kind, rows * length), length, True)
    problem.parameter = bind_number(parameter, &numbers[0], rows)
    problem.center = bind(center, kind, rows, length)
    problem.weights = bind(weights, kind, rows, length)
    problem.slack, lower, upper, ball_center, ball_weights, radius, total, slab = <tuple>parts
    problem.lower = bind(lower, kind, rows, length)
    problem.upper = bind(upper, kind, rows, length)
    problem.ball_center = bind(ball_center, kind, rows, length)
    problem.ball_weights = bind(ball_weights, kind, rows, length)
    problem.ball_radius = bind_number(radius, &numbers[1], rows)
    problem.total = bind_number(total, &numbers[2], rows)
    if slab is not None:
        normal = slab.A if isinstance(slab.A, cnp.ndarray) else slab.A.toarray()
        problem.normal = bind(normal.reshape(normal.shape[0], length), cnp.NPY_FLOAT64, rows, length)
        problem.least = bind(slab.lower, cnp.NPY_FLOAT64, rows, 1)
        problem.most = bind(slab.upper, cnp.NPY_FLOAT64, rows, 1)
        problem.slack = DISFOM_ROW_SLACK
    cdef disfom_polyhedron inequalities
    if polyhedron is not None:
        inequalities = bind_polyhedron(polyhedron, rows, length)
        problem.polyhedron = &inequalities

    caught = []
    cdef disfom_settings settings
    memset(&settings, 0, sizeof(settings))
    settings.workers = workers
    settings.interrupted, settings.context = signal_raised, <PyObject *>caught
    if options is not None:
        read_options(&settings, options)

    cdef void *answer = data_of(x, kind, rows * length)
    cdef bytearray records = bytearray(rows * sizeof(disfom_info) + 1) if with_info else None
    cdef disfom_info *info = <disfom_info *><char *>records if with_info else NULL
    cdef size_t row = 0
    cdef disfom_status status
    with nogil:
        status = disfom_solve(&problem, &settings, answer, info, &row)
    if caught:
        raise caught.pop()
    if status > DISFOM_UNCONVERGED:
        where = f" in vector {row} of the batch" if rows > 1 else ""
        raise_for(status, where, why_empty(&problem))
    return unpack(info, rows) if with_info else None, status == DISFOM_OK


def mirror_step(
    const double[::1] x, const double[::1] gradient, double stepsize, double p, lower, upper
):
    cdef size_t length = x.shape[0]
    if gradient.shape[0] != x.shape[0]:
        raise SystemError("gradient does not match x")
    cdef disfom_operand low = bind(lower, cnp.NPY_FLOAT64, 1, length)
    cdef disfom_operand high = bind(upper, cnp.NPY_FLOAT64, 1, length)
    z = np.empty(length)
    cdef double *z_data = <double *>cnp.PyArray_DATA(<cnp.ndarray>z)
    cdef disfom_status status
    with nogil:
        status = disfom_mirror_step(length, &x[0], &gradient[0], stepsize, p, low, high, z_data)
    if status != DISFOM_OK:
        raise_for(status)
    return z


def face_gradient(Layout layout not None, cnp.ndarray x not None, g, lower, upper, normal, binds):
    cdef size_t rows = layout.rows, length = layout.length
    cdef int kind = number_of(dtype_of(x))
    cdef disfom_face face = disfom_face(
        dtype_of(x), rows, length, data_of(x, kind, rows * length), data_of(g, kind, rows * length),
        bind(lower, kind, rows, length), bind(upper, kind, rows, length),
        bind(normal, kind, rows, length), <c_bool *>data_of(binds, cnp.NPY_BOOL, rows),
    )
    cdef cnp.ndarray result = np.empty_like(x)
    cdef void *written = data_of(result, kind, rows * length)
    with nogil:
        disfom_face_gradient(&face, written)
    return result


include "_adaptive/passes.pxi"
