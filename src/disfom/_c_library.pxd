# The declarations of the C headers, which document them.
from libc.stdint cimport int64_t

cdef extern from "runtime/platform.h" nogil:
    const bint HAS_WIDE_LONG_DOUBLE
    ctypedef struct disfom_mode:
        pass

    void disfom_enter_default_mode(disfom_mode *)
    void disfom_restore_mode(const disfom_mode *)

cdef extern from "runtime/solver.h" nogil:
    ctypedef bint c_bool "bool"

    ctypedef enum disfom_status:
        DISFOM_OK, DISFOM_UNCONVERGED, DISFOM_NONFINITE_V, DISFOM_NONFINITE_CENTER
        DISFOM_BAD_WEIGHTS, DISFOM_BAD_METRIC, DISFOM_INFEASIBLE, DISFOM_OUT_OF_RANGE
        DISFOM_NO_MEMORY, DISFOM_INTERRUPTED, DISFOM_UNSUPPORTED, DISFOM_NONFINITE_GRADIENT
    ctypedef enum disfom_dtype:
        DISFOM_FLOAT32, DISFOM_FLOAT64
    ctypedef enum disfom_penalty:
        DISFOM_L1_BALL
    ctypedef enum disfom_method:
        DISFOM_AUTO, DISFOM_SORT, DISFOM_BISECT, DISFOM_ADMM

    ctypedef struct disfom_operand:
        const void *data
        size_t stride
        c_bool per_coordinate

    const int DISFOM_SLACK_IN_EPS
    const double DISFOM_ROW_SLACK

    ctypedef struct disfom_problem:
        disfom_dtype dtype
        disfom_penalty penalty
        size_t n_vectors, length
        disfom_operand v, center, weights, metric, lower, upper, ball_center, ball_weights
        disfom_operand l2_center, gradient, stepsize
        disfom_operand parameter, ball_radius, total, row_lower, row_upper, l2_radius, normal
        const void *polyhedron
        const size_t *offsets
        size_t n_segments
        double slack

    ctypedef struct disfom_settings:
        disfom_method method
        size_t workers
        c_bool (*interrupted)(void *) noexcept nogil
        void *context
        double tol, residual_tol, beta, time_limit, target_objective, feasibility_tol
        int64_t max_iter

    ctypedef struct disfom_info:
        double tau, mu, y
        int64_t iterations
        double nu

    ctypedef enum disfom_support:
        DISFOM_REFUSED, DISFOM_IN_DOUBLES

    disfom_support disfom_support_for(const disfom_problem *, disfom_method)
    const char *disfom_operator_name(disfom_penalty)
    disfom_status disfom_solve(
        const disfom_problem *, const disfom_settings *, void *, disfom_info *, size_t *)
    disfom_status disfom_mirror_step(
        size_t, const double *, const double *, double, double, disfom_operand, disfom_operand,
        double *)

    double disfom_distance(disfom_dtype, size_t, const void *, disfom_operand)

    ctypedef struct disfom_groups:
        disfom_dtype dtype
        size_t outer, size, inner, parts, n_groups, workers
        const size_t *offsets
        const void *v
        disfom_operand center
        void *x
        void *lengths
        const void *new_lengths
        const void *weights
        double penalty

    ctypedef enum disfom_group_pass:
        DISFOM_LENGTHS, DISFOM_SCALE, DISFOM_SOFT_THRESHOLD

    c_bool disfom_run_group_pass(disfom_group_pass, const disfom_groups *)

    const char *disfom_isa()
    const char *disfom_supported_isa(size_t)
    c_bool disfom_force_isa(const char *)

cdef extern from "runtime/checked.h" nogil:
    disfom_status disfom_solve_checked(const void *, void *)
    disfom_status disfom_solve_plain(
        disfom_dtype, disfom_penalty, size_t, const void *, double, void *)
    disfom_status disfom_step_in_place(
        disfom_dtype, size_t, void *, const void *, double, disfom_penalty, double)
    const char *disfom_describe(int)
