"""Gives `Newton` the exact Hessian of a linear model with a convex loss."""

from __future__ import annotations

import itertools
import math
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse
from scipy.special import softmax

from disfom import _prox
from disfom._checks import checks
from disfom._checks.types import Array, Matrix
from disfom._linear.losses import LEAST_PROBABILITY, Squared
from disfom._optimize.descent import ROUNDINGS
from disfom._optimize.models import Model
from disfom._optimize.subproblem import Subproblem
from disfom._sets.box import Box
from disfom._solvers import least_squares

if TYPE_CHECKING:
    from disfom._linear.risk import Risk

# A step copies at most this many entries of X, which take 2 GiB.
_MOST_COPIED = 1 << 28
# A dense Hessian has at most this many rows. A step on one then takes about a second.
_MOST_DENSE = 2048
# This share of its diagonal is added to a dense Hessian. Rounding then cannot move x far along a
# flat direction, such as the one in which a softmax adds the same to every class.
_RIDGE = 1e-10
# A working set gains as many columns as are in use, and at least this many.
_LEAST_ADDED = 64
# A sweep spends as long on one entry as the active set does on this much of the cube of its order.
_FLOPS_PER_ENTRY = 100
# Sweeps stop once their gain is this share of all so far, or the residuals are down to rounding.
# The share is the square of the factor by which a step then cuts the error.
_FORCING, _ROUNDING = 1e-2, ROUNDINGS * math.ulp(1)


