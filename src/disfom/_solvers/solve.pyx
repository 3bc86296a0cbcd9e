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

import numpy as np

from disfom._array.rounding import default_slack
from disfom._checks import checks
from disfom._problem import fields as _fields, alignment, segments as ragged, values
from disfom._problem.axes import Axes
from disfom._problem.groups import COMPLEX_CENTER
from disfom._problem.partition import sorting_of
from disfom._problem.record import of_each_vector
from disfom import _sets
from disfom._solvers import groups as grouped, papers_methods, polyhedral
from disfom._solvers.info import Info

cnp.import_array()

# A C variable needs no look-up.
cdef dict FIELDS = _fields.FIELDS
cdef object VECTOR = _fields.Scope.VECTOR, FLOAT64 = np.dtype(np.float64)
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
        if not plain or is_grouped or (region is not None and region._indexes):
            given = dict(v=v, parameter=parameter, center=center, weights=weights, metric=metric)
            if groups is None:
                given, region, segments = aligned(operator, given, region, axis, segments, "segments")
            else:
                given, region, groups = aligned(operator, given, region, axis, groups, "groups")
            parameter = given["parameter"]
        if is_grouped:
            if papers_methods.checked_options(method, options, operator, {}) is not None:
                raise ValueError(f"method {method!r} cannot take complex values or groups; use 'auto'")
            return grouped.solve(
                solve, operator, given, region, axis=axis, segments=segments, groups=groups,
                group_axis=group_axis, out=out, workers=workers, return_info=return_info,
            )
        fields = read(operator, v, parameter, center, weights, metric)
        wide = add_set(operator, fields, region)
        if not (type(method) is str and <str>method == "auto" and options is None):
            options = papers_methods.checked_options(method, options, operator, fields)
        if segments is not None and options is not None:
            raise ValueError(f"method {options['method']!r} cannot take segments; use 'auto'")
        result = run(operator, fields, wide, axis, segments, out, options, workers, return_info)
        if not return_info:
            return result
        x, found, y, axes = result
        return x, info_of(found, y, fields, axes or axes_of(fields["v"], axis))
    finally:
        disfom_restore_mode(&mode)


def solve_record(problem, workers, segments=None, out=None):
    cdef dict given = dict(problem.fields)
    for name, value in problem.fields.items():
        if FIELDS[name].scope is VECTOR:
            given[name] = value.item() if value.size == 1 else value[..., 0] if segments is None else value
    cdef disfom_mode mode
    disfom_enter_default_mode(&mode)
    try:
        values.check_fields(problem.operator, given)
        fields = values.rounded(given, working_array(given["v"], "v").dtype)
        wide = values.rounded(given, FLOAT64) if must_widen(problem.operator, fields) else None
        return run(problem.operator, fields, wide, -1, segments, out, None, workers, True)[:3]
    finally:
        disfom_restore_mode(&mode)


def solve_layer(operator, dict given, region, axis, segments, workers, bint with_info):
    cdef disfom_mode mode
    disfom_enter_default_mode(&mode)
    try:
        get = given.get
        fields = read(operator, get("v"), get("parameter"), get("center"), get("weights"), get("metric"))
        wide = add_set(operator, fields, region)
        found = run(operator, fields, wide, axis, segments, None, None, workers, with_info)
        return (found[0], found[1], fields) if with_info else (found, None, fields)
    finally:
        disfom_restore_mode(&mode)


def solve_step(operator, parameter, x, gradient, stepsize, constraint, axis, out, workers):
    cdef disfom_mode mode
    disfom_enter_default_mode(&mode)
    try:
        region = None if constraint is None else as_set(constraint)
        plain = is_bare(x) and is_bare(gradient) and is_bare(parameter) and is_bare(stepsize)
        if not plain or (region is not None and region._indexes):
            given = {"v": x, "gradient": gradient, "parameter": parameter, "stepsize": stepsize}
            aligned(operator, given, region, axis, None, "segments")
        fields = read(operator, working_array(x, "x"), parameter, None, None, None)
        v, fields["stepsize"] = fields["v"], amounts(stepsize, "stepsize", DBL_MAX)
        gradient = fields["gradient"] = like(v, gradient, "gradient")
        if not cnp.PyArray_SAMESHAPE(<cnp.ndarray?>gradient, <cnp.ndarray>v):
            raise ValueError(f"gradient has shape {gradient.shape}, but x has shape {v.shape}")
        wide = add_set(operator, fields, region)
        return run(operator, fields, wide, axis, None, out, None, workers, False)
    finally:
        disfom_restore_mode(&mode)


