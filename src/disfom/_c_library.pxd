# The declarations of the C headers, which document them.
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
        size_t stride
        c_bool per_coordinate

    ctypedef struct disfom_sparse:
        const double *values
        const size_t *indices
        const size_t *starts

    const int DISFOM_SLACK_IN_EPS
    const double DISFOM_ROW_SLACK

    ctypedef enum disfom_phase:
        DISFOM_EXACT, DISFOM_WIDENED, DISFOM_POLISHING
    ctypedef enum disfom_stop:
        DISFOM_SOLVED, DISFOM_GAP, DISFOM_STEP_LIMIT, DISFOM_ILL_CONDITIONED, DISFOM_OVERFLOW

    ctypedef struct disfom_outcome:
        double gap
        disfom_phase phase
        disfom_stop stop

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
        disfom_operand v, center, weights, lower, upper, ball_center, ball_weights, l2_center
        disfom_operand parameter, ball_radius, total, row_lower, row_upper, l2_radius, normal
        const disfom_polyhedron *polyhedron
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
        const size_t *offsets
        size_t n_segments

    void disfom_face_gradient(const disfom_face *, void *)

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

cdef extern from "adaptive/adaptive.h" nogil:
    ctypedef struct disfom_coefficients:
        double clip, gradient_unit, noise_unit, x_unit, slope, floor, pooled
        double stepsize, noise_gain, keep, level, threshold, push_share, shrink

    ctypedef struct disfom_block:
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
        disfom_coefficients coefficients

    ctypedef struct disfom_measured:
        double magnitude, length, noise, fresh, variance, moved, distance, scaled_distance
        double size, pushed_size, agreement, gain

    ctypedef struct disfom_updated:
        double passed, moved, distance, move

    disfom_measured disfom_adaptive_measure(const disfom_block *)
    disfom_updated disfom_adaptive_update(const disfom_block *)
