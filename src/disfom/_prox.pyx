# cython: language_level=3, boundscheck=False, wraparound=False, auto_pickle=False
"""The compiled entry: a record in, the GIL off, a status to an exception.

`_prox.pyi` gives each function's contract.
"""

cimport numpy as cnp
from cpython.exc cimport PyErr_CheckSignals
from cpython.ref cimport PyObject
from libc.math cimport INFINITY
from libc.string cimport memset

from disfom._c_library cimport *
from disfom._problem.matrices cimport is_plain

import os
import warnings

import numpy as np

from disfom._checks.errors import ConvergenceWarning, InfeasibleError, SolverError
from disfom._problem import record
from disfom._problem.fields import FIELDS, Scope

cnp.import_array()

SLACK_IN_EPS, ROW_SLACK = DISFOM_SLACK_IN_EPS, DISFOM_ROW_SLACK

# The rows of the table of operators in C, by name.
cdef dict ROWS = {}
while disfom_operator_name(<disfom_penalty>len(ROWS)):
    ROWS[disfom_operator_name(<disfom_penalty>len(ROWS)).decode()] = len(ROWS)
cdef dict METHODS = {
    "auto": DISFOM_AUTO, "sort": DISFOM_SORT, "bisect": DISFOM_BISECT, "admm": DISFOM_ADMM
}


cdef class Member:
    """Where in `disfom_problem` a field of the record goes."""

    cdef size_t offset, index
    cdef bint is_rounded, per_coordinate


cdef disfom_problem blank
cdef dict MEMBERS = {}
cdef frozenset OF_POLYHEDRON = record.fields_of("Polyhedron")
cdef enum:
    MOST_MEMBERS = 32


cdef accept(str name, disfom_operand *operand):
    assert len(MEMBERS) < MOST_MEMBERS
    cdef Member member = Member()
    member.offset, member.index = <char *>operand - <char *>&blank, len(MEMBERS)
    member.is_rounded = FIELDS[name].is_rounded
    member.per_coordinate = FIELDS[name].scope is Scope.COORDINATE
    MEMBERS[name] = member


accept("v", &blank.v)
accept("parameter", &blank.parameter)
accept("center", &blank.center)
accept("weights", &blank.weights)
accept("metric", &blank.metric)
accept("gradient", &blank.gradient)
accept("stepsize", &blank.stepsize)
accept("lower", &blank.lower)
accept("upper", &blank.upper)
accept("total", &blank.total)
accept("ball_radius", &blank.ball_radius)
accept("ball_center", &blank.ball_center)
accept("ball_weights", &blank.ball_weights)
accept("l2_radius", &blank.l2_radius)
accept("l2_center", &blank.l2_center)

# The compiler gives each offset of this record.
cdef disfom_info one_info
cdef cnp.dtype INFO = np.dtype({
    "tau": ("f8", <char *>&one_info.tau - <char *>&one_info),
    "mu": ("f8", <char *>&one_info.mu - <char *>&one_info),
    "y": ("f8", <char *>&one_info.y - <char *>&one_info),
    "iterations": ("i8", <char *>&one_info.iterations - <char *>&one_info),
    "nu": ("f8", <char *>&one_info.nu - <char *>&one_info),
})
assert INFO.itemsize == sizeof(disfom_info)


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


cdef disfom_settings listening_for_signals(list caught) noexcept:
    cdef disfom_settings settings
    memset(&settings, 0, sizeof(settings))
    settings.interrupted, settings.context = signal_raised, <PyObject *>caught
    return settings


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


cdef raise_for(disfom_status status, str where="", str reason="", str point="v"):
    """`point` is what the caller's signature calls the field v."""
    dtype = f"{point}'s dtype"
    if status == DISFOM_NONFINITE_V:
        raise ValueError(f"{point} must be finite, but holds NaN or infinity{where}")
    if status == DISFOM_NONFINITE_GRADIENT:
        raise ValueError(f"gradient must be finite in {dtype}, but holds NaN or infinity{where}")
    if status == DISFOM_NONFINITE_CENTER:
        raise ValueError(f"center must be finite in {dtype}, but holds NaN or infinity{where}")
    if status == DISFOM_BAD_WEIGHTS:
        raise ValueError(f"weights must be finite in {dtype} and at least 0, but are not{where}")
    if status == DISFOM_BAD_METRIC:
        raise ValueError(f"metric must be finite and above 0 in {dtype}, but holds {where}")
    if status == DISFOM_INFEASIBLE:
        raise InfeasibleError(f"the feasible set is empty{where}: {reason}")
    if status == DISFOM_OUT_OF_RANGE:
        if not HAS_WIDE_LONG_DOUBLE:
            reason += ", or the data span more than this platform's range"
        raise OverflowError(f"the answer is too large for {dtype}{where}{reason}")
    if status == DISFOM_UNCONVERGED:
        raise SolverError(
            f"the subproblem on constraint was not solved to the promised accuracy{where}"
        )
    if status == DISFOM_NO_MEMORY:
        raise MemoryError("could not allocate the solver's working space")
    raise SystemError(f"the solver returned the unexpected status {status}")


