# cython: language_level=3, auto_pickle=False
"""Maps NumPy arrays of any shape to the matrices that the solvers on the host take, and back.

It is compiled because it runs in every call. `matrices.pyi` gives each function's contract.
"""

cimport numpy as cnp

import functools
import math

import numpy as np

from disfom._checks.checks import broadcast, refuse_masked
from disfom._problem import axes as _axes, fields as _fields, record

cnp.import_array()

# A C variable needs no look-up.
cdef object NDARRAY = np.ndarray, Axes = _axes.Axes, Problem = record.Problem
cdef object COORDINATE = _fields.Scope.COORDINATE, VECTOR = _fields.Scope.VECTOR
cdef object MATRIX = _fields.Scope.MATRIX, BATCH = _fields.Scope.BATCH
cdef dict FIELDS = _fields.FIELDS
cdef frozenset OF_COORDINATES = frozenset(k for k in FIELDS if FIELDS[k].scope is COORDINATE)

# To build an `Axes` takes longer than a whole call on a short vector, so this many are kept.
cdef object known_axes = functools.lru_cache(maxsize=1024)(Axes)


cpdef axes_of(cnp.ndarray array, axis):
    # Cache only integer axes, since 1.0 hashes as 1 and is no axis.
    is_key = axis is None or type(axis) is int
    return (known_axes if is_key else Axes)((<object>array).shape, axis)


cdef Py_ssize_t length_as_it_is(cnp.ndarray v, dict fields, axis) except -2:
    """The length of a vector if the kernel can read the fields with no arranging, and else -1.

    The vectors then lie one after another in v, and each field is one number or is like v.
    """
    cdef int ndim = cnp.PyArray_NDIM(v)
    cdef bint is_last = type(axis) is int and ndim > 0 and (axis == -1 or axis == ndim - 1)
    if not (axis is None or is_last) or cnp.PyArray_SIZE(v) == 0:
        return -1
    for name, value in fields.items():
        if type(value) is not float:
            if not (cnp.PyArray_CheckExact(value) and is_plain(<cnp.ndarray>value)):
                return -1
            if <str>name != "v" and cnp.PyArray_NDIM(<cnp.ndarray>value):
                if not (cnp.PyArray_SAMESHAPE(<cnp.ndarray>value, v) and name in OF_COORDINATES):
                    return -1
    return cnp.PyArray_DIM(v, ndim - 1) if is_last else cnp.PyArray_SIZE(v)


cdef inline cnp.ndarray plain(cnp.ndarray array):
    return array if is_plain(array) else array.copy()


cdef (char *, char *) extent(cnp.ndarray array) noexcept:
    cdef char *first = cnp.PyArray_BYTES(array)
    cdef char *end = first + cnp.PyArray_ITEMSIZE(array)
    cdef Py_ssize_t reach
    cdef int a
    for a in range(cnp.PyArray_NDIM(array)):
        reach = (cnp.PyArray_DIM(array, a) - 1) * cnp.PyArray_STRIDE(array, a)
        if reach < 0:
            first += reach
        else:
            end += reach
    return first, end


cdef bint may_overlap(cnp.ndarray a, cnp.ndarray b) noexcept:
    cdef (char *, char *) one = extent(a), other = extent(b)
    return one[0] < other[1] and other[0] < one[1]


cdef bint is_same_array(cnp.ndarray a, cnp.ndarray b) noexcept:
    return (
        cnp.PyArray_BYTES(a) == cnp.PyArray_BYTES(b)
        and cnp.PyArray_TYPE(a) == cnp.PyArray_TYPE(b)
        and cnp.PyArray_SAMESHAPE(a, b)
        and is_plain(a)
        and is_plain(b)
    )


cdef cnp.ndarray checked_out(out, cnp.ndarray v):
    if type(out) is not NDARRAY:
        refuse_masked(out, "out")
        if not isinstance(out, NDARRAY):
            raise TypeError(f"out must be a NumPy array, but is a {type(out).__name__}")
        out = np.asarray(out)
    if cnp.PyArray_TYPE(<cnp.ndarray>out) != cnp.PyArray_TYPE(v):
        raise TypeError(f"out has dtype {out.dtype}, but the answer has dtype {v.dtype}")
    if not cnp.PyArray_SAMESHAPE(<cnp.ndarray>out, v):
        raise ValueError(f"out has shape {out.shape}, but the answer has shape {(<object>v).shape}")
    if not cnp.PyArray_ISWRITEABLE(<cnp.ndarray>out):
        raise ValueError("out is read-only")
    return <cnp.ndarray>out


cdef inline cnp.ndarray in_order(cnp.ndarray array, axes):
    order = None if axes is None else axes.order
    return array if order is None else array.transpose(order)


