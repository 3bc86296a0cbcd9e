cimport cython
cimport numpy as cnp


@cython.final
cdef class Layout:
    cdef readonly tuple shape, batch_shape
    cdef readonly Py_ssize_t rows, length
    cdef list order  # the batch's axes and then the vector's; None if they stand so already

    cpdef cnp.ndarray ordered(self, cnp.ndarray array)
    cpdef cnp.ndarray restore(self, cnp.ndarray array)
    cpdef operand(self, cnp.ndarray array, str name)
    cpdef parameter(self, values, str name)
    cpdef per_vector(self, cnp.ndarray values)
    cdef cnp.ndarray workspace(self, out, bint in_place, tuple inputs)
    cdef deliver(self, cnp.ndarray x, out)


cdef inline bint is_plain(cnp.ndarray array) noexcept:
    """Whether C can read `array` as it is: contiguous, aligned, and in native byte order."""
    return cnp.PyArray_ISCARRAY_RO(array)
