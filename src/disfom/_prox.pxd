cimport numpy as cnp

cpdef tuple solve(
    problem, cnp.ndarray x, size_t workers, bint with_info, dict options=*, constraints=*
)
