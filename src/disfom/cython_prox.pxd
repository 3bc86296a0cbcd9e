# The operators of disfom.prox as C functions. They need no GIL and never raise: each returns 0 or a
# status. disfom.h documents them, and is in the folder that disfom.get_include() returns.

cdef extern from "disfom.h":
    ctypedef enum disfom_status:
        DISFOM_OK, DISFOM_UNCONVERGED, DISFOM_NONFINITE_V, DISFOM_NONFINITE_CENTER
        DISFOM_BAD_WEIGHTS, DISFOM_BAD_METRIC, DISFOM_INFEASIBLE, DISFOM_OUT_OF_RANGE
        DISFOM_NO_MEMORY, DISFOM_INTERRUPTED, DISFOM_UNSUPPORTED, DISFOM_BAD_PARAMETER
        DISFOM_BAD_BOUNDS, DISFOM_BAD_OFFSETS, DISFOM_BAD_ARGUMENT, DISFOM_NONFINITE_GRADIENT
    ctypedef enum disfom_dtype:
        DISFOM_FLOAT32, DISFOM_FLOAT64
    ctypedef enum disfom_penalty:
        DISFOM_NONE, DISFOM_L1, DISFOM_L1_SQUARED, DISFOM_L1_BALL, DISFOM_LINF, DISFOM_ENTMAX

    ctypedef struct disfom_operand:
        const void *data
        size_t stride
        bint per_coordinate

    ctypedef struct disfom_numbers:
        const double *data
        size_t stride

    ctypedef struct disfom_prox_problem:
        size_t size
        disfom_dtype dtype
        disfom_penalty penalty
        size_t n_rows, length
        const void *v
        disfom_numbers parameter, total, ball_radius, l2_radius
        disfom_operand center, weights, metric, lower, upper, ball_center, ball_weights, l2_center
        const size_t *offsets
        size_t n_segments, workers
        disfom_operand gradient
        disfom_numbers stepsize

    ctypedef struct disfom_prox_answer:
        size_t size
        void *x
        double *tau
        double *mu
        double *y
        double *nu
        size_t failed

cdef int l1(Py_ssize_t n, const double *v, double penalty, double *x) noexcept nogil
cdef int l1_squared(Py_ssize_t n, const double *v, double rho, double *x) noexcept nogil
cdef int l1_ball(Py_ssize_t n, const double *v, double radius, double *x) noexcept nogil
cdef int simplex(Py_ssize_t n, const double *v, double total, double *x) noexcept nogil

cdef int l1_float(Py_ssize_t n, const float *v, double penalty, float *x) noexcept nogil
cdef int l1_squared_float(Py_ssize_t n, const float *v, double rho, float *x) noexcept nogil
cdef int l1_ball_float(Py_ssize_t n, const float *v, double radius, float *x) noexcept nogil
cdef int simplex_float(Py_ssize_t n, const float *v, double total, float *x) noexcept nogil

cdef int l1_step(
    Py_ssize_t n, double *x, const double *gradient, double stepsize, int penalty, double parameter
) noexcept nogil
cdef int l1_step_float(
    Py_ssize_t n, float *x, const float *gradient, double stepsize, int penalty, double parameter
) noexcept nogil

cdef int solve(const disfom_prox_problem *problem, disfom_prox_answer *answer) noexcept nogil
cdef const char *message(int status) noexcept nogil
