# cython: language_level=3, boundscheck=False, wraparound=False, auto_pickle=False
"""The compiled entry: a record in, the GIL off, a status to an exception.

`_prox.pyi` gives each function's contract.
"""

cimport numpy as cnp
from cpython.exc cimport PyErr_CheckSignals
from cpython.ref cimport PyObject
from libc.math cimport INFINITY
from libc.string cimport memcpy, memset

from disfom._c_library cimport *
from disfom._problem.matrices cimport is_plain

import os

import numpy as np

from disfom._checks.errors import InfeasibleError
from disfom._problem import penalties, record
from disfom._problem.fields import FIELDS, Scope

cnp.import_array()

SLACK_IN_EPS, ROW_SLACK = DISFOM_SLACK_IN_EPS, DISFOM_ROW_SLACK

cdef dict PENALTIES = {
    penalties.NONE.operator: DISFOM_NONE,
    penalties.L1.operator: DISFOM_L1,
    penalties.L1_SQUARED.operator: DISFOM_L1_SQUARED,
    penalties.L1_BALL.operator: DISFOM_L1_BALL,
    penalties.LINF.operator: DISFOM_LINF,
}
cdef dict METHODS = {
    "auto": DISFOM_AUTO, "sort": DISFOM_SORT, "bisect": DISFOM_BISECT, "admm": DISFOM_ADMM
}


cdef class Member:
    """Where in `disfom_problem` a field of the record goes."""

    cdef size_t offset, index
    cdef bint is_rounded, per_coordinate


cdef disfom_problem blank
cdef dict MEMBERS = {}
cdef enum:
    MOST_MEMBERS = 32


cdef accept(str name, disfom_operand *operand):
    assert len(MEMBERS) < MOST_MEMBERS
    cdef Member member = Member()
    member.offset, member.index = <char *>operand - <char *>&blank, len(MEMBERS)
    member.is_rounded = FIELDS[name].is_rounded
    member.per_coordinate = FIELDS[name].scope in (Scope.COORDINATE, Scope.MATRIX)
    MEMBERS[name] = member


accept("v", &blank.v)
accept("parameter", &blank.parameter)
accept("center", &blank.center)
accept("weights", &blank.weights)
accept("metric", &blank.metric)
accept("lower", &blank.lower)
accept("upper", &blank.upper)
accept("total", &blank.total)
accept("ball_radius", &blank.ball_radius)
accept("ball_center", &blank.ball_center)
accept("ball_weights", &blank.ball_weights)
accept("l2_radius", &blank.l2_radius)
accept("l2_center", &blank.l2_center)
accept("A", &blank.normal)
accept("row_lower", &blank.row_lower)
accept("row_upper", &blank.row_upper)


def isa():
    return disfom_isa().decode()


cdef force_isa(str name):
    if name and not disfom_force_isa(os.fsencode(name)):
        supported = []
        while disfom_supported_isa(len(supported)):
            supported.append(disfom_supported_isa(len(supported)).decode())
        raise RuntimeError(
            f"DISFOM_ISA={name!r} is not a code path that this CPU can run; "
            f"choose from {', '.join(supported)}, or unset it"
        )


force_isa(os.environ.get("DISFOM_ISA", ""))


cdef c_bool signal_raised(void *caught) noexcept nogil:
    """Runs Python's signal handlers, and keeps what they raise in the list `caught`."""
    with gil:
        try:
            PyErr_CheckSignals()
        except BaseException as error:
            (<list>caught).append(error)
            return True
    return False


cdef class in_default_mode:
    cdef object function

    def __cinit__(self, function):
        self.function = function

    def __call__(self, *arguments):
        cdef disfom_mode mode
        disfom_enter_default_mode(&mode)
        try:
            return self.function(*arguments)
        finally:
            disfom_restore_mode(&mode)


cdef raise_for(disfom_status status, str where="", str reason=""):
    if status == DISFOM_NONFINITE_V:
        raise ValueError(f"v must be finite, but holds NaN or infinity{where}")
    if status == DISFOM_NONFINITE_CENTER:
        raise ValueError(f"center must be finite in v's dtype, but holds NaN or infinity{where}")
    if status == DISFOM_BAD_WEIGHTS:
        raise ValueError(f"weights must be finite in v's dtype and at least 0, but are not{where}")
    if status == DISFOM_BAD_METRIC:
        raise ValueError(f"metric must be finite and above 0 in v's dtype, but holds {where}")
    if status == DISFOM_INFEASIBLE:
        raise InfeasibleError(f"the feasible set is empty{where}: {reason}")
    if status == DISFOM_OUT_OF_RANGE:
        why = "" if HAS_WIDE_LONG_DOUBLE else ", or the data span more than this platform's range"
        raise OverflowError(f"the answer is too large for v's dtype{where}{why}")
    if status == DISFOM_NO_MEMORY:
        raise MemoryError("could not allocate the solver's working space")
    raise SystemError(f"the solver returned the unexpected status {status}")


