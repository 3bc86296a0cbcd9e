# cython: language_level=3, auto_pickle=False
"""Maps arrays of any shape to the rows that the kernels take, and back.

It is compiled because it runs in every call. `layout.pyi` gives each method's contract.
"""

cimport cython
cimport numpy as cnp

import operator

import numpy as np

from disfom._checks.checks import broadcast, refuse_masked

cnp.import_array()

cdef object NDARRAY = np.ndarray


cdef unsigned long long vector_axes(axis, int ndim) except? 0:
    """A bit for each axis. NumPy has at most 64."""
    cdef unsigned long long chosen = 0
    cdef int place
    for item in axis if isinstance(axis, (tuple, list)) else (axis,):
        try:
            index = item if type(item) is int else operator.index(item)
        except TypeError:
            raise TypeError(
                f"axis must be None, an int or a tuple of ints, but is {axis!r}"
            ) from None
        if not -ndim <= index < ndim:
            raise np.exceptions.AxisError(index, ndim)
        place = index % ndim
        if chosen >> place & 1:
            raise ValueError(f"axis names an axis twice: {axis!r}")
        chosen |= 1ULL << place
    return chosen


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
        raise ValueError(f"out has shape {out.shape}, but v has shape {(<object>v).shape}")
    if not cnp.PyArray_ISWRITEABLE(<cnp.ndarray>out):
        raise ValueError("out is read-only")
    return <cnp.ndarray>out


@cython.final
cdef class Layout:
    def __cinit__(self, tuple shape not None, axis):
        cdef int a, ndim = len(shape)
        cdef unsigned long long chosen = ~0ULL if axis is None else vector_axes(axis, ndim)
        cdef bint seen = False, in_order = True
        self.shape, self.batch_shape = shape, ()
        self.rows = self.length = 1
        for a in range(ndim):
            if chosen >> a & 1:
                self.length *= <Py_ssize_t>shape[a]
                seen = True
            else:
                self.rows *= <Py_ssize_t>shape[a]
                self.batch_shape += (shape[a],)
                in_order &= not seen
        if not in_order:
            self.order = [a for a in range(ndim) if not chosen >> a & 1]
            self.order += [a for a in range(ndim) if chosen >> a & 1]

    cpdef cnp.ndarray ordered(self, cnp.ndarray array):
        return plain(array if self.order is None else array.transpose(self.order))

    cpdef cnp.ndarray restore(self, cnp.ndarray array):
        return array if self.order is None else array.transpose(np.argsort(self.order))

    def as_rows(self, cnp.ndarray array not None):
        return self.ordered(array).reshape(self.rows, self.length)

    def from_rows(self, cnp.ndarray rows not None):
        shape = self.shape if self.order is None else [self.shape[a] for a in self.order]
        return self.restore(rows.reshape(shape))

    cpdef operand(self, cnp.ndarray array, str name):
        if array is None or cnp.PyArray_NDIM(array) == 0:
            return None if array is None else plain(array)
        if self.order is None and is_plain(array) and (<object>array).shape == self.shape:
            return array.reshape(self.rows, self.length)
        view = broadcast(array, self.shape, name, "the shape")
        view = view if self.order is None else view.transpose(self.order)
        if view.size == 0:
            return np.empty((self.rows, self.length), array.dtype)
        varies = [n > 1 and step != 0 for n, step in zip(view.shape, view.strides)]
        split = len(self.batch_shape)
        by_row, by_column = any(varies[:split]), any(varies[split:])
        index = [slice(None if by_row else 1)] * split
        index += [slice(None if by_column else 1)] * (view.ndim - split)
        shape = (self.rows if by_row else 1, self.length if by_column else 1)
        return plain(view[tuple(index)]).reshape(shape)

    cpdef parameter(self, values, str name):
        if values is None or isinstance(values, float):
            return values
        values = broadcast(values, self.batch_shape, name, "the batch shape")
        return plain(values).reshape(self.rows, 1)

    cpdef per_vector(self, cnp.ndarray values):
        if not self.batch_shape:
            return values[0]
        return plain(values).reshape(self.batch_shape + (<object>values).shape[1:])

    cdef cnp.ndarray workspace(self, out, bint in_place, tuple inputs):
        """Checks `out`, and returns an ordered array for the answer. The first input is v.

        That is the memory of `out`, unless a row that fails late could find an input changed.
        `in_place` says that the solver can write a single vector over an input.
        """
        cdef cnp.ndarray x, v = inputs[0]
        if out is not None:
            x = checked_out(out, v)
            in_place &= self.rows == 1 and self.order is None
            for array in inputs:
                if isinstance(array, cnp.ndarray) and may_overlap(x, <cnp.ndarray>array):
                    if not (in_place and is_same_array(x, <cnp.ndarray>array)):
                        break
            else:
                x = x if self.order is None else x.transpose(self.order)
                if is_plain(x):
                    return x
        x = v if self.order is None else v.transpose(self.order)
        return cnp.PyArray_EMPTY(cnp.PyArray_NDIM(x), cnp.PyArray_DIMS(x), cnp.PyArray_TYPE(x), 0)

    cdef deliver(self, cnp.ndarray x, out):
        """The answer, from the workspace: `out` if there is one."""
        if out is None:
            return self.restore(x)
        if cnp.PyArray_BYTES(x) != cnp.PyArray_BYTES(<cnp.ndarray?>out):
            np.copyto(out, self.restore(x))
        return out
