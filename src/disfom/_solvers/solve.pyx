# cython: language_level=3, auto_pickle=False
"""Checks an operator's arguments once, arranges the batch, and chooses a solver on the host.

It is compiled because the interpreter would take longer over it than a small kernel does.
`solve.pyi` gives each function's contract.
"""

cimport numpy as cnp

from disfom._c_library cimport disfom_enter_default_mode, disfom_mode, disfom_restore_mode
from disfom._checks.arguments cimport amounts, thread_count, working_array
from disfom._problem.matrices cimport (
    arranged, axes_of, deliver, length_as_it_is, per_vector, workspace,
)
from disfom._prox cimport solve as by_kernel, solve_fields, takes

import functools

import numpy as np

from disfom._checks import checks
from disfom._problem import fields as _fields, labels, values
from disfom._sets import as_set
from disfom._sets.slack import default_slack
from disfom._solvers import choice, papers_methods
from disfom._solvers.info import Info

cnp.import_array()

# A C variable needs no look-up.
cdef dict FIELDS = _fields.FIELDS
cdef object VECTOR = _fields.Scope.VECTOR, FLOAT64 = np.dtype(np.float64)
cdef double SLACK32 = default_slack(np.float32), SLACK64 = default_slack(np.float64)


def solve(
    penalty, dict given, constraint, *, axis=None, out=None, method="auto", options=None,
    workers=1, bint return_info=False,
):
    cdef disfom_mode mode
    disfom_enter_default_mode(&mode)
    try:
        region = None if constraint is None else as_set(constraint)
        return run(penalty, read(penalty, given, region, axis), region, axis, out, method, options,
                   workers, return_info)
    finally:
        disfom_restore_mode(&mode)


class _SetFields:
    """Takes the place of a set, for fields that a layer has passed."""

    def __init__(self, fields):
        values.check_fields(fields)
        self._host_fields = functools.partial(values.rounded, fields)


def solve_record(problem, workers):
    cdef dict given = {}, of_sets = {}
    for name, value in problem.fields.items():
        field = FIELDS[name]
        if field.scope is VECTOR:
            value = value.item() if value.size == 1 else value[..., 0]
        (given if field.owner is None else of_sets)[name] = value
    cdef disfom_mode mode
    disfom_enter_default_mode(&mode)
    try:
        region = _SetFields(of_sets) if of_sets else None
        fields = read(problem.penalty, given, None, -1)
        return run(problem.penalty, fields, region, -1, None, "auto", None, workers, True)
    finally:
        disfom_restore_mode(&mode)


cdef dict read(penalty, dict given, region, axis):
    """The operator's own fields as arrays and floats. The kernels check each coordinate's values."""
    first = given["v"]
    cdef cnp.ndarray v = working_array(first, "v")
    cdef dict fields = {"v": v}
    cdef bint may_have_labels = v is not first or (region is not None and region._labelled)
    for name, value in given.items():
        if value is None and <str>name != "parameter" or <str>name == "v":
            continue
        may_have_labels |= not (type(value) is float or cnp.PyArray_CheckExact(value))
        if <str>name == "parameter":
            value = amounts(value, penalty.parameter, penalty.most)
        elif not (cnp.PyArray_CheckExact(value) and value.dtype is v.dtype):
            value = checks.rounded(checks.real_array(value, FIELDS[name].keyword), v.dtype)
        fields[name] = value
    if may_have_labels:
        check_labels(penalty, given, region, v, axis)
    return fields


cdef check_labels(penalty, dict given, region, v, axis):
    found = [] if region is None else list(region._labelled)
    own = [name for name, value in given.items() if hasattr(value, "shape")]
    if len(found) + len(own) > 1:
        found = labels.of_fields(penalty, {name: given[name] for name in own}) + found
        labels.check_aligned(found, axes_of(v, axis))


cdef run(penalty, dict fields, region, axis, out, method, options, workers, bint return_info):
    cdef cnp.ndarray x, v = fields["v"]
    cdef double slack = SLACK32 if cnp.PyArray_TYPE(v) == cnp.NPY_FLOAT32 else SLACK64
    cdef size_t threads = thread_count(workers)
    cdef dict multipliers
    if region is not None:
        fields.update(region._host_fields(v.dtype))
    if not (type(method) is str and <str>method == "auto" and options is None):
        options = papers_methods.checked_options(method, options, penalty, fields)
    cdef bint is_for_kernel = options is None and (region is None or takes(fields))
    cdef Py_ssize_t length = length_as_it_is(fields, axis) if is_for_kernel else -1
    axes = None if length >= 0 else axes_of(v, axis)
    cdef size_t n_vectors = cnp.PyArray_SIZE(v) // length if axes is None else axes.n_vectors
    x = workspace(out, axes, fields, options is None and n_vectors == 1)

    if axes is None:
        multipliers = solve_fields(
            penalty, fields, slack, n_vectors, length, x, threads, return_info, None, None, None
        )[0]
    elif is_for_kernel:
        multipliers = by_kernel(arranged(penalty, fields, axes, slack), x, threads, return_info)[0]
    elif options is not None:
        problem = arranged(penalty, fields, axes, slack)
        multipliers = papers_methods.solve(problem, x, threads, options)
    elif cnp.PyArray_TYPE(x) == cnp.NPY_FLOAT64:
        multipliers = choice.solve(arranged(penalty, fields, axes, slack), x, threads)
    else:
        # The set is taken as it was given, so that no rounding decides whether it is empty.
        fields, answer = values.widened(fields) | region._host_fields(FLOAT64), np.empty_like(x, FLOAT64)
        multipliers = choice.solve(arranged(penalty, fields, axes, slack), answer, threads)
        values.narrow(answer, x)

    result = deliver(x, axes, out)
    if not return_info:
        return result
    axes = axes_of(v, axis) if axes is None else axes
    for name, found in multipliers.items():
        multipliers[name] = per_vector(found, axes)
    return result, Info(**multipliers)