cdef str first_bad_entry(metric, size_t n_rows, size_t length, bint is_in_order):
    """Segments may have been sorted, and a position then means nothing to the caller."""
    first = np.flatnonzero(~((metric > 0) & (metric < np.inf)))[0]
    has_coordinates = metric.size == n_rows * length or metric.shape[-1:] == (length,)
    at = f" at coordinate {first % length}" if has_coordinates and is_in_order else ""
    return f"{metric.flat[first]}{at}"


cdef str why_empty(const disfom_problem *c, bint has_masks):
    """Lists the ways in which this problem's sets can fail to meet."""
    reasons = []
    if c.total.data != NULL and (c.lower.data != NULL or has_masks or c.length == 0):
        reasons.append("the constraint's lower and upper bounds cannot make up its total")
        if has_masks:
            reasons[0] += ", with each coordinate that is -inf in v at its lower bound"
    if c.normal.data != NULL:
        reasons.append("no point within the constraint's bounds meets its row")
    if c.ball_radius.data != NULL and (c.total.data != NULL or c.lower.data != NULL):
        reasons.append("no point that meets the rest of the constraint is in its L1Ball")
    if c.l2_radius.data != NULL:
        reasons.append("no point that meets the rest of the constraint is in its L2Ball")
    if c.penalty == DISFOM_L1_BALL:
        center = "center" if c.gradient.data == NULL else "x"
        reasons.append(f"no point of the constraint is within radius of {center}")
    return ", or ".join(reasons) or "the constraint has no point"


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


cdef disfom_penalty row_of(operator) except *:
    row = ROWS.get(operator.name)
    if row is None:
        raise ValueError(f"the kernels cannot take the operator {operator.name}")
    return row


cdef disfom_support support_for(operator, names, disfom_method method) except *:
    """Asks C about a problem that has these fields. It refuses a field that C has no member for."""
    cdef disfom_problem c
    cdef Member member
    memset(&c, 0, sizeof(c))
    c.penalty = row_of(operator)
    for name in names:
        member = MEMBERS.get(name)
        if member is not None:
            (<disfom_operand *>(<char *>&c + member.offset)).data = &c
        elif name in OF_POLYHEDRON:
            c.polyhedron = <void *>&c
        elif name != "offsets":
            return DISFOM_REFUSED
    if c.polyhedron != NULL:
        c.total.data = NULL  # The simplex's sum will be one of the rows.
    return disfom_support_for(&c, method)


cdef bint needs_doubles(operator, dict fields) except -1:
    """True if C would choose a solver for these fields that works only in float64."""
    return support_for(operator, fields, DISFOM_AUTO) == DISFOM_IN_DOUBLES


def require_solver(operator, fields, str method="auto"):
    solver = f"prox.{operator.name}" if method == "auto" else f"method {method!r}"
    advice = "" if method == "auto" else "; use 'auto'"
    accepted = []
    if support_for(operator, accepted, METHODS[method]) == DISFOM_REFUSED:
        raise ValueError(f"{solver} cannot take the penalty of prox.{operator.name}{advice}")
    for name in fields:
        if support_for(operator, [*accepted, name], METHODS[method]) == DISFOM_REFUSED:
            record.require([name], accepted, solver, advice)
        accepted.append(name)


cdef bind_batch(
    disfom_problem *c, operator, disfom_dtype dtype, size_t n_rows, size_t length, offsets
):
    c.dtype, c.penalty, c.n_vectors, c.length = dtype, row_of(operator), n_rows, length
    if offsets is not None:
        c.n_segments = len(offsets) - 1
        c.offsets = <size_t *>data_of(offsets, cnp.NPY_INTP, c.n_segments + 1)
        c.n_vectors *= c.n_segments


cdef bint bind_fields(disfom_problem *c, dict fields, size_t n_rows, double *numbers) except -1:
    """Returns False if a field has no member. `numbers` has room for a float of each member."""
    cdef Member member
    cdef disfom_operand *operand
    for name, value in fields.items():
        member = MEMBERS.get(name)
        if member is None:
            if name == "offsets" or (c.polyhedron != NULL and name in OF_POLYHEDRON):
                continue
            return False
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
    return True


cpdef solve(problem, cnp.ndarray x, size_t workers, bint with_info, dict options=None, rows=None):
    cdef cnp.ndarray v = problem.v
    if cnp.PyArray_NDIM(v) != 2:
        raise SystemError("the problem is not arranged for the host")
    return solve_fields(
        problem.operator, problem.fields, problem.slack, cnp.PyArray_DIM(v, 0), cnp.PyArray_DIM(v, 1),
        x, workers, with_info, options, rows, problem.namer,
    )


