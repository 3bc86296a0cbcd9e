# cython: language_level=3, auto_pickle=False
"""Checks an operator's arguments once, arranges the batch, and passes it to C.

It is compiled because the interpreter would take longer over it than a small kernel does.
`solve.pyi` gives each function's contract.
"""

cimport numpy as cnp
from libc.float cimport DBL_MAX

from disfom._c_library cimport disfom_enter_default_mode, disfom_mode, disfom_restore_mode
from disfom._checks.arguments cimport amounts, thread_count, working_array
from disfom._problem.matrices cimport (
    arranged, axes_of, deliver, length_as_it_is, per_vector, workspace,
)
from disfom._prox cimport needs_doubles, solve as solve_in_c, solve_fields

import functools

import numpy as np

from disfom._checks import checks
from disfom._problem import fields as _fields, labels, record, segments as ragged, values
from disfom._problem.axes import Axes
from disfom._problem.groups import COMPLEX_CENTER
from disfom._problem.partition import sorting_of
from disfom import _operators, _sets
from disfom._sets.slack import default_slack
from disfom._solvers import groups as grouped, papers_methods, polyhedral
from disfom._solvers.info import Info

cnp.import_array()

# A C variable needs no look-up.
cdef dict FIELDS = _fields.FIELDS
cdef object PROJECT = _operators.PROJECT, VECTOR = _fields.Scope.VECTOR, FLOAT64 = np.dtype(np.float64)
cdef object as_set = _sets.as_set
cdef double SLACK32 = default_slack(np.float32), SLACK64 = default_slack(np.float64)


def solve(
    operator, v, parameter, constraint, center=None, weights=None, metric=None, axis=None,
    segments=None, groups=None, group_axis=None, out=None, method="auto", options=None, workers=1,
    bint return_info=False,
):
    cdef disfom_mode mode
    disfom_enter_default_mode(&mode)
    try:
        region = None if constraint is None else as_set(constraint)
        plain = is_bare(v) and is_bare(parameter) and is_bare(center) and is_bare(weights)
        plain = plain and is_bare(metric)
        is_grouped = groups is not None or group_axis is not None or is_complex(v)
        if not plain or is_grouped or (region is not None and region._labelled):
            given = {"v": v, "parameter": parameter, "center": center, "weights": weights}
            check_labels(operator, given | {"metric": metric}, region, axis, segments, groups)
        if is_grouped:
            if papers_methods.checked_options(method, options, operator, {}) is not None:
                raise ValueError(f"method {method!r} cannot take complex values or groups; use 'auto'")
            if metric is not None:
                raise ValueError("metric cannot be combined with complex values or groups")
            return grouped.solve(
                solve, operator, given, region, axis=axis, segments=segments, groups=groups,
                group_axis=group_axis, out=out, workers=workers, return_info=return_info,
            )
        fields = read(operator, v, parameter, center, weights, metric)
        of_set = None if region is None else region._host_fields
        return run(operator, fields, of_set, axis, segments, out, method, options, workers, return_info)
    finally:
        disfom_restore_mode(&mode)


def solve_record(problem, workers, segments=None, out=None):
    cdef dict given = {}, of_sets = {}
    for name, value in problem.fields.items():
        field = FIELDS[name]
        if field.scope is VECTOR:
            value = value.item() if value.size == 1 else value[..., 0] if segments is None else value
        (given if field.owner is None else of_sets)[name] = value
    record.require(given, record.fields_of(None) | {"metric"}, "the solvers on the host")
    cdef disfom_mode mode
    disfom_enter_default_mode(&mode)
    try:
        values.check_fields(of_sets)
        of_set = functools.partial(values.rounded, of_sets) if of_sets else None
        fields = read(
            problem.operator, given["v"], given.get("parameter"), given.get("center"),
            given.get("weights"), given.get("metric"),
        )
        return run(problem.operator, fields, of_set, -1, segments, out, "auto", None, workers, True)
    finally:
        disfom_restore_mode(&mode)


def solve_step(operator, parameter, x, gradient, stepsize, constraint, axis, out, workers):
    cdef disfom_mode mode
    disfom_enter_default_mode(&mode)
    try:
        region = None if constraint is None else as_set(constraint)
        plain = is_bare(x) and is_bare(gradient) and is_bare(parameter) and is_bare(stepsize)
        if not plain or (region is not None and region._labelled):
            given = {"v": x, "gradient": gradient, "parameter": parameter, "stepsize": stepsize}
            check_labels(operator, given, region, axis, None, None)
        fields = read(operator, x, parameter, None, None, None)
        v, fields["stepsize"] = fields["v"], amounts(stepsize, "stepsize", DBL_MAX)
        gradient = fields["gradient"] = like(v, gradient, "gradient")
        if not cnp.PyArray_SAMESHAPE(<cnp.ndarray?>gradient, <cnp.ndarray>v):
            raise ValueError(f"gradient has shape {gradient.shape}, but x has shape {v.shape}")
        of_set = None if region is None else region._host_fields
        return run(operator, fields, of_set, axis, None, out, "auto", None, workers, False)
    finally:
        disfom_restore_mode(&mode)


