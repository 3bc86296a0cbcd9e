# cython: language_level=3
"""The operators as C functions, for Cython and numba. docs/compiled.md shows how to call them."""

from disfom._prox cimport describe, solve_checked, solve_plain, step_in_place

__all__ = []


cdef int l1(Py_ssize_t n, const double *v, double penalty, double *x) noexcept nogil:
    return solve_plain(DISFOM_FLOAT64, DISFOM_L1, n, v, penalty, x)


cdef int l1_float(Py_ssize_t n, const float *v, double penalty, float *x) noexcept nogil:
    return solve_plain(DISFOM_FLOAT32, DISFOM_L1, n, v, penalty, x)


cdef int l1_squared(Py_ssize_t n, const double *v, double rho, double *x) noexcept nogil:
    return solve_plain(DISFOM_FLOAT64, DISFOM_L1_SQUARED, n, v, rho, x)


cdef int l1_squared_float(Py_ssize_t n, const float *v, double rho, float *x) noexcept nogil:
    return solve_plain(DISFOM_FLOAT32, DISFOM_L1_SQUARED, n, v, rho, x)


cdef int l1_ball(Py_ssize_t n, const double *v, double radius, double *x) noexcept nogil:
    return solve_plain(DISFOM_FLOAT64, DISFOM_L1_BALL, n, v, radius, x)


cdef int l1_ball_float(Py_ssize_t n, const float *v, double radius, float *x) noexcept nogil:
    return solve_plain(DISFOM_FLOAT32, DISFOM_L1_BALL, n, v, radius, x)


cdef int simplex(Py_ssize_t n, const double *v, double total, double *x) noexcept nogil:
    return solve_plain(DISFOM_FLOAT64, DISFOM_NONE, n, v, total, x)


cdef int simplex_float(Py_ssize_t n, const float *v, double total, float *x) noexcept nogil:
    return solve_plain(DISFOM_FLOAT32, DISFOM_NONE, n, v, total, x)


cdef int l1_step(
    Py_ssize_t n, double *x, const double *gradient, double stepsize, int penalty, double parameter
) noexcept nogil:
    return step_in_place(DISFOM_FLOAT64, n, x, gradient, stepsize, penalty, parameter)


cdef int l1_step_float(
    Py_ssize_t n, float *x, const float *gradient, double stepsize, int penalty, double parameter
) noexcept nogil:
    return step_in_place(DISFOM_FLOAT32, n, x, gradient, stepsize, penalty, parameter)


cdef int solve(const disfom_prox_problem *problem, disfom_prox_answer *answer) noexcept nogil:
    return solve_checked(problem, answer)


cdef const char *message(int status) noexcept nogil:
    return describe(status)
