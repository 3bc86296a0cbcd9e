"""Tells a run that diverged from one that is only noisy."""

import array
import bisect
import math
import statistics

import numpy as np

from disfom import prox
from disfom._checks.errors import SolverError
from disfom._checks.types import Array
from disfom._optimize.descent import Descent
from disfom._optimize.norms import distance, largest
from disfom._optimize.steps import Run

# The gradients of up to this many iterations stand for each end of the run.
_WINDOW = 6
# A gradient has grown if it is this many times as large as all the first ones.
_GROWTH = 10.0
# Noise alone makes m gradients r times smaller than usual with a chance of about r⁻ᵐ. So a short
# run must show more growth, to keep the chance of a false verdict this low.
_FALSE_ALARMS = 1e-6
# A run that stays within this share of ‖x0‖ of its start has not diverged.
_NEARBY = 0.01
# The distance from the start is noted whenever the run has grown by this factor.
_SPACING = 1.1
# The noise of samples may leave the value this share of itself above a start at the optimum.
_NOISE = 0.1
# A run has no end in sight if it is this many times as far as its first move, and as far again
# would gain this share of what it has gained. On −log x that share is still 1/52 at x = 1/eps.
_FAR, _STILL_FALLING = 1e5, 0.01
_TOO_LONG = "Lower the stepsize or raise the batch size, and check the gradient's sign"


class DivergenceMonitor:
    """Notes the gradients' sizes and the distance travelled, and judges them when the run ends.

    Noise may raise the value and the residual of a run that starts at the optimum, but it is in
    the first gradients too. So the verdict rests on growth beyond those, or on a clear rise.
    """

    def __init__(self, run: Run, is_exact: bool) -> None:
        self._run, self._is_exact = run, is_exact
        self._sizes = array.array("d")  # These start with the first gradient that is not zero.
        self._iterations, self._distances = [0], [0.0]
        self._k = 0

    def note(self, k: int, x: Array, gradient_size: float) -> None:
        self._k = k
        if gradient_size or self._sizes:
            self._sizes.append(gradient_size)
        if k >= _SPACING * self._iterations[-1]:
            self._iterations.append(k)
            self._distances.append(distance(x, self._run.x0))

    def diagnosis(self, x: Array) -> str | None:
        """Returns how the run that ended at `x` diverged and what to do, or None if it did not."""
        return self._runaway(x) or self._rise(x)

    def endless_descent(self, x: Array) -> str | None:
        """The same for a run whose gradient has faded, as that of −log x does, with no minimum."""
        objective, x0 = self._run.objective, self._run.x0
        travelled, first = distance(x, x0), next(filter(None, self._distances), math.inf)
        if not (objective.has("value") and travelled > _FAR * first):
            return None
        here, beyond = objective.value(x), prox.project(x + (x - x0), objective.region)
        with np.errstate(all="ignore"):
            if not here - objective.value(beyond) > _STILL_FALLING * (objective.value(x0) - here):
                return None
        return (
            f"it went {travelled:.2g} from x0, and its value still falls. If the objective has no "
            "lower bound, add a constraint, and otherwise lower tol"
        )

    def _rise(self, x: Array) -> str | None:
        objective, x0 = self._run.objective, self._run.x0
        if not objective.has("value") or not math.isfinite(last := objective.value(x)):
            return None
        start = Descent(objective, x0)
        first = start.lowest
        noise = 0 if self._is_exact else _NOISE * abs(first)
        if not last > first + noise or start.admits(x0, self._run.estimates.again(x0), last):
            return None
        return f"its value rose from {first:.3g} to {last:.3g}. {_TOO_LONG}"

    def _runaway(self, x: Array) -> str | None:
        travelled = distance(x, self._run.x0)
        if len(self._sizes) < 2 or travelled <= _NEARBY * largest(self._run.x0):
            return None
        growth, has_grown = self._gradient_growth()
        if has_grown and self._value_rose(x):
            return f"its gradient grew {growth:.2g} times, and its value rose. {_TOO_LONG}"
        # On a slope that never flattens the gradient need not grow, and only the distance shows it.
        first = next(filter(None, self._distances), travelled)
        has_left = growth > 1 / 2 and travelled * np.finfo(np.float64).eps > first
        if (has_left or (has_grown and self._is_still_leaving(travelled))) and self._has_room(x):
            return (
                f"it went {travelled:.2g} from x0, and its gradient did not fall. Check the "
                "gradient's sign, and if the objective has no lower bound, add a constraint. A run "
                "that was only leaving a saddle needs more iterations"
            )
        return None

    def _gradient_growth(self) -> tuple[float, bool]:
        """Returns how many times the gradient grew, and whether that is more than noise can do."""
        window = min(_WINDOW, len(self._sizes) // 2)
        first, last = max(self._sizes[:window]), statistics.median(self._sizes[-window:])
        needed = max(_GROWTH, _FALSE_ALARMS ** (-1 / window))
        if last > needed * first:
            # The first estimates may share one error, and the noise may have grown since.
            first = max(first, largest(self._run.estimates.again(self._run.x0)))
        return last / first, last > needed * first

    def _value_rose(self, x: Array) -> bool:
        objective, x0 = self._run.objective, self._run.x0
        if objective.has("value"):
            return not objective.value(x) <= objective.value(x0)
        # The latest batch's gradient is integrated along the way, by Gauss and Legendre's rule.
        change = objective.penalty(x) - objective.penalty(x0)
        with np.errstate(all="ignore"):
            for node, weight in zip(*np.polynomial.legendre.leggauss(3), strict=True):
                point = np.asarray(x0 + float(1 + node) / 2 * (x - x0))
                change += weight / 2 * float(np.vdot(self._run.estimates.again(point), x - x0))
        return not change <= 0

    def _is_still_leaving(self, travelled: float) -> bool:
        """Whether the distance lately grew faster than a random walk's, which is as √k.

        It must also exceed ‖x0‖, since a penalty that draws x to 0 makes f's gradient grow too.
        """
        if travelled <= largest(self._run.x0):
            return False
        earlier = bisect.bisect_right(self._iterations, self._k / _SPACING) - 1
        return travelled * math.sqrt(self._iterations[earlier] / self._k) > self._distances[earlier]

    def _has_room(self, x: Array) -> bool:
        """Whether the set lets a run go on in its direction, until it is many times as far."""
        x0 = self._run.x0
        try:
            with np.errstate(over="raise"):
                beyond = np.asarray(x0 + _GROWTH**2 * (x - x0))
            reached = prox.project(beyond, self._run.constraint)
        except (ArithmeticError, SolverError):
            return True
        return distance(reached, x0) > _GROWTH * distance(x, x0)
