cimport numpy as cnp

from disfom._problem.layout cimport Layout

cpdef tuple solve(
    Layout layout, cnp.ndarray v, int penalty, parameter, center, weights, parts, cnp.ndarray x,
    size_t workers, bint with_info, dict options, tuple polyhedron=*,
)