cdef cnp.ndarray reshaped(cnp.ndarray array, cnp.npy_intp height, cnp.npy_intp width):
    """A contiguous matrix."""
    cdef cnp.npy_intp sizes[2]
    cdef cnp.PyArray_Dims shape
    shape.ptr, shape.len = &sizes[0], 2
    sizes[0], sizes[1] = height, width
    array = plain(array)
    if cnp.PyArray_NDIM(array) == 2 and cnp.PyArray_DIM(array, 0) == height:
        if cnp.PyArray_DIM(array, 1) == width:
            return array
    return cnp.PyArray_Newshape(array, &shape, cnp.NPY_CORDER)


cpdef cnp.ndarray as_matrix(cnp.ndarray array, axes):
    return reshaped(in_order(array, axes), axes.n_vectors, axes.length)


cpdef of_coordinates(cnp.ndarray array, axes, field, operator):
    if cnp.PyArray_NDIM(array) == 0:
        return plain(array)
    if axes.order is None and is_plain(array) and (<object>array).shape == axes.shape:
        return as_matrix(array, axes)
    if axes.order is None and is_plain(array) and (<object>array).shape == axes.vector_shape:
        return reshaped(array, 1, axes.length)
    view = in_order(broadcast(array, axes.shape, field.title_under(operator), "the shape"), axes)
    if view.size == 0:
        return np.empty((axes.n_vectors, axes.length), array.dtype)
    varies = [n > 1 and step != 0 for n, step in zip((<object>view).shape, (<object>view).strides)]
    split = len(axes.batch_shape)
    by_vector, by_coordinate = any(varies[:split]), any(varies[split:])
    index = [slice(None if by_vector else 1)] * split
    index += [slice(None if by_coordinate else 1)] * (view.ndim - split)
    return reshaped(
        view[tuple(index)], axes.n_vectors if by_vector else 1, axes.length if by_coordinate else 1
    )


cdef of_rows(array, axes, field, operator):
    cdef int own_axes = field.own_axes
    if array.ndim == own_axes:
        return array
    axes.require_batch_of_rows(array, field, operator)
    own = array.shape[array.ndim - own_axes :]
    if array.size == math.prod(own):
        return array.reshape(own)
    return plain(np.broadcast_to(array, axes.batch_shape + own)).reshape(axes.n_vectors, *own)


cdef arranged_field(field, value, operator, axes):
    scope = field.scope
    if scope is COORDINATE:
        return of_coordinates(value, axes, field, operator)
    if scope is VECTOR:
        if value.shape != axes.batch_shape:
            value = np.broadcast_to(axes.for_vectors(value, field, operator), axes.batch_shape)
        return reshaped(value, axes.n_vectors, 1)
    if scope is MATRIX:
        axes.require_columns(value.shape[-1])
    return value if scope is BATCH else of_rows(value, axes, field, operator)


cpdef arranged(operator, dict fields, axes, double slack):
    cdef dict result = {"v": as_matrix(fields["v"], axes)}
    for name, value in fields.items():
        if type(value) is float:
            result[name] = value
        elif name not in result:
            result[name] = arranged_field(FIELDS[name], value, operator, axes)
    problem = Problem(operator, result)
    problem.slack = slack
    return problem


cpdef per_vector(cnp.ndarray values, axes):
    cdef tuple batch_shape = axes.batch_shape
    if not batch_shape:
        return values[0]
    if len(batch_shape) == 1:
        return plain(values)
    return plain(values).reshape(batch_shape + (<object>values).shape[1:])


cdef cnp.ndarray workspace(cnp.ndarray v, out, axes, dict inputs, bint in_place):
    """Checks `out`, and returns a contiguous array for the answer, with the vector's axes last.

    That is the memory of `out`, unless a vector that fails late could find an input changed.
    `in_place` says that there is one vector, and the solver can write it over any input but a
    gradient. `axes` is None if they are in order.
    """
    cdef cnp.ndarray x
    if out is not None:
        x = checked_out(out, v)
        in_place = in_place and (axes is None or axes.order is None)
        for name, array in inputs.items():
            if isinstance(array, cnp.ndarray) and may_overlap(x, <cnp.ndarray>array):
                if not (in_place and name != "gradient" and is_same_array(x, <cnp.ndarray>array)):
                    break
        else:
            x = in_order(x, axes)
            if is_plain(x):
                return x
    x = in_order(v, axes)
    return cnp.PyArray_EMPTY(cnp.PyArray_NDIM(x), cnp.PyArray_DIMS(x), cnp.PyArray_TYPE(x), 0)


cdef deliver(cnp.ndarray x, axes, out):
    """The answer in the shape of v, from the workspace. It is `out` if there is one."""
    if out is not None and cnp.PyArray_BYTES(x) == cnp.PyArray_BYTES(<cnp.ndarray?>out):
        return out
    answer = x if axes is None or axes.order is None else axes.restored(x)
    if out is None:
        return answer
    np.copyto(out, answer)
    return out


def array_for_answer(cnp.ndarray v not None, out, list inputs):
    return workspace(v, out, None, dict(enumerate(inputs)), False)