cdef inline bint is_bare(value) noexcept:
    """True if it is of a common type that has no labels."""
    return value is None or type(value) is float or type(value) is int or cnp.PyArray_CheckExact(value)


cdef inline bint is_complex(value) except -1:
    if cnp.PyArray_CheckExact(value):
        return cnp.PyArray_ISCOMPLEX(<cnp.ndarray>value)
    return checks.is_complex(value)


cdef dict read(operator, given, parameter, center, weights, metric):
    """The operator's own fields as arrays and floats. The kernels check each coordinate's values."""
    cdef cnp.ndarray v = working_array(given, "v")
    cdef dict fields = {"v": v}
    if operator is not PROJECT:
        fields["parameter"] = amounts(parameter, operator.parameter, operator.most)
    if center is not None:
        if is_complex(center):
            raise TypeError(COMPLEX_CENTER)
        fields["center"] = like(v, center, "center")
    if weights is not None:
        fields["weights"] = like(v, weights, "weights")
    if metric is not None:
        fields["metric"] = like(v, metric, "metric")
    return fields


cdef like(cnp.ndarray v, value, str name):
    if cnp.PyArray_CheckExact(value) and (<cnp.ndarray>value).descr is v.descr:
        return value
    return checks.rounded(checks.real_array(value, name), v.dtype)


cdef check_labels(operator, dict given, region, axis, segments, groups):
    own = {name: value for name, value in given.items() if not is_bare(value)}
    if groups is not None:  # There is then a weight for each group, and not for each coordinate.
        own.pop("weights", None)
    found = labels.of_fields(operator, own) + ([] if region is None else list(region._labelled))
    found += labels.of_points({"groups": groups})
    if len(found) + (segments is not None) > 1:
        labels.check_aligned(found, Axes(np.shape(given["v"]), axis), segments)


cdef run(operator, dict fields, of_set, axis, segments, out, method, options, workers, bint return_info):
    """`of_set` is None, or gives the set's fields for a dtype."""
    cdef cnp.ndarray x, answer, v = fields["v"]
    cdef bint is_float32 = cnp.PyArray_TYPE(v) == cnp.NPY_FLOAT32
    cdef double slack = SLACK32 if is_float32 else SLACK64
    cdef size_t threads = thread_count(workers)
    if of_set is not None:
        fields.update(of_set(v.dtype))
    if not (type(method) is str and <str>method == "auto" and options is None):
        options = papers_methods.checked_options(method, options, operator, fields)
    if segments is not None and options is not None:
        raise ValueError(f"method {options['method']!r} cannot take segments; use 'auto'")
    cdef bint widens = is_float32 and of_set is not None and needs_doubles(operator, fields)
    cdef Py_ssize_t length = -1 if widens or segments is not None else length_as_it_is(v, fields, axis)
    axes = None if length >= 0 else axes_of(v, axis)
    cdef size_t n_vectors = cnp.PyArray_SIZE(v) // length if axes is None else axes.n_vectors
    x = answer = workspace(v, out, axes, fields, options is None and segments is None and n_vectors == 1)
    if widens and options is None:
        # C would widen the set as it was rounded. Here no rounding decides whether it is empty.
        fields, answer = values.widened(fields) | of_set(FLOAT64), np.empty_like(x, FLOAT64)

    y = None
    if axes is None:
        found = solve_fields(
            operator, fields, slack, n_vectors, length, x, threads, return_info, options, None, None
        )
    elif segments is not None:
        sorting = sorting_of(segments, axes.length)
        axes = Axes(axes.shape, axis, "axis", sorting.n_parts)
        problem = ragged.arranged(operator, fields, axes, sorting, slack)
        found = by_segments(problem, sorting.places, answer, threads, return_info)
    elif "A" in fields:
        found, y = polyhedral.solve(arranged(operator, fields, axes, slack), answer, threads, return_info)
    else:
        found = solve_in_c(arranged(operator, fields, axes, slack), answer, threads, return_info, options)
    if answer is not x:
        values.narrow(answer, x)
    result = deliver(x, axes, out)
    if not return_info:
        return result
    return result, info_of(found, y, fields, axes_of(v, axis) if axes is None else axes)


cdef by_segments(problem, places, cnp.ndarray x, size_t threads, bint with_info):
    """`places` is None, or undoes the sorting of the positions by segment."""
    if places is None:
        return solve_in_c(problem, x, threads, with_info)
    in_order = np.empty_like(problem.v)
    found = solve_in_c(problem, in_order, threads, with_info)
    np.take(in_order, places, axis=1, out=x.reshape(in_order.shape), mode="clip")
    return found


cdef info_of(found, y, dict fields, axes):
    """The multipliers in the batch's shape. `y` is None, or has those of a polyhedron's rows."""
    cdef dict own = {"tau": found["tau"], "mu": found["mu"], "iterations": found["iterations"]}
    if y is not None or "total" in fields:
        own["y"] = found["y"][:, None] if y is None else y
    if "l2_radius" in fields:
        own["nu"] = found["nu"]
    cdef bint has_segments = axes.n_segments is not None
    for name, column in own.items():
        own[name] = ragged.per_segment(column.copy(), axes) if has_segments else per_vector(column, axes)
    return Info(**own)
