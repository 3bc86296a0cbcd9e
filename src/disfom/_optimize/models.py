"""Defines the quadratic models of f that `Newton` minimises."""

from abc import ABC, abstractmethod

import numpy as np

from disfom._checks.errors import SolverError
from disfom._checks.types import Array
from disfom._optimize.descent import first_share
from disfom._optimize.norms import largest
from disfom._optimize.objective import Objective
from disfom._optimize.subproblem import Subproblem

# A BFGS estimate may have this many rows, and then takes 128 MiB.
_MOST_VARIABLES = 4096
# Scaling, and then the update, each keep at least this share of the curvature along a step. It is
# the constant of the damping by Powell (1978).
_DAMPING = 0.2


class Model(ABC):
    """A convex quadratic that has f's gradient at x. All its arrays are in float64."""

    # A run ends after more than this many steps in a row that achieve nothing.
    patience = 1

    @abstractmethod
    def minimiser(self, x: Array, gradient: Array) -> tuple[Array, float]:
        """Returns the feasible z that minimises the model and penalty, and (z − x)ᵀH(z − x)."""

    def update(self, move: Array, change: Array) -> None:  # noqa: B027
        """Learns from a step, and from the change that it made to the gradient."""

    def restart(self, has_gained: bool) -> bool:
        """Starts anew after the steps have stopped, and returns whether that may help."""
        return False

    def is_last(self, share: float, curvature: float, value: float) -> bool:
        """Whether nothing is left to try, after this share of a step has led to this value."""
        return False


class BFGS(Model):
    """Estimates the Hessian from the steps so far, by the damped update of BFGS."""

    patience = 20

    def __init__(self, objective: Objective, x0: Array) -> None:
        self._subproblem, self._first_share = Subproblem(objective, x0), first_share(objective, x0)
        self._H: Array | None = None
        self._sizes: Array | float = 0.0
        self._futile_starts = 0

    def minimiser(self, x: Array, gradient: Array) -> tuple[Array, float]:
        if x.size > _MOST_VARIABLES:
            raise ValueError(f"its BFGS estimate takes at most {_MOST_VARIABLES} variables")
        self._sizes = np.maximum(self._sizes, np.abs(x).ravel())
        if self._H is not None:
            try:
                return self._subproblem.solve(self._H, x, gradient)
            except (ValueError, SolverError):  # Rounding has spoilt the estimate.
                pass
        # The first estimate takes each variable's size for its unit. If that led nowhere, the next
        # gives all variables one unit.
        common = largest(self._sizes) or 1.0
        units = np.where(self._sizes * (not self._futile_starts), self._sizes, common)
        slopes = np.abs(gradient).ravel() + self._subproblem.l1 * (x.ravel() != 0)
        with np.errstate(over="raise"):
            self._H = np.diag(largest(slopes * units) / self._first_share / units / units)
        return self._subproblem.solve(self._H, x, gradient)

    def update(self, move: Array, change: Array) -> None:
        assert self._H is not None
        s, y = move.ravel(), change.ravel()
        if not s.any():  # Rounding swallowed the step, so a longer one must show the curvature.
            self._H *= _DAMPING**2
            return
        with np.errstate(all="ignore"):
            # BFGS is slow to lower an estimate that is too high. So the whole of it is first scaled
            # down to the curvature seen, as by Oren and Luenberger (1974).
            H, seen = self._H, s @ y
            if 0 < (ratio := seen / (s @ H @ s)) < 1:
                H = H * max(ratio, _DAMPING)
            Hs = H @ s
            expected = s @ Hs
            if seen < _DAMPING * expected:
                y = Hs + (1 - _DAMPING) * expected / (expected - seen) * (y - Hs)
            added, removed = y / np.sqrt(s @ y), Hs / np.sqrt(expected)
            H = H + np.outer(added, added) - np.outer(removed, removed)
        self._H = H if np.isfinite(H).all() else None

    def restart(self, has_gained: bool) -> bool:
        self._H, self._futile_starts = None, 0 if has_gained else self._futile_starts + 1
        return self._futile_starts < 2