class ExactHessian(Model):
    """With one score for a row, a step is a weighted least squares fit, as in IRLS. A softmax, or a
    Euclidean ball, needs the Hessian itself. The subproblem may leave out the intercept."""

    def __init__(self, risk: Risk, subproblem: Subproblem) -> None:
        self._risk, self._subproblem = risk, subproblem
        self._is_squares = len(risk.shape) == 1 and subproblem.radius == math.inf
        self._is_quadratic = self._is_squares and isinstance(risk.loss, Squared)
        # Least squares can leave out coordinates in a box, and a dense Hessian only with no set.
        is_box = self._is_squares and isinstance(subproblem.region, Box)
        self._is_coupled = subproblem.radius < math.inf or not (is_box or subproblem.region is None)
        self._n_outside = math.prod(risk.shape) - subproblem.l1.size
        self._l1, self._lower, self._upper = (
            np.append(own, np.full(self._n_outside, free))
            for own, free in zip(
                (subproblem.l1, *subproblem.bounds), (0, -np.inf, np.inf), strict=True
            )
        )
        self._is_whole = True  # The latest step minimised the model exactly, in all the variables.

    def is_last(self, share: float, curvature: float, value: float) -> bool:
        """A whole step squares the error, so one that the value cannot show leaves rounding."""
        is_solved = self._is_quadratic or (self._is_whole and curvature <= math.ulp(value))
        return share == 0 or (share == 1 and is_solved)

    def minimiser(self, x: Array, gradient: Array) -> tuple[Array, float]:
        risk, subproblem, chosen = self._risk, self._subproblem, self._working_set(x, gradient)
        A = self._columns(chosen)
        scores = A @ x[chosen]
        if not self._is_squares:
            moving = np.arange(x.size).reshape(x.shape)[chosen].ravel()
            return subproblem.solve(self._hessian(A, scores), x, gradient, moving)
        weights, targets = risk.loss.as_squares(scores, risk.targets)
        roots = np.sqrt(risk.weighted(weights))
        A, z = _scaled_rows(A, roots), np.zeros(x.size)
        z[chosen] = self._fitted(A, roots * targets, x[chosen], chosen)
        change, slopes = A @ (z - x)[chosen], (z - x)[: risk.X.shape[1]]
        return z, float(change @ change + risk.l2 * slopes @ slopes)

    def _fitted(self, A: Matrix, b: Array, x: Array, chosen: Array) -> Array:
        """Solves the least squares problem on the `chosen` columns, from `x`.

        On sparse columns, coordinate descent may first try for as long as a factorisation takes.
        """
        l1, lower, upper = self._l1[chosen], self._lower[chosen], self._upper[chosen]
        l2 = self._risk.l2 * (chosen < self._risk.X.shape[1])
        if checks.is_sparse(A) and not (self._is_coupled or self._is_quadratic):
            sweeps, floor = x.size**3 // (_FLOPS_PER_ENTRY * (A.nnz + 1)), _ROUNDING**2 * (b @ b)
            if _prox.sweep_columns(A, b - A @ x, x, l1, l2, lower, upper, sweeps, _FORCING, floor):
                self._is_whole = False
                return x
        n, region = x.size - self._n_outside, self._subproblem.region
        if region is not None and not self._is_coupled:
            region = Box(lower[:n], upper[:n])
        # A start with no zero, such as a simplex's middle, would free every coordinate at once.
        start = None if self._is_coupled and x[:n].all() else x[:n]
        own = {"l1": l1[:n], "l2": l2[:n], "start": start}
        return np.asarray(least_squares.solve({"A": A, "b": b}, own, region, 1, False, x.size - n))

    def _working_set(self, x: Array, gradient: Array) -> Array:
        """Returns the rows of x that the step may change, in order, with any intercept.

        Unless a set couples them, those are the rows in use and the ones that most exceed their
        penalty.
        """
        if self._is_coupled or self._is_quadratic:
            return np.arange(len(x))
        slope = gradient.ravel()
        pull = np.abs(slope) * np.where(slope > 0, self._lower < 0, self._upper > 0)
        with np.errstate(all="ignore"):
            excess = np.where(x.ravel() != 0, np.inf, np.where(pull > 0, pull / self._l1, 0))
        excess = excess.reshape(len(x), -1).max(axis=1)
        excess[self._risk.X.shape[1] :] = np.inf
        in_use, wanted = int(np.isinf(excess).sum()), np.flatnonzero(excess > 1)
        count = in_use + max(in_use, _LEAST_ADDED)
        self._is_whole = wanted.size <= count
        return (
            wanted
            if self._is_whole
            else np.sort(wanted[np.argpartition(-excess[wanted], count)[:count]])
        )

    def _columns(self, chosen: Array) -> Matrix:
        """Returns a copy of these columns in float64, with ones for the intercept."""
        X, has_intercept = self._risk.X, self._risk.has_intercept
        own = chosen[: chosen.size - has_intercept]
        X = X if own.size == X.shape[1] else X[:, own]
        if X.size > _MOST_COPIED:
            raise ValueError(f"a step would copy over {_MOST_COPIED:,} entries of X")
        ones = np.ones((X.shape[0], int(has_intercept)))
        if checks.is_sparse(X):
            return scipy.sparse.hstack([X, ones], "csc", np.float64)
        return np.concatenate([X, ones], axis=1, out=np.empty((len(X), chosen.size), order="F"))

    def _hessian(self, A: Matrix, scores: Array) -> Array:
        risk, n, n_scores = self._risk, A.shape[1], math.prod(scores.shape[1:])
        if n * n_scores > _MOST_DENSE:
            raise ValueError(f"a dense Hessian takes at most {_MOST_DENSE} variables")

        def gram(weights: Array) -> Array:
            B = _scaled_rows(A.copy(), np.sqrt(risk.weighted(weights)))
            return np.asarray((B.T @ B).toarray() if checks.is_sparse(B) else B.T @ B)

        H = np.zeros((n, n_scores, n, n_scores))
        if scores.ndim == 1:
            H[:, 0, :, 0] = gram(risk.loss.as_squares(scores, risk.targets)[0])
        else:
            # A row's Hessian is Σ pₖpₗ(eₖ − eₗ)(eₖ − eₗ)ᵀ over pairs, in which nothing cancels.
            p, true = softmax(scores, axis=1), (np.arange(len(scores)), risk.targets)
            p[true] = np.maximum(p[true], LEAST_PROBABILITY)
            for j, k in itertools.combinations(range(n_scores), 2):
                H[:, j, :, k] = H[:, k, :, j] = -gram(p[:, j] * p[:, k])
                H[:, j, :, j] -= H[:, j, :, k]
                H[:, k, :, k] -= H[:, j, :, k]
        return H.reshape(n * n_scores, n * n_scores) * (1 + _RIDGE * np.eye(n * n_scores))


def _scaled_rows(A: Matrix, factors: Array) -> Matrix:
    """Scales the rows of a dense or CSC matrix in place."""
    if checks.is_sparse(A):
        A.data *= factors[A.indices]
    else:
        A *= factors[:, None]
    return A
