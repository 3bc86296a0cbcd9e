"""Says how a run ended: its status, its message, and whether to warn."""

import enum
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from disfom._checks.types import Array
from disfom._optimize.descent import Descent
from disfom._optimize.divergence import DivergenceMonitor
from disfom._optimize.steps import Run
from disfom._optimize.tolerance import Tolerance

# A residual is rounding if it is within this many of its terms' last bits. Steps stop at a few, and
# the terms are only estimated.
_ROUNDINGS = 4096


class Ending(enum.Enum):
    """Lists the reasons for which the loop stops, each with its words for k iterations taken."""

    TOLERANCE = "The residual met the tolerance after {k} iterations"
    ITERATIONS = "Completed {k} iterations"
    STALL = "No step changes x after iteration {k}"
    UPHILL = "Every step after iteration {k} raises the value"
    CALLBACK = "The callback stopped the run after iteration {k}"
    GRADIENT = "The gradient at iteration {next} is not finite"
    OVERFLOW = "The step at iteration {next} overflows"


class Status(enum.IntEnum):
    """Lists the values of `result.status`. All but DIVERGED are those of SciPy's BFGS."""

    SUCCESS = 0
    UNFINISHED = 1
    OUT_OF_PRECISION = 2
    NOT_FINITE = 3
    DIVERGED = 4
    STOPPED = 99


class Verdict(NamedTuple):
    status: Status
    message: str

    @property
    def deserves_warning(self) -> bool:
        return self.status not in (Status.SUCCESS, Status.STOPPED)


_SHORT_OF_TOL = {
    Ending.ITERATIONS: (
        Status.UNFINISHED,
        "Raise max_iter. If it hardly helps, put the variables on one scale and check the gradient",
    ),
    Ending.STALL: (
        Status.OUT_OF_PRECISION,
        "x is not stationary. Put the variables on one scale, and check that f is smooth there",
    ),
    Ending.UPHILL: (
        Status.OUT_OF_PRECISION,
        "The value does not follow its slope, so check the gradient, and that f is smooth there",
    ),
}


def verdict_on(
    run: Run,
    x: Array,
    ending: Ending,
    nit: int,
    found: Mapping[str, float],
    tolerance: Tolerance,
    monitor: DivergenceMonitor,
) -> Verdict:
    """Judges a run that ended at `x`, given `fun` and `residual`."""
    said = ending.value.format(k=nit, next=nit + 1)
    is_finite = ending not in (Ending.GRADIENT, Ending.OVERFLOW)
    if is_finite and not math.isfinite(found.get("fun", 0)):
        is_finite, said = False, f"The value after iteration {nit} is not finite"
    residual = found.get("residual", 0)
    is_met = is_finite and tolerance.tol is not None and residual <= tolerance.target
    if divergence := monitor.endless_descent(x) if is_met else monitor.diagnosis(x):
        return Verdict(Status.DIVERGED, f"{said}. The run diverged: {divergence}.")
    if is_met:
        return Verdict(Status.SUCCESS, Ending.TOLERANCE.value.format(k=nit) + ".")
    if not is_finite:
        advice = (
            "Lower any stepsize or start elsewhere, and check that f is finite on the whole set"
        )
        if nit == 0 and ending is not Ending.OVERFLOW:
            advice = "Start from an x0 at which the problem's value and gradient are finite"
        return Verdict(Status.NOT_FINITE, f"{said}. {advice}.")
    if math.isnan(residual):
        why = run.objective.why_no_residual or "the gradient at x is not finite"
        return Verdict(Status.NOT_FINITE, f"{said}, but the residual is NaN, since {why}.")
    if tolerance.tol is None:
        return Verdict(Status.SUCCESS, f"{said}.")

    short = f"{said}, with the residual {residual:.2g} above {tolerance.target:.2g}."
    if ending is Ending.CALLBACK:
        return Verdict(Status.STOPPED, short)
    # Each entry of the residual is set against the terms that cancel in it. That depends neither on
    # the scale of f nor on a variable's unit.
    objective, rounding = run.objective, _ROUNDINGS * float(np.finfo(x.dtype).eps)
    sizes = None if ending is Ending.ITERATIONS else objective.term_sizes(x)

    def is_within(share: float) -> bool:
        return sizes is not None and objective.residual(x, share * sizes) <= tolerance.target

    is_unmoved = residual <= tolerance.tol and _began_at_optimum(run, x, ending)
    if is_unmoved or is_within(min(tolerance.tol, rounding)):
        return Verdict(Status.SUCCESS, f"{said}, and the residual {residual:.2g} is rounding.")
    if is_within(rounding):
        advice = "Raise tol" if x.dtype.itemsize > 4 else "Pass x0 in float64"
        advice = f"The rounding of {x.dtype} allows no more. {advice}"
        return Verdict(Status.OUT_OF_PRECISION, f"{short} {advice}.")
    status, advice = _SHORT_OF_TOL[ending]
    return Verdict(status, f"{short} {advice}.")


def _began_at_optimum(run: Run, x: Array, ending: Ending) -> bool:
    """Whether the steps found nothing to gain, so that the first gradient was itself rounding."""
    objective = run.objective
    if ending is Ending.UPHILL or run.max_iter == 0 or not objective.has("value"):
        return ending is Ending.STALL
    start = Descent(objective, run.x0)
    return abs(start.lowest - objective.value(x)) <= start.rounding(x, objective.gradient(x))
