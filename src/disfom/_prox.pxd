cimport numpy as cnp

cpdef tuple solve(
    problem, cnp.ndarray x, size_t workers, bint with_info, dict options=*, constraints=*
)
cpdef bint takes(dict fields) except -1
cdef tuple solve_fields(
    penalty, dict fields, double slack, size_t n_rows, size_t length, cnp.ndarray x,
    size_t workers, bint with_info, dict options, constraints, namer,
)
