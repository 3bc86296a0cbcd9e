# cython: language_level=3, auto_pickle=False
"""Checks an operator's arguments once, arranges the batch, and chooses a solver on the host.

It is compiled because the interpreter would take longer over it than a small kernel does.
`solve.pyi` gives each function's contract.
"""

cimport numpy as cnp

from disfom._c_library cimport disfom_enter_default_mode, disfom_mode, disfom_restore_mode
from disfom._checks.arguments cimport amounts, thread_count, working_array
from disfom._problem.matrices cimport arranged, axes_of, deliver, per_vector, workspace
from disfom._prox cimport solve as by_kernel

import functools

import numpy as np

from disfom._checks import checks
from disfom._problem import fields as _fields, values
from disfom._sets import as_set
from disfom._sets.slack import default_slack
from disfom._solvers import choice, papers_methods
from disfom._solvers.info import Info

cnp.import_array()

# A C variable needs no look-up.
cdef dict FIELDS = _fields.FIELDS
cdef object VECTOR = _fields.Scope.VECTOR, FLOAT64 = np.dtype(np.float64)
cdef object is_for_kernel = choice.is_for_kernel
cdef double SLACK32 = default_slack(np.float32), SLACK64 = default_slack(np.float64)


def solve(
    penalty, dict given, constraint, *, axis=None, out=None, method="auto", options=None,
    workers=1, bint return_info=False,
):
    cdef disfom_mode mode
    disfom_enter_default_mode(&mode)
    try:
        set_fields = None if constraint is None else as_set(constraint)._host_fields
        return run(penalty, given, set_fields, axis, out, method, options, workers, return_info)
    finally:
        disfom_restore_mode(&mode)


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
        values.check_fields(of_sets)
        set_fields = functools.partial(values.rounded, of_sets) if of_sets else None
        return run(problem.penalty, given, set_fields, -1, None, "auto", None, workers, True)
    finally:
        disfom_restore_mode(&mode)


cdef dict read(penalty, dict given):
    """The operator's own fields as arrays and floats. The kernels check each coordinate's values."""
    cdef cnp.ndarray v = working_array(given["v"], "v")
    cdef dict fields = {"v": v}
    for name, value in given.items():
        if <str>name == "parameter":
            fields[name] = amounts(value, penalty.parameter, penalty.most)
        elif value is not None and <str>name != "v":
            if not (cnp.PyArray_CheckExact(value) and value.dtype is v.dtype):
                value = checks.rounded(checks.real_array(value, FIELDS[name].keyword), v.dtype)
            fields[name] = value
    return fields


cdef run(penalty, dict given, set_fields, axis, out, method, options, workers, bint return_info):
    """`set_fields` gives the constraint's fields for a dtype."""
    cdef dict fields = read(penalty, given), multipliers
    cdef cnp.ndarray v = fields["v"]
    cdef double slack = SLACK32 if cnp.PyArray_TYPE(v) == cnp.NPY_FLOAT32 else SLACK64
    cdef size_t threads = thread_count(workers)
    cdef bint is_auto = type(method) is str and <str>method == "auto" and options is None
    axes = axes_of(v, axis)
    cdef cnp.ndarray x = workspace(out, axes, fields, is_auto)
    if set_fields is not None:
        fields.update(set_fields(v.dtype))
    if not is_auto:
        options = papers_methods.checked_options(method, options, penalty, fields)

    if options is not None:
        multipliers = papers_methods.solve(arranged(penalty, fields, axes, slack), x, threads, options)
    elif set_fields is None or is_for_kernel(penalty, fields):
        multipliers = by_kernel(arranged(penalty, fields, axes, slack), x, threads, return_info)[0]
    else:
        # The set is taken as it was given, so that no rounding decides whether it is empty.
        fields = values.widened(fields) | set_fields(FLOAT64)
        answer = x if cnp.PyArray_TYPE(x) == cnp.NPY_FLOAT64 else np.empty_like(x, FLOAT64)
        multipliers = choice.solve(arranged(penalty, fields, axes, slack), answer, threads)
        values.narrow(answer, x)

    result = deliver(x, axes, out)
    if not return_info:
        return result
    return result, Info(**{name: per_vector(found, axes) for name, found in multipliers.items()})
