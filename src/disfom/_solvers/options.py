"""Checks the `method` and `options` arguments of `disfom.prox`."""

import math
from collections.abc import Callable, Mapping
from typing import Any

from disfom._checks import checks
from disfom._problem.penalties import L1, Penalty
from disfom._sets import Parts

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


def solver_options(
    method: object, options: object, penalty: Penalty, weights: object, parts: Parts
) -> dict[str, Any] | None:
    """One of the paper's methods, with its checked options and their defaults; None for "auto"."""
    if not isinstance(method, str) or method not in _OPTIONS:
        raise ValueError(f"method must be one of {', '.join(_OPTIONS)}, but is {method!r}")
    if method == "auto":
        if options is not None:
            _checked(method, options)
        return None
    unsupported = {
        "the penalty of prox.l1": penalty is L1,
        "weights": weights is not None or parts.ball_weights is not None,
        "a Simplex as constraint": parts.total is not None,
        "a Polyhedron as constraint": parts.rows is not None,
    }
    for what, present in unsupported.items():
        if present:
            raise ValueError(f"method {method!r} cannot take {what}; use 'auto'")
    if method == "sort" and (parts.lower is not None or parts.radius is not None):
        raise ValueError("method 'sort' takes no constraint; use 'auto'")
    return _checked(method, options) | {"method": str(method)}


def _checked(method: str, options: object) -> dict[str, Any]:
    if options is None:
        options = {}
    if not isinstance(options, Mapping):
        raise TypeError(f"options must be a dict, but is a {type(options).__name__}")
    known_checks = _OPTIONS[method]
    result: dict[str, Any] = dict(_DEFAULTS.get(method, {}))
    for name, value in options.items():
        if name not in known_checks:
            known = ", ".join(known_checks) or "none"
            raise ValueError(f"options has {name!r}, but those of method {method!r} are: {known}")
        if value is not None:
            result[name] = known_checks[name](value, f"options[{name!r}]")
    return result
