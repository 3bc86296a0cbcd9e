# The declarations of csrc/disfom.h, which documents them.
from libc.stdint cimport int64_t

cdef extern from "disfom.h" nogil:
    ctypedef bint c_bool "bool"

    ctypedef enum disfom_status:
        DISFOM_OK, DISFOM_UNCONVERGED, DISFOM_NONFINITE_V, DISFOM_NONFINITE_CENTER
        DISFOM_INFEASIBLE, DISFOM_NO_MEMORY, DISFOM_INTERRUPTED
        DISFOM_UNSUPPORTED
    ctypedef enum disfom_dtype:
        DISFOM_FLOAT32, DISFOM_FLOAT64
    ctypedef enum disfom_penalty:
        DISFOM_SQUARED, DISFOM_RADIUS
    ctypedef enum disfom_method:
        DISFOM_AUTO, DISFOM_SORT, DISFOM_BISECT, DISFOM_ADMM

    ctypedef struct disfom_operand:
        const void *data
        size_t row_stride
        c_bool per_coordinate

    ctypedef struct disfom_problem:
        disfom_dtype dtype
        disfom_penalty penalty
        size_t rows, length
        disfom_operand v, center, lower, upper, ball_center, parameter, ball_radius
        double slack

    ctypedef struct disfom_settings:
        disfom_method method
        size_t workers
        c_bool (*interrupted)(void *) noexcept nogil
        void *context
        double tol, residual_tol, beta, time_limit, target_objective, feasibility_tol
        int64_t max_iter

    ctypedef struct disfom_info:
        double tau, mu
        int64_t iterations

    disfom_status disfom_solve(
        const disfom_problem *, const disfom_settings *, void *, disfom_info *, size_t *)
    disfom_status disfom_mirror_step(
        size_t, const double *, const double *, double, double, disfom_operand, disfom_operand,
        double *)
    const char *disfom_isa()
    const char *disfom_supported_isa(size_t)
    c_bool disfom_force_isa(const char *)