cdef solve_fields(
    operator, dict fields, double slack, size_t n_rows, size_t length, cnp.ndarray x,
    size_t workers, bint with_info, dict options, rows, namer,
):
    """`solve` on the record's parts. A call on a short vector cannot afford the record itself."""
    cdef disfom_problem c
    cdef disfom_polyhedron polyhedron
    cdef double numbers[MOST_MEMBERS]
    memset(&c, 0, sizeof(c))
    offsets, c.slack = fields.get("offsets"), slack
    bind_batch(&c, operator, dtype_of(x), n_rows, length, offsets)
    if rows is not None:
        bind_polyhedron(&c, &polyhedron, rows)

    caught = []
    cdef disfom_settings settings = listening_for_signals(caught)
    settings.workers = workers
    if options is not None:
        read_options(&settings, options)

    cdef void *answer = data_of(x, number_of(c.dtype), n_rows * length)
    cdef cnp.ndarray found = np.empty(c.n_vectors, INFO) if with_info else None
    cdef disfom_info *info = <disfom_info *>cnp.PyArray_DATA(found) if with_info else NULL
    cdef size_t failed = 0
    cdef disfom_status status = DISFOM_UNSUPPORTED
    if bind_fields(&c, fields, n_rows, numbers):
        with nogil:
            status = disfom_solve(&c, &settings, answer, info, &failed)
    if caught:
        raise caught.pop()
    if status == DISFOM_UNSUPPORTED:
        require_solver(operator, fields)
    if status == DISFOM_UNCONVERGED and options is not None:
        warnings.warn(
            f"method {options['method']!r} stopped short of its tolerance; loosen the limits in "
            "options, or use method 'auto'",
            ConvergenceWarning,
            stacklevel=2,  # Compiled code has no frames, so this is the operator's caller.
        )
    elif status != DISFOM_OK:
        where = namer(failed) if namer else record.place(failed, n_rows, offsets)
        raise_for_vector(status, &c, fields, n_rows, failed, where)
    return found


cdef raise_for_vector(
    disfom_status status, const disfom_problem *c, dict fields, size_t n_rows, size_t failed,
    str where,
):
    reason = ""
    if status == DISFOM_BAD_METRIC:
        where = first_bad_entry(fields["metric"], n_rows, c.length, c.offsets == NULL) + where
    elif status == DISFOM_OUT_OF_RANGE and c.gradient.data != NULL:
        reason = ", or stepsize times gradient is"
    elif status == DISFOM_OUT_OF_RANGE and c.l2_radius.data != NULL:
        reason = ", or v's distance from the L2Ball or the metric's span is too large for float64"
    elif status == DISFOM_INFEASIBLE:
        v = fields["v"].reshape(n_rows, c.length)[failed // max(c.n_segments, 1)]
        if c.offsets != NULL:
            v = v[c.offsets[failed % c.n_segments] : c.offsets[failed % c.n_segments + 1]]
        reason = why_empty(c, v.min(initial=0) == -np.inf)
    raise_for(status, where, reason, "v" if c.gradient.data == NULL else "x")


cdef int solve_checked(const void *problem, void *answer) noexcept nogil:
    return disfom_solve_checked(problem, answer)


cdef int solve_plain(
    int dtype, int penalty, size_t length, const void *v, double parameter, void *x
) noexcept nogil:
    return disfom_solve_plain(<disfom_dtype>dtype, <disfom_penalty>penalty, length, v, parameter, x)


cdef int step_in_place(
    int dtype, size_t length, void *x, const void *gradient, double stepsize, int penalty,
    double parameter,
) noexcept nogil:
    return disfom_step_in_place(
        <disfom_dtype>dtype, length, x, gradient, stepsize, <disfom_penalty>penalty, parameter
    )


cdef const char *describe(int status) noexcept nogil:
    return disfom_describe(status)


def mirror_step(cnp.ndarray x not None, gradient, double stepsize, double p, lower, upper):
    cdef size_t length = cnp.PyArray_SIZE(x)
    z = np.empty(length)
    cdef double *point = <double *>data_of(x, cnp.NPY_FLOAT64, length)
    cdef double *slope = <double *>data_of(gradient, cnp.NPY_FLOAT64, length)
    cdef double *answer = <double *>data_of(z, cnp.NPY_FLOAT64, length)
    cdef disfom_operand low = bind(lower, cnp.NPY_FLOAT64, 1, length)
    cdef disfom_operand high = bind(upper, cnp.NPY_FLOAT64, 1, length)
    cdef disfom_status status
    with nogil:
        status = disfom_mirror_step(length, point, slope, stepsize, p, low, high, answer)
    if status != DISFOM_OK:
        raise_for(status)
    return z


def distance(given, b=None):
    cdef disfom_dtype dtype = dtype_of(np.asarray(given))
    cdef int flags = cnp.NPY_ARRAY_IN_ARRAY | cnp.NPY_ARRAY_FORCECAST
    cdef cnp.ndarray a = cnp.PyArray_FROM_OTF(given, number_of(dtype), flags)
    cdef size_t length = cnp.PyArray_SIZE(a)
    b = None if b is None else cnp.PyArray_FROM_OTF(b, number_of(dtype), flags)
    cdef disfom_operand other = bind(b, number_of(dtype), 1, length)
    cdef void *data = cnp.PyArray_DATA(a)
    cdef double found
    with nogil:
        found = disfom_distance(dtype, length, data, other)
    return found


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
include "_autodiff/passes.pxi"
include "_solvers/step.pxi"
include "_solvers/active_set.pxi"
