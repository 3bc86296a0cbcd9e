cimport numpy as cnp

cpdef axes_of(cnp.ndarray array, axis)
cdef Py_ssize_t length_as_it_is(cnp.ndarray v, dict fields, axis) except -2
cpdef cnp.ndarray as_matrix(cnp.ndarray array, axes)
cpdef of_coordinates(cnp.ndarray array, axes, field, operator)
cpdef arranged(operator, dict fields, axes, double slack)
cpdef per_vector(cnp.ndarray values, axes)
cdef cnp.ndarray workspace(cnp.ndarray v, out, axes, dict inputs, bint in_place)
cdef deliver(cnp.ndarray x, axes, out)


cdef inline bint is_plain(cnp.ndarray array) noexcept:
    """True if C can read `array` as it is: contiguous, aligned, and in native byte order."""
    return cnp.PyArray_ISCARRAY_RO(array)
