# cython: language_level=3, auto_pickle=False
"""The checks that run in every call, compiled. `arguments.pyi` gives each one's contract."""

cimport numpy as cnp
from libc.float cimport DBL_MAX
from libc.math cimport INFINITY

import operator
import os

import numpy as np

from disfom._checks.checks import MOST_UNSTORED, is_bfloat16, real_array, rounded, without_repeats

cnp.import_array()

cdef double MOST_WORKERS = 4096
cdef object EXACT_INTS = 2**53
cdef long long MOST_UNCHECKED = MOST_UNSTORED


cpdef plain_number(value):
    if isinstance(value, float) or (type(value) is int and abs(value) <= EXACT_INTS):
        return float(value)
    return None


cdef inline bint is_ordinary(value) noexcept:
    """True if it is an array that `real_array` would return as it is, with nothing to check."""
    if not (cnp.PyArray_CheckExact(value) and cnp.PyArray_ISFLOAT(<cnp.ndarray>value)):
        return False
    return 0 < cnp.PyArray_SIZE(<cnp.ndarray>value) <= MOST_UNCHECKED


cpdef cnp.ndarray working_array(value, str name):
    cdef cnp.ndarray array = value if is_ordinary(value) else None
    if array is None:
        if is_bfloat16(value):
            raise TypeError(f"{name} has dtype bfloat16; convert it to float32 or float64")
        array = real_array(value, name)
    if cnp.PyArray_TYPE(array) not in (cnp.NPY_FLOAT32, cnp.NPY_FLOAT64):
        raise TypeError(f"{name} has dtype {array.dtype}; convert it to float32 or float64")
    return array if cnp.PyArray_ISNOTSWAPPED(array) else rounded(array, array.dtype.char)


cdef int check_amount(double amount, str name, double least, double most) except -1:
    if not least <= amount <= most:
        wanted = "at least 0" if most == INFINITY else "finite and at least 0"
        wanted = f"from {least:g} to {most:g}" if least else wanted
        raise ValueError(f"{name} must be {wanted}, but holds {amount}")
    return 0


cpdef amounts(value, str name, double most=DBL_MAX, double least=0):
    values = plain_number(value)
    if values is not None:
        check_amount(values, name, least, most)
        return values
    values = rounded(value if is_ordinary(value) else real_array(value, name), np.float64)
    distinct = values if cnp.PyArray_IS_C_CONTIGUOUS(<cnp.ndarray>values) else without_repeats(values)
    check_amount(distinct.min(initial=least), name, least, most)
    check_amount(distinct.max(initial=least), name, least, most)
    return values if values.ndim else float(values)


cpdef size_t thread_count(workers) except 0:
    cdef double count
    try:
        count = workers if type(workers) is int else operator.index(workers)
    except TypeError:
        raise TypeError(f"workers must be an int, but is {workers!r}") from None
    if count < 0:
        affinity = getattr(os, "sched_getaffinity", None)
        count += 1 + (len(affinity(0)) if affinity else os.cpu_count() or 1)
    if count < 1:
        raise ValueError(f"workers must be positive, or -1 for all cores, but is {workers}")
    return <size_t>min(count, MOST_WORKERS)


def frozen(value):
    view = np.array(value, order="C").view()
    cnp.PyArray_CLEARFLAGS(<cnp.ndarray>view, cnp.NPY_ARRAY_WRITEABLE)
    return view