cdef str first_bad_entry(metric, size_t n_rows, size_t length, bint is_in_order):
    """Segments may have been sorted, and a position then means nothing to the caller."""
    first = np.flatnonzero(~((metric > 0) & (metric < np.inf)))[0]
    has_coordinates = metric.size == n_rows * length or metric.shape[-1:] == (length,)
    at = f" at coordinate {first % length}" if has_coordinates and is_in_order else ""
    return f"{metric.flat[first]}{at}"


cdef str why_empty(const disfom_problem *problem, bint has_masks):
    reason = "the constraint has no point"
    if problem.l2_radius.data != NULL:
        reason = "no point within the constraint's bounds is in its L2Ball"
    if problem.total.data != NULL:
        reason = "the constraint's lower and upper bounds cannot make up its total"
        if has_masks:
            reason += ", with each coordinate that is -inf in v at its lower bound"
    if problem.penalty == DISFOM_L1_BALL:
        reason += ", or no point of it is within radius of center"
    return reason


cdef void *data_of(cnp.ndarray array, int type_number, size_t size) except NULL:
    if not is_plain(array) or cnp.PyArray_TYPE(array) != type_number:
        raise SystemError("an array is not contiguous, or not of the problem's type")
    if <size_t>cnp.PyArray_SIZE(array) != size:
        raise SystemError("an array does not have the problem's size")
    return cnp.PyArray_DATA(array)


cdef void *optional_data(array, int kind, size_t length) except? NULL:
    return NULL if array is None else data_of(array, kind, length)


cdef disfom_operand bind(
    cnp.ndarray array, int type_number, size_t n_vectors, size_t length
) except *:
    """All the vectors' values in any shape, or what broadcasts against a matrix of them."""
    if array is None:
        return disfom_operand(NULL, 0, False)
    if <size_t>cnp.PyArray_SIZE(array) == n_vectors * length:
        return disfom_operand(data_of(array, type_number, n_vectors * length), length, True)
    cdef int ndim = cnp.PyArray_NDIM(array)
    cdef size_t height = n_vectors if ndim == 2 and cnp.PyArray_DIM(array, 0) != 1 else 1
    cdef size_t width = length if ndim and cnp.PyArray_DIM(array, ndim - 1) != 1 else 1
    return disfom_operand(
        data_of(array, type_number, height * width), width if height > 1 else 0, width == length
    )


cdef inline disfom_dtype dtype_of(cnp.ndarray array) noexcept:
    return DISFOM_FLOAT32 if cnp.PyArray_TYPE(array) == cnp.NPY_FLOAT32 else DISFOM_FLOAT64


cdef inline int number_of(disfom_dtype dtype) noexcept:
    return cnp.NPY_FLOAT32 if dtype == DISFOM_FLOAT32 else cnp.NPY_FLOAT64


cdef read_options(disfom_settings *settings, dict options):
    settings.method = METHODS[options["method"]]
    settings.tol = options.get("tol", 0)
    settings.max_iter = options.get("max_iter", 0)
    settings.residual_tol = options.get("residual_tol", INFINITY)
    settings.beta = options.get("beta", 0)
    settings.time_limit = options.get("time_limit", INFINITY)
    settings.target_objective = options.get("target_objective", -INFINITY)
    settings.feasibility_tol = options.get("feasibility_tol", 0)


include "_solvers/polyhedral/binding.pxi"


cdef unsigned long long mask_of(names) except? 0:
    """A bit for each of these fields. One that the kernel does not know sets them all."""
    cdef unsigned long long mask = 0
    cdef Member member
    for name in names:
        member = MEMBERS.get(name)
        if member is not None:
            mask |= 1ULL << member.index
        elif name != "offsets":  # It goes with any set.
            mask = ~0ULL
    return mask


# The sets that the kernel takes together: under any penalty, and in a projection.
cdef unsigned long long IN_BALL = mask_of(record.fields_of(None, "Box", "L1Ball") | {"metric"})
cdef unsigned long long ON_SIMPLEX = mask_of(record.fields_of(None, "Box", "Simplex") | {"metric"})
cdef unsigned long long ONTO_L2_BALL = mask_of(record.fields_of("Box", "L2Ball") | {"v", "metric"})


