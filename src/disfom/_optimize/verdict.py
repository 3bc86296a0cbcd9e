"""Says how a run ended: its status, its message, and whether to warn."""

import enum
import math
from collections.abc import Mapping
from typing import NamedTuple


class Ending(enum.Enum):
    """Lists the reasons for which the loop stops, each with its words for k iterations taken."""

    TOLERANCE = "The residual met tol after {k} iterations"
    ITERATIONS = "Completed {k} iterations"
    STALL = "No step changes x after iteration {k}"
    CALLBACK = "The callback stopped the run after iteration {k}"
    GRADIENT = "The gradient at iteration {next} is not finite"
    OVERFLOW = "The step at iteration {next} overflows"


class Status(enum.IntEnum):
    """Lists the values of `result.status`. All but DIVERGED are those of SciPy's BFGS."""

    SUCCESS = 0
    OUT_OF_ITERATIONS = 1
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
        Status.OUT_OF_ITERATIONS,
        " Raise max_iter or tol. If it hardly falls, check the gradient, and scale the variables.",
    ),
    Ending.STALL: (
        Status.OUT_OF_PRECISION,
        " Rounding allows no more, unless the gradient is wrong. Raise tol, which is absolute.",
    ),
    Ending.CALLBACK: (Status.STOPPED, ""),
}


def verdict_on(
    ending: Ending, nit: int, found: Mapping[str, float], tol: float | None, divergence: str | None
) -> Verdict:
    """Judges a run, given its last `fun` and `residual`, and how it diverged if it did."""
    said = ending.value.format(k=nit, next=nit + 1)
    is_finite = ending not in (Ending.GRADIENT, Ending.OVERFLOW)
    if is_finite and not math.isfinite(found.get("fun", 0)):
        is_finite, said = False, f"The value after iteration {nit} is not finite"
    if is_finite and tol is not None and found["residual"] <= tol:
        return Verdict(Status.SUCCESS, Ending.TOLERANCE.value.format(k=nit) + ".")
    if divergence is not None:
        return Verdict(Status.DIVERGED, f"{said}. The run diverged: {divergence}.")
    if not is_finite:
        advice = "Lower any stepsize, and check that the problem is finite on the whole set"
        if nit == 0 and ending is not Ending.OVERFLOW:
            advice = "Start from an x0 at which the problem's value and gradient are finite"
        return Verdict(Status.NOT_FINITE, f"{said}. {advice}.")
    if tol is None:
        return Verdict(Status.SUCCESS, f"{said}.")
    status, advice = _SHORT_OF_TOL[ending]
    return Verdict(
        status, f"{said}, with the residual {found['residual']:.2g} above tol = {tol:.2g}.{advice}"
    )
