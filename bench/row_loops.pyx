# cython: language_level=3, boundscheck=False, wraparound=False
"""Loops over the rows of a matrix, for compiled.py."""

from disfom.cython_prox cimport l1_ball

cdef extern from "michelot.h" nogil:
    void michelot(size_t, const double *, double, double *, double *)


def by_disfom(const double[:, ::1] v, double radius, double[:, ::1] x):
    cdef Py_ssize_t k
    for k in range(v.shape[0]):
        if l1_ball(v.shape[1], &v[k, 0], radius, &x[k, 0]):
            raise ValueError(f"row {k} failed")


def by_michelot(const double[:, ::1] v, double radius, double[:, ::1] x):
    cdef double[::1] work = v[0].copy()
    cdef Py_ssize_t k
    for k in range(v.shape[0]):
        michelot(v.shape[1], &v[k, 0], radius, &x[k, 0], &work[0])