cdef dict add_set(operator, dict fields, region):
    """Adds the set's fields. It returns None, or all the fields in float64 if they must be."""
    if region is None:
        return None
    fields.update(region._host_fields(fields["v"].dtype))
    if must_widen(operator, fields):
        return values.widened(fields) | region._host_fields(FLOAT64)


cdef inline bint must_widen(operator, dict fields) except -1:
    """True if v is float32 and its solver works in float64. C would widen the set as it was
    rounded, so the callers widen the exact set, and no rounding decides whether it is empty."""
    is_float32 = cnp.PyArray_TYPE(<cnp.ndarray>fields["v"]) == cnp.NPY_FLOAT32
    return is_float32 and needs_doubles(operator, fields)


cdef inline bint is_bare(value) noexcept:
    """True if it is of a common type that has no index."""
    return value is None or type(value) is float or type(value) is int or cnp.PyArray_CheckExact(value)


cdef inline bint is_complex(value) except -1:
    if cnp.PyArray_CheckExact(value):
        return cnp.PyArray_ISCOMPLEX(<cnp.ndarray>value)
    return checks.is_complex(value)


cdef dict read(operator, given, parameter, center, weights, metric):
    """The operator's own fields as arrays and floats. The kernels check each coordinate's values."""
    cdef cnp.ndarray v = working_array(given, "v")
    cdef dict fields = {"v": v}
    if operator.parameter:
        fields["parameter"] = amounts(parameter, operator.parameter, operator.most, operator.least)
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


cdef tuple aligned(operator, dict given, region, axis, parts, str name):
    own = {name: value for name, value in given.items() if not is_bare(value)}
    found = alignment.of_points({"x" if "gradient" in given else "v": own.pop("v")}) if "v" in own else []
    found += alignment.of_fields(operator, own)
    if not (found or (region is not None and region._indexes)):
        return given, region, parts
    return _sets.base.aligned(found, given, region, Axes(np.shape(given["v"]), axis), parts, name)


cdef run(operator, dict fields, dict wide, axis, segments, out, options, workers, bint with_info):
    """`wide` is None, or has the fields in float64. It returns the answer, and with `with_info` also
    the records of `_prox.solve`, the rows' multipliers or None, and the axes or None."""
    cdef cnp.ndarray x, answer, v = fields["v"]
    cdef double slack = SLACK32 if cnp.PyArray_TYPE(v) == cnp.NPY_FLOAT32 else SLACK64
    cdef size_t threads = thread_count(workers)
    cdef bint widens = wide is not None
    cdef Py_ssize_t length = -1 if widens or segments is not None else length_as_it_is(v, fields, axis)
    axes = None if length >= 0 else axes_of(v, axis)
    cdef size_t n_vectors = cnp.PyArray_SIZE(v) // length if axes is None else axes.n_vectors
    x = answer = workspace(v, out, axes, fields, options is None and segments is None and n_vectors == 1)
    if widens:
        fields, answer = wide, np.empty_like(x, FLOAT64)

    y = None
    if axes is None:
        found = solve_fields(
            operator, fields, slack, n_vectors, length, x, threads, with_info, options, None, None
        )
    elif segments is not None:
        sorting = sorting_of(segments, axes.length, "segments", of_each_vector(fields))
        axes = Axes(axes.shape, axis, "axis", sorting.n_parts)
        problem = ragged.arranged(operator, fields, axes, sorting, slack)
        found = by_segments(problem, sorting.places, answer, threads, with_info)
    elif "A" in fields:
        found, y = polyhedral.solve(arranged(operator, fields, axes, slack), answer, threads, with_info)
    else:
        found = solve_in_c(arranged(operator, fields, axes, slack), answer, threads, with_info, options)
    if answer is not x:
        values.narrow(answer, x)
    result = deliver(x, axes, out)
    return (result, found, y, axes) if with_info else result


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
