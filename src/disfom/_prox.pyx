# cython: language_level=3, boundscheck=False, wraparound=False, auto_pickle=False
"""Arrays in, GIL off, status codes to exceptions. `_prox.pyi` gives each function's contract."""

cimport numpy as cnp
from cpython.exc cimport PyErr_CheckSignals
from cpython.ref cimport PyObject
from libc.math cimport INFINITY
from libc.stdint cimport int64_t
from libc.string cimport memset

from disfom._disfom cimport *

import os

import numpy as np

from disfom._base.errors import InfeasibleError

cnp.import_array()

cdef object NDARRAY = np.ndarray
cdef object INFO = np.dtype([("tau", "f8"), ("mu", "f8"), ("iterations", "i8")], align=True)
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


cdef raise_for(disfom_status status, str where):
    if status == DISFOM_NONFINITE_V:
        raise ValueError(f"v must be finite, but holds NaN or infinity{where}")
    if status == DISFOM_NONFINITE_CENTER:
        raise ValueError(f"center must be finite in v's dtype, but holds NaN or infinity{where}")
    if status == DISFOM_INFEASIBLE:
        raise InfeasibleError(
            f"the feasible set is empty{where}: the constraint has no point, "
            "or none within radius of center"
        )
    if status == DISFOM_NO_MEMORY:
        raise MemoryError("could not allocate the solver's working space")
    raise SystemError(f"the solver returned the unexpected status {status}")


cdef inline bint is_plain(array, int type_number) noexcept:
    """Whether C can read `array` as it is: contiguous, aligned, and in native byte order."""
    return (
        type(array) is NDARRAY
        and cnp.PyArray_TYPE(<cnp.ndarray>array) == type_number
        and cnp.PyArray_ISCARRAY_RO(<cnp.ndarray>array)
    )


cdef inline bint same_shape(cnp.ndarray a, cnp.ndarray b) noexcept:
    return cnp.PyArray_SAMESHAPE(a, b)


cdef inline bint clobbers(cnp.ndarray out, cnp.ndarray array) noexcept:
    """Whether writing `out` in order would change an entry of `array` before it is read."""
    cdef char *a = cnp.PyArray_BYTES(out)
    cdef char *b = cnp.PyArray_BYTES(array)
    return a != b and a < b + cnp.PyArray_NBYTES(array) and b < a + cnp.PyArray_NBYTES(out)


cdef bint bind_vector(disfom_operand *operand, array, cnp.ndarray v, out) noexcept:
    if array is None:
        return True
    if not is_plain(array, cnp.PyArray_TYPE(v)):
        return False
    operand.data = cnp.PyArray_DATA(<cnp.ndarray>array)
    operand.per_coordinate = same_shape(<cnp.ndarray>array, v)
    if not operand.per_coordinate:
        return cnp.PyArray_NDIM(<cnp.ndarray>array) == 0
    return out is None or not clobbers(<cnp.ndarray>out, <cnp.ndarray>array)


def try_vector(cnp.ndarray v, parameter, bint squared, center, parts, out, workers):
    cdef int type_number = cnp.PyArray_TYPE(v)
    if not (isinstance(parameter, float) or type(parameter) is int and 0 <= parameter < 1 << 53):
        return None
    cdef double value = parameter
    if not value >= 0 or (squared and value == INFINITY):
        return None
    if type(workers) is not int or not 0 < workers < 1 << 16:
        return None
    if type_number != cnp.NPY_FLOAT64 and type_number != cnp.NPY_FLOAT32:
        return None
    if out is not None and not (
        is_plain(out, type_number)
        and cnp.PyArray_ISWRITEABLE(<cnp.ndarray>out)
        and same_shape(<cnp.ndarray>out, v)
    ):
        return None

    cdef disfom_problem problem
    memset(&problem, 0, sizeof(problem))
    if not (bind_vector(&problem.v, v, v, out) and bind_vector(&problem.center, center, v, out)):
        return None
    if parts is not None:
        lower, upper, ball_center, ball_radius, problem.slack, polyhedron = <tuple>parts
        if not (
            polyhedron is None
            and bind_vector(&problem.lower, lower, v, out)
            and bind_vector(&problem.upper, upper, v, out)
            and bind_vector(&problem.ball_center, ball_center, v, out)
        ):
            return None
        if ball_radius is not None:
            if cnp.PyArray_NDIM(<cnp.ndarray>ball_radius):
                return None
            problem.ball_radius.data = cnp.PyArray_DATA(<cnp.ndarray>ball_radius)
    problem.dtype = DISFOM_FLOAT64 if type_number == cnp.NPY_FLOAT64 else DISFOM_FLOAT32
    problem.penalty = DISFOM_SQUARED if squared else DISFOM_RADIUS
    problem.parameter.data = &value
    problem.rows = 1
    problem.length = cnp.PyArray_SIZE(v)

    cdef disfom_settings settings
    memset(&settings, 0, sizeof(settings))
    settings.workers = workers
    if out is None:
        out = cnp.PyArray_EMPTY(cnp.PyArray_NDIM(v), cnp.PyArray_DIMS(v), type_number, 0)
    cdef void *x = cnp.PyArray_DATA(<cnp.ndarray>out)
    cdef size_t row
    cdef disfom_status status
    with nogil:
        status = disfom_solve(&problem, &settings, x, NULL, &row)
    if status != DISFOM_OK:
        raise_for(status, "")
    return out