cpdef bint takes(dict fields) except -1:
    cdef unsigned long long mask = mask_of(fields)
    return not (mask & ~IN_BALL and mask & ~ON_SIMPLEX and mask & ~ONTO_L2_BALL)


cdef bind_fields(disfom_problem *c, dict fields, size_t n_rows, double *numbers):
    """`numbers` has room for a plain float of each member."""
    cdef Member member
    cdef disfom_operand *operand
    for name, value in fields.items():
        member = MEMBERS.get(name)
        if member is None:
            record.require([name], ["offsets"], "the kernel")
            continue
        operand = <disfom_operand *>(<char *>c + member.offset)
        if type(value) is float and not member.is_rounded:
            numbers[member.index] = value
            operand.data = &numbers[member.index]
        else:
            operand[0] = bind(
                value,
                number_of(c.dtype) if member.is_rounded else cnp.NPY_FLOAT64,
                n_rows if member.per_coordinate else c.n_vectors,
                c.length if member.per_coordinate else 1,
            )


cdef inline cnp.ndarray gathered(
    const void *first, cnp.npy_intp n_vectors, int type_number=cnp.NPY_FLOAT64
):
    """One member of eight bytes from each `disfom_info`."""
    cdef cnp.ndarray values = cnp.PyArray_EMPTY(1, &n_vectors, type_number, 0)
    cdef cnp.npy_intp i
    for i in range(n_vectors):
        memcpy(cnp.PyArray_BYTES(values) + 8 * i, <const char *>first + i * sizeof(disfom_info), 8)
    return values


cdef dict unpack(const disfom_problem *c, const disfom_info *info):
    cdef dict found = {
        "tau": gathered(&info.tau, c.n_vectors),
        "mu": gathered(&info.mu, c.n_vectors),
        "iterations": gathered(&info.iterations, c.n_vectors, cnp.NPY_INT64),
    }
    if c.total.data != NULL or c.normal.data != NULL:
        found["y"] = gathered(&info.y, c.n_vectors)[:, None]
    if c.l2_radius.data != NULL:
        found["nu"] = gathered(&info.nu, c.n_vectors)
    return found


cpdef tuple solve(
    problem, cnp.ndarray x, size_t workers, bint with_info, dict options=None, constraints=None
):
    cdef cnp.ndarray v = problem.v
    if cnp.PyArray_NDIM(v) != 2:
        raise SystemError("the problem is not arranged for the host")
    return solve_fields(
        problem.penalty, problem.fields, problem.slack, cnp.PyArray_DIM(v, 0), cnp.PyArray_DIM(v, 1),
        x, workers, with_info, options, constraints, problem.namer,
    )


