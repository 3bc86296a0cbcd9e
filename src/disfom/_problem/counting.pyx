# cython: language_level=3, boundscheck=False, wraparound=False, auto_pickle=False
"""The counting sort behind `Partition`. NumPy's own sort would take longer than the solver."""

import numpy as np


def survey(const Py_ssize_t[::1] labels):
    cdef Py_ssize_t i, falls = 0, n = labels.shape[0]
    if n == 0:
        return 0, -1, True
    cdef const Py_ssize_t *label = &labels[0]
    with nogil:
        for i in range(n - 1):  # The sign bit of a difference, in a form that vectorises.
            falls |= (label[i + 1] | label[i]) | <Py_ssize_t>(<size_t>label[i + 1] - <size_t>label[i])
    if falls >= 0:
        return label[0], label[n - 1], True
    return np.min(labels), np.max(labels), False


def offsets_of_sorted(const Py_ssize_t[::1] labels, Py_ssize_t count):
    found = np.zeros(count + 1, np.intp)
    cdef Py_ssize_t[::1] offsets = found
    cdef Py_ssize_t i
    with nogil:
        for i in range(labels.shape[0]):
            offsets[labels[i] + 1] = i + 1
        for i in range(count):
            offsets[i + 1] = max(offsets[i + 1], offsets[i])
    return found


def counting_sort(const Py_ssize_t[::1] labels, Py_ssize_t count):
    found, places = np.zeros(count + 2, np.intp), np.empty(labels.shape[0], np.intp)
    cdef Py_ssize_t[::1] offsets = found, place = places
    cdef Py_ssize_t i
    with nogil:
        for i in range(labels.shape[0]):
            offsets[labels[i] + 2] += 1
        for i in range(count):
            offsets[i + 2] += offsets[i + 1]
        for i in range(labels.shape[0]):
            place[i] = offsets[labels[i] + 1]
            offsets[labels[i] + 1] += 1
    return found[: count + 1], places


ctypedef fused number:
    float
    double
    float complex
    double complex


def scatter(const number[:, ::1] values, const Py_ssize_t[::1] places, number[:, ::1] out):
    cdef Py_ssize_t row, i
    with nogil:
        for row in range(values.shape[0]):
            for i in range(places.shape[0]):
                out[row, places[i]] = values[row, i]
