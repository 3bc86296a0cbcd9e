"""Checks `method` and `options` in `disfom.prox`, which select the paper's own solvers."""

import math
from collections.abc import Callable, Mapping

from disfom import _prox
from disfom._checks import checks
from disfom._problem.operator import Operator
from disfom._problem.record import Fields

Options = dict[str, object]

# Enough halvings to cross the whole range of float64.
_BISECT_STEPS = 2200
# The paper's β for a ball needs about 3,000 iterations for each factor of e.
_ADMM_STEPS = 500_000


def _limit(value: object, name: str) -> int:
    return min(checks.count(value, name), 2**63 - 1)


def _seconds(value: object, name: str) -> float:
    return math.inf if checks.number(value, name) == math.inf else checks.positive(value, name)


_OPTIONS: dict[str, dict[str, Callable[[object, str], float]]] = {
    "auto": {},
    "sort": {},
    "bisect": {"tol": checks.positive, "residual_tol": checks.positive, "max_iter": _limit},
    "admm": {
        "tol": checks.positive,
        "beta": checks.positive,
        "max_iter": _limit,
        "time_limit": _seconds,
        "target_objective": checks.number,
        "feasibility_tol": checks.nonnegative,
    },
}
_DEFAULTS = {"bisect": {"max_iter": _BISECT_STEPS}, "admm": {"max_iter": _ADMM_STEPS}}


def checked_options(
    method: object, options: object, operator: Operator, fields: Fields
) -> Options | None:
    """One of the paper's methods, with its checked options and their defaults; None for "auto"."""
    if not isinstance(method, str) or method not in _OPTIONS:
        raise ValueError(f"method must be one of {', '.join(_OPTIONS)}, but is {method!r}")
    if method != "auto":
        _prox.require_solver(operator, fields, method)
    if options is None:
        options = {}
    if not isinstance(options, Mapping):
        raise TypeError(f"options must be a dict, but is a {type(options).__name__}")
    known_checks = _OPTIONS[method]
    result: Options = {"method": str(method), **_DEFAULTS.get(method, {})}
    for name, value in options.items():
        if name not in known_checks:
            known = ", ".join(known_checks) or "none"
            raise ValueError(f"options has {name!r}, but those of method {method!r} are: {known}")
        if value is not None:
            result[name] = known_checks[name](value, f"options[{name!r}]")
    return None if method == "auto" else result
