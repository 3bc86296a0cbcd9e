# The declarations of csrc/disfom.h and csrc/platform.h, which document them.
from libc.stdint cimport int64_t

cdef extern from "runtime/platform.h" nogil:
    const bint HAS_WIDE_LONG_DOUBLE
    ctypedef struct disfom_mode:
        pass

    void disfom_enter_default_mode(disfom_mode *)
    void disfom_restore_mode(const disfom_mode *)

cdef extern from "disfom.h" nogil:
    ctypedef bint c_bool "bool"

    ctypedef enum disfom_status:
        DISFOM_OK, DISFOM_UNCONVERGED, DISFOM_NONFINITE_V, DISFOM_NONFINITE_CENTER
        DISFOM_BAD_WEIGHTS, DISFOM_INFEASIBLE, DISFOM_OUT_OF_RANGE, DISFOM_NO_MEMORY
        DISFOM_INTERRUPTED, DISFOM_UNSUPPORTED
    ctypedef enum disfom_dtype:
        DISFOM_FLOAT32, DISFOM_FLOAT64
    ctypedef enum disfom_penalty:
        DISFOM_NONE, DISFOM_L1, DISFOM_L1_SQUARED, DISFOM_L1_BALL, DISFOM_LINF
    ctypedef enum disfom_method:
        DISFOM_AUTO, DISFOM_SORT, DISFOM_BISECT, DISFOM_ADMM

    ctypedef struct disfom_operand:
        const void *data
        size_t row_stride
        c_bool per_coordinate

    ctypedef struct disfom_sparse:
        const double *values
        const size_t *indices
        const size_t *starts

    const double DISFOM_ROW_SLACK
    ctypedef struct disfom_outcome:
        pass

    ctypedef struct disfom_polyhedron:
        size_t count, long_column
        disfom_operand dense, lower, upper
        disfom_sparse by_row, by_column
        c_bool ends_with_sum
        double *y
        const double *earlier
        disfom_outcome *outcomes

    ctypedef struct disfom_problem:
        disfom_dtype dtype
        disfom_penalty penalty
        size_t n_vectors, length
        disfom_operand v, center, weights, lower, upper, ball_center, ball_weights
        disfom_operand parameter, ball_radius, total, least, most, normal
        const disfom_polyhedron *polyhedron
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

    disfom_status disfom_solve(
        const disfom_problem *, const disfom_settings *, void *, disfom_info *, size_t *)
    disfom_status disfom_mirror_step(
        size_t, const double *, const double *, double, double, disfom_operand, disfom_operand,
        double *)

    ctypedef struct disfom_face:
        disfom_dtype dtype
        size_t n_vectors, length
        const void *x
        const void *g
        disfom_operand lower, upper, normal
        const c_bool *binds

    void disfom_face_gradient(const disfom_face *, void *)

    ctypedef enum disfom_pass:
        DISFOM_MEASURE, DISFOM_UPDATE

    ctypedef struct disfom_coefficients:
        double clip, gradient_unit, noise_unit, x_unit, slope, floor, pooled
        double stepsize, noise_gain, keep, level, threshold, push_share, shrink

    ctypedef struct disfom_untuned:
        disfom_dtype dtype
        size_t length
        void *x
        void *start
        void *held
        void *squares
        void *variance
        void *previous
        const void *gradient
        const void *push
        const void *noise
        disfom_operand lower, upper
        double share
        disfom_coefficients coefficients

    void disfom_untuned_pass(disfom_pass, const disfom_untuned *, double *)

    const char *disfom_isa()
    const char *disfom_supported_isa(size_t)
    c_bool disfom_force_isa(const char *)