cdef tuple solve_fields(
    penalty, dict fields, double slack, size_t n_rows, size_t length, cnp.ndarray x,
    size_t workers, bint with_info, dict options, constraints, namer,
):
    """`solve` on the record's parts. A call on a short vector cannot afford the record itself."""
    cdef disfom_problem c
    cdef double numbers[MOST_MEMBERS]
    memset(&c, 0, sizeof(c))
    c.dtype, c.penalty, c.slack = dtype_of(x), PENALTIES[penalty.operator], slack
    c.n_vectors, c.length = n_rows, length
    offsets = fields.get("offsets")
    if offsets is not None:
        c.n_segments = len(offsets) - 1
        c.offsets = <size_t *>data_of(offsets, cnp.NPY_INTP, c.n_segments + 1)
        c.n_vectors *= c.n_segments
    bind_fields(&c, fields, n_rows, numbers)
    cdef disfom_polyhedron polyhedron
    if constraints is not None:
        polyhedron = bind_polyhedron(constraints, c.n_vectors, c.length)
        c.polyhedron = &polyhedron

    caught = []
    cdef disfom_settings settings
    memset(&settings, 0, sizeof(settings))
    settings.workers = workers
    settings.interrupted, settings.context = signal_raised, <PyObject *>caught
    if options is not None:
        read_options(&settings, options)

    cdef void *answer = data_of(x, number_of(c.dtype), n_rows * length)
    cdef bytearray room = bytearray(c.n_vectors * sizeof(disfom_info) + 1) if with_info else None
    cdef disfom_info *info = <disfom_info *><char *>room if with_info else NULL
    cdef size_t failed = 0
    cdef disfom_status status
    with nogil:
        status = disfom_solve(&c, &settings, answer, info, &failed)
    if caught:
        raise caught.pop()
    if status > DISFOM_UNCONVERGED:
        v = fields["v"].reshape(n_rows, length)[failed if offsets is None else failed // c.n_segments]
        if offsets is not None:
            v = v[c.offsets[failed % c.n_segments] : c.offsets[failed % c.n_segments + 1]]
        where = namer(failed) if namer else record.place(failed, n_rows, offsets)
        if status == DISFOM_BAD_METRIC:
            where = first_bad_entry(fields["metric"], n_rows, length, offsets is None) + where
        raise_for(status, where, why_empty(&c, v.min(initial=0) == -np.inf))
    return unpack(&c, info) if with_info else None, status == DISFOM_OK


cdef int solve_checked(const void *problem, void *answer) noexcept nogil:
    return disfom_solve_checked(problem, answer)


cdef int solve_plain(
    int dtype, int penalty, size_t length, const void *v, double parameter, void *x
) noexcept nogil:
    return disfom_solve_plain(<disfom_dtype>dtype, <disfom_penalty>penalty, length, v, parameter, x)


cdef const char *describe(int status) noexcept nogil:
    return disfom_describe(status)


def mirror_step(
    const double[::1] x, const double[::1] gradient, double stepsize, double p, lower, upper
):
    cdef size_t length = x.shape[0]
    if gradient.shape[0] != x.shape[0]:
        raise SystemError("gradient does not match x")
    cdef disfom_operand low = bind(lower, cnp.NPY_FLOAT64, 1, length)
    cdef disfom_operand high = bind(upper, cnp.NPY_FLOAT64, 1, length)
    z = np.empty(length)
    cdef double *z_data = <double *>cnp.PyArray_DATA(<cnp.ndarray>z)
    cdef disfom_status status
    with nogil:
        status = disfom_mirror_step(length, &x[0], &gradient[0], stepsize, p, low, high, z_data)
    if status != DISFOM_OK:
        raise_for(status)
    return z


def face_gradient(
    cnp.ndarray x not None, g, binds, *, lower=None, upper=None, normal=None, offsets=None
):
    cdef disfom_face face
    cdef int kind = number_of(dtype_of(x))
    face.dtype = dtype_of(x)
    face.n_vectors, face.length = (<object>x).shape
    cdef size_t size = face.n_vectors * face.length
    face.x, face.g = data_of(x, kind, size), data_of(g, kind, size)
    face.lower = bind(lower, kind, face.n_vectors, face.length)
    face.upper = bind(upper, kind, face.n_vectors, face.length)
    face.normal = bind(normal, kind, face.n_vectors, face.length)
    face.offsets, face.n_segments = NULL, 1 if offsets is None else len(offsets) - 1
    if offsets is not None:
        face.offsets = <size_t *>data_of(offsets, cnp.NPY_INTP, face.n_segments + 1)
    face.n_vectors *= face.n_segments
    face.binds = <c_bool *>data_of(binds, cnp.NPY_BOOL, face.n_vectors)
    cdef cnp.ndarray result = np.empty_like(x)
    cdef void *written = data_of(result, kind, size)
    with nogil:
        disfom_face_gradient(&face, written)
    return result


cdef dict GROUP_PASSES = {
    "lengths": DISFOM_LENGTHS, "scale": DISFOM_SCALE, "soft threshold": DISFOM_SOFT_THRESHOLD
}


def group_pass(
    str kind, grouping, cnp.ndarray v not None, center, size_t workers, *, x=None, lengths=None,
    new_lengths=None, weights=None, double penalty=0,
):
    cdef disfom_groups g
    memset(&g, 0, sizeof(g))
    cdef int own = cnp.PyArray_TYPE(v)
    g.dtype = DISFOM_FLOAT32 if own in (cnp.NPY_FLOAT32, cnp.NPY_COMPLEX64) else DISFOM_FLOAT64
    g.outer, g.size, g.inner = grouping.outer, grouping.size, grouping.inner
    g.parts, g.penalty, g.workers = 2 if cnp.PyArray_ISCOMPLEX(v) else 1, penalty, workers
    cdef size_t size = g.outer * g.size * g.inner, count = g.outer * g.inner
    if grouping.offsets is not None:
        g.n_groups = len(grouping.offsets) - 1
        g.offsets = <size_t *>data_of(grouping.offsets, cnp.NPY_INTP, g.n_groups + 1)
        count *= g.n_groups
    g.v, g.x = data_of(v, own, size), optional_data(x, own, size)
    g.center = bind(center, own, 1, size)
    g.lengths = optional_data(lengths, number_of(g.dtype), count)
    g.new_lengths = optional_data(new_lengths, number_of(g.dtype), count)
    g.weights = optional_data(weights, number_of(g.dtype), count)
    cdef disfom_group_pass which = GROUP_PASSES[kind]
    cdef bint finite
    with nogil:
        finite = disfom_run_group_pass(which, &g)
    return finite


include "_adaptive/passes.pxi"
