cimport numpy as cnp

cpdef solve(problem, cnp.ndarray x, size_t workers, bint with_info, dict options=*, rows=*)
cdef bint needs_doubles(operator, dict fields) except -1
cdef solve_fields(
    operator, dict fields, double slack, size_t n_rows, size_t length, cnp.ndarray x,
    size_t workers, bint with_info, dict options, rows, namer,
)

# These are the functions of checked.h. `cython_prox` calls them here, so that the package holds the
# kernels, and the choice of a code path, only once.
cdef int solve_checked(const void *problem, void *answer) noexcept nogil
cdef int solve_plain(
    int dtype, int penalty, size_t length, const void *v, double parameter, void *x
) noexcept nogil
cdef int step_in_place(
    int dtype, size_t length, void *x, const void *gradient, double stepsize, int penalty,
    double parameter,
) noexcept nogil
cdef const char *describe(int status) noexcept nogil
