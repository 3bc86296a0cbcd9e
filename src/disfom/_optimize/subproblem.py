"""Minimises a quadratic with a dense Hessian, plus a run's penalty, on its set."""

import functools
import math
import operator

import numpy as np
import scipy.optimize

from disfom import prox
from disfom._checks.types import Array, Shape
from disfom._optimize.objective import Objective
from disfom._problem.record import Problem
from disfom._sets import ConvexSet
from disfom._sets.base import projection_of
from disfom._sets.box import Box
from disfom._sets.l1_ball import L1Ball
from disfom._sets.polyhedron import Polyhedron
from disfom._sets.simplex import Simplex

# The search for a ball's multiplier widens its bracket by this factor.
_WIDENING = 16


def polyhedral_part(p: Problem, shape: Shape) -> ConvexSet | None:
    """Returns the set of a problem with one vector, less any Euclidean ball, in this shape."""

    def shaped(name: str) -> Array:
        return np.broadcast_to(np.ravel(p.or_default(name)), p.v.size).reshape(shape)

    parts: list[ConvexSet] = []
    if p.lower is not None:
        parts += [Box(shaped("lower"), shaped("upper"))]
    if p.total is not None:
        parts += [Simplex(np.ravel(p.total)[0])]
    if p.ball_radius is not None:
        radius = np.ravel(p.ball_radius)[0]
        parts += [L1Ball(radius, shaped("ball_center"), weights=shaped("ball_weights"))]
    if p.A is not None:
        parts += [Polyhedron(p.A.reshape(p.A.shape[-2:]), p.row_lower.ravel(), p.row_upper.ravel())]
    return functools.reduce(operator.and_, parts) if parts else None


class Subproblem:
    """Holds the penalty `l1` and the set `region` of the flattened x, as the active set takes them.

    That takes no Euclidean ball, so `region` lacks it, and `radius` is infinite if there is none.
    """

    def __init__(self, objective: Objective, x0: Array) -> None:
        self._objective, p = objective, projection_of(x0, objective.region)
        self.l1 = np.broadcast_to(0 if objective.l1 is None else objective.l1, x0.shape).ravel()
        self.region = polyhedral_part(p, (x0.size,))
        self.bounds = [bound.ravel() for bound in objective.bounds(x0)]
        self.radius = float(np.ravel(p.or_default("l2_radius"))[0])
        self._center = np.ravel(p.or_default("l2_center"))

    def solve(
        self, H: Array, x: Array, gradient: Array, moving: Array | slice = slice(None)
    ) -> tuple[Array, float]:
        """Returns the minimiser z of the quadratic with this gradient at x, and (z − x)ᵀH(z − x).

        With no set, H may be for only the entries `moving` of the flattened x.
        """
        start, slope, z = x.ravel()[moving], gradient.ravel()[moving], x.flatten()
        if self._objective.region is None:  # To solve for the move keeps a short one's digits.
            z[moving] += prox.quadratic(H, slope, l1=self.l1[moving], center=-start, start=0)
        else:
            z = self._on_set(H, slope - H @ start, x)
        with np.errstate(all="ignore"):
            return z.reshape(x.shape), float((z[moving] - start) @ H @ (z[moving] - start))

    def _on_set(self, H: Array, g: Array, x: Array) -> Array:
        """A Euclidean ball's multiplier μ adds μ·I to H, as in a trust region's subproblem."""
        z = outside = x.ravel()

        def room(mu: float) -> float:
            """It is positive inside the ball, and nearly linear in μ (Moré and Sorensen, 1983)."""
            nonlocal z, outside
            shifted = (H + mu * np.eye(len(H)), g - mu * self._center) if mu else (H, g)
            z = prox.quadratic(*shifted, l1=self.l1, constraint=self.region, start=z)
            length = math.hypot(*(z - self._center))
            found = self.radius / length - 1 if length else 1
            outside = z if found <= 0 else outside
            return found

        if room(0) >= 0:
            return z
        low, high = 0.0, (float(np.abs(g).sum() + self.l1.sum()) / self.radius) or 1.0
        while room(high) < 0:
            low, high = high, _WIDENING * high
        scipy.optimize.brentq(room, low, high, xtol=math.ulp(0), disp=False)
        # A proximal gradient step from just outside ends on the sphere, and keeps every kink.
        stepsize = 1 / (np.trace(H) + high)
        v = (outside - stepsize * (g + H @ outside)).reshape(x.shape)
        return self._objective.prox(v, stepsize).ravel()