cdef disfom_operand bind_rows(array, int type_number, size_t rows, size_t length) except *:
    if array is None:
        return disfom_operand(NULL, 0, False)
    if not is_plain(array, type_number) or cnp.PyArray_NDIM(<cnp.ndarray>array) != 2:
        raise SystemError("an operand is not a contiguous matrix of the problem's type")
    cdef size_t height = cnp.PyArray_DIM(<cnp.ndarray>array, 0)
    cdef size_t width = cnp.PyArray_DIM(<cnp.ndarray>array, 1)
    if height not in (1, rows) or width not in (1, length):
        raise SystemError("an operand does not have the problem's shape")
    return disfom_operand(
        cnp.PyArray_DATA(<cnp.ndarray>array), width if height > 1 else 0, width == length
    )


def solve(
    cnp.ndarray v, parameter, bint squared, center, parts, cnp.ndarray x, *,
    str method="auto", size_t workers=1, bint with_info=False, double tol=0, int64_t max_iter=0,
    double residual_tol=INFINITY, double beta=0, double time_limit=INFINITY,
    double target_objective=-INFINITY, double feasibility_tol=0,
):
    cdef int type_number = cnp.PyArray_TYPE(v)
    cdef size_t rows = cnp.PyArray_DIM(v, 0), length = cnp.PyArray_DIM(v, 1)
    if not (is_plain(x, type_number) and same_shape(x, v)):
        raise SystemError("x does not match v")
    cdef disfom_problem problem
    lower, upper, ball_center, ball_radius, problem.slack, _ = parts
    problem.dtype = DISFOM_FLOAT64 if type_number == cnp.NPY_FLOAT64 else DISFOM_FLOAT32
    problem.penalty = DISFOM_SQUARED if squared else DISFOM_RADIUS
    problem.rows, problem.length = rows, length
    problem.v = bind_rows(v, type_number, rows, length)
    problem.center = bind_rows(center, type_number, rows, length)
    problem.lower = bind_rows(lower, type_number, rows, length)
    problem.upper = bind_rows(upper, type_number, rows, length)
    problem.ball_center = bind_rows(ball_center, type_number, rows, length)
    problem.parameter = bind_rows(parameter, cnp.NPY_FLOAT64, rows, 1)
    problem.ball_radius = bind_rows(ball_radius, cnp.NPY_FLOAT64, rows, 1)

    caught = []
    cdef disfom_settings settings = disfom_settings(
        method=METHODS[method], workers=workers, interrupted=signal_raised,
        context=<PyObject *>caught, tol=tol, residual_tol=residual_tol, beta=beta,
        time_limit=time_limit, target_objective=target_objective,
        feasibility_tol=feasibility_tol, max_iter=max_iter,
    )
    info = np.empty(rows, INFO) if with_info else None
    cdef void *info_data = cnp.PyArray_DATA(<cnp.ndarray>info) if with_info else NULL
    cdef void *x_data = cnp.PyArray_DATA(x)
    cdef size_t row = 0
    cdef disfom_status status
    with nogil:
        status = disfom_solve(&problem, &settings, x_data, <disfom_info *>info_data, &row)
    if caught:
        raise caught.pop()
    if status > DISFOM_UNCONVERGED:
        raise_for(status, f" in vector {row} of the batch" if rows > 1 else "")
    return info, status == DISFOM_OK


def mirror_step(
    const double[::1] x, const double[::1] gradient, double stepsize, double p, lower, upper
):
    cdef size_t length = x.shape[0]
    if gradient.shape[0] != x.shape[0]:
        raise SystemError("gradient does not match x")
    cdef disfom_operand low = bind_rows(lower, cnp.NPY_FLOAT64, 1, length)
    cdef disfom_operand high = bind_rows(upper, cnp.NPY_FLOAT64, 1, length)
    z = np.empty(length)
    cdef double *z_data = <double *>cnp.PyArray_DATA(<cnp.ndarray>z)
    cdef disfom_status status
    with nogil:
        status = disfom_mirror_step(length, &x[0], &gradient[0], stepsize, p, low, high, z_data)
    if status != DISFOM_OK:
        raise_for(status, "")
    return z
