"""The paper's own solvers, which `method` and `options` select in `disfom.prox`."""

import math
import warnings
from collections.abc import Callable, Mapping

import numpy as np

from disfom import _prox
from disfom._checks import checks
from disfom._checks.errors import ConvergenceWarning
from disfom._checks.types import Array
from disfom._problem import values
from disfom._problem.penalties import L1_BALL, L1_SQUARED, Penalty
from disfom._problem.record import Fields, Problem, require

Options = dict[str, object]

_UNCONSTRAINED = frozenset({"v", "parameter", "center"})
_IN_BALL_AND_BOX = _UNCONSTRAINED | {"lower", "upper", "ball_radius", "ball_center"}
_ACCEPTED = {"sort": _UNCONSTRAINED, "bisect": _IN_BALL_AND_BOX, "admm": _IN_BALL_AND_BOX}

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
    method: object, options: object, penalty: Penalty, fields: Fields
) -> Options | None:
    """One of the paper's methods, with its checked options and their defaults; None for "auto"."""
    if not isinstance(method, str) or method not in _OPTIONS:
        raise ValueError(f"method must be one of {', '.join(_OPTIONS)}, but is {method!r}")
    if method == "auto":
        if options is not None:
            _checked(method, options)
        return None
    if penalty not in (L1_SQUARED, L1_BALL):
        raise ValueError(
            f"method {method!r} cannot take the penalty of prox.{penalty.operator}; use 'auto'"
        )
    require(fields, _ACCEPTED[method], f"method {method!r}", "; use 'auto'")
    return _checked(method, options) | {"method": str(method)}


def solve(p: Problem, x: Array, workers: int, options: Options) -> dict[str, Array]:
    """Solves into `x`, and returns the keywords of `Info`. Bisection and ADMM work in float64."""
    answer = x
    if options["method"] != "sort" and x.dtype != np.float64:
        p, answer = p.with_fields(values.widened(p.fields)), np.empty_like(x, np.float64)
    multipliers, converged = _prox.solve(p, answer, workers, True, options)
    if not converged:
        warnings.warn(
            f"method {options['method']!r} stopped short of its tolerance; loosen the limits in "
            "options, or use method 'auto'",
            ConvergenceWarning,
            stacklevel=3,  # The compiled code in between has no frames.
        )
    values.narrow(answer, x)
    return multipliers


def _checked(method: str, options: object) -> Options:
    if options is None:
        options = {}
    if not isinstance(options, Mapping):
        raise TypeError(f"options must be a dict, but is a {type(options).__name__}")
    known_checks = _OPTIONS[method]
    result: Options = dict(_DEFAULTS.get(method, {}))
    for name, value in options.items():
        if name not in known_checks:
            known = ", ".join(known_checks) or "none"
            raise ValueError(f"options has {name!r}, but those of method {method!r} are: {known}")
        if value is not None:
            result[name] = known_checks[name](value, f"options[{name!r}]")
    return result
