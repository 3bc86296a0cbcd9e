"""Defines the test problem of Xie, Bi and Liu, arXiv:2406.19475."""

from __future__ import annotations

import warnings

import numpy as np
from numpy.typing import ArrayLike, DTypeLike
from scipy.special import gammainc, ndtr, ndtri

from disfom import prox
from disfom._checks import checks
from disfom._checks.errors import ConvergenceWarning
from disfom._checks.types import Array
from disfom._sets.box import Box

# This is the size of the covariance's random block in the paper's experiments.
_BLOCK_SIZE = 100
# This many values take 256 KiB, so they are still in cache when checked against the truncation.
_DRAWN_AT_ONCE = 1 << 15
# The first three are the constants of the paper's Algorithm 2. It has no limit on its steps.
_ARMIJO, _BACKTRACK, _STOP, _MAX_STEPS = 0.25, 0.5, 1e-10, 100_000


def _fill_with_normals(rng: np.random.Generator, out: Array) -> None:
    """Fills `out` with standard normal values.

    In float32 NumPy's log, sine and cosine are vectorised and its generator is not, so the
    Box–Muller transform takes about half the time of `standard_normal`.
    """
    pairs, odd = divmod(out.size, 2)
    if out.dtype != np.float32 or odd:
        rng.standard_normal(out=out, dtype=out.dtype)
        return
    bits = rng.integers(2**64, size=pairs, dtype=np.uint64).view(np.int32)
    radius, angle = bits.astype(np.float32).reshape(2, pairs)
    np.log((np.abs(radius) + 0.5) * 2.0**-31, out=radius)
    np.sqrt(-2 * radius, out=radius)
    angle *= np.pi * 2.0**-31
    np.multiply(radius, np.cos(angle), out=out[:pairs])
    np.multiply(radius, np.sin(angle), out=out[pairs:])


class NonconvexQuadratic:
    """f(x) = ½ E[(αᵀx − b)²] + λ Σ xᵢ²/(1 + xᵢ²), with b = αᵀx_true + w, on the box [−R, R].

    α = Σ^½ s, where w and the entries of s are standard normals truncated to [−u, u]. Σ is the
    identity but for a random leading block with eigenvalues in (1, 2), and x_true is 1 on that
    block and 0 elsewhere. The block has size min(100, dim).

    Parameters
    ----------
    dim : int
        The number of coordinates.
    rng : int or numpy.random.Generator, optional
        Draws the block.
    bound, truncation, regularization : float
        R, u and λ. The defaults are the paper's.
    sample_dtype : float64 or float32
        A batch holds size × dim values. float32 halves its memory, and is faster to draw.

    Attributes
    ----------
    x0, x_true : ndarray
    constraint : Box
        Pass it to `minimize`, which takes the feasible set from its argument alone.
    lipschitz : float
        L, the Lipschitz constant of the gradient.
    weak_convexity : float
        λ/2 less the least eigenvalue of the quadratic part. f is nonconvex if it is positive.

    Raises
    ------
    ValueError
        If a setting is out of range.

    Examples
    --------
    >>> problem = NonconvexQuadratic(200, rng=0)
    >>> problem.value(problem.reference_solution()) < problem.value(problem.x0)
    True
    """

    __module__ = "disfom.problems"

    def __init__(
        self,
        dim: int,
        *,
        rng: int | np.random.SeedSequence | np.random.Generator | None = None,
        bound: float = 3.0,
        truncation: float = 3.0,
        regularization: float = 2.5,
        sample_dtype: DTypeLike = np.float64,
    ) -> None:
        # A pickle holds the attributes, so their names are a stored format.
        self.dim = checks.count(dim, "dim")
        self._truncation = checks.positive(truncation, "truncation")
        self._lambda = checks.nonnegative(regularization, "regularization")
        self._dtype = np.dtype(sample_dtype)
        if self._dtype not in (np.float32, np.float64):
            raise TypeError(f"sample_dtype must be float32 or float64, but is {self._dtype}")
        bound = checks.positive(bound, "bound")
        self.constraint = Box(-bound, bound)

        generator = checks.generator(rng)
        block = min(_BLOCK_SIZE, self.dim)
        basis = np.linalg.qr(generator.uniform(size=(block, block)))[0]
        spectrum = generator.uniform(1, 2, size=block)
        self._root = (basis * np.sqrt(spectrum)) @ basis.T
        # The paper's σ², in a form that does not cancel for a small u.
        half_square = self._truncation**2 / 2
        self._variance = float(gammainc(1.5, half_square) / gammainc(0.5, half_square))
        self.x_true = (np.arange(self.dim) < block).astype(np.float64)
        self.lipschitz = self._variance * float(spectrum.max()) + 2 * self._lambda
        least = 1.0 if self.dim > block else float(spectrum.min())
        self.weak_convexity = self._lambda / 2 - self._variance * least

    def __repr__(self) -> str:
        return f"NonconvexQuadratic(dim={self.dim})"

    @property
    def x0(self) -> Array:
        return np.zeros(self.dim)

    def sample(self, rng: np.random.Generator, size: int) -> tuple[Array, Array]:
        """The matrix of the vectors s, one to a row, and the noise w."""
        return self._draw(rng, size * self.dim).reshape(size, self.dim), self._draw(rng, size)

    def gradient(self, x: ArrayLike, batch: tuple[Array, Array]) -> Array:
        """The mean gradient on a batch."""
        point = self._point(x)
        s, noise = batch
        errors = s @ self._times_root(point - self.x_true).astype(s.dtype) - noise
        return self._times_root(errors @ s / noise.size) + self._regularizer_gradient(point)

    def value(self, x: ArrayLike) -> float:
        """f(x), in closed form."""
        point = self._point(x)
        error = self._times_root(point - self.x_true)
        regularizer = self._lambda * np.sum(point**2 / (1 + point**2))
        return float(self._variance / 2 * (error @ error + 1) + regularizer)

    def full_gradient(self, x: ArrayLike) -> Array:
        """∇f(x), in closed form."""
        point = self._point(x)
        quadratic = self._variance * self._times_root(self._times_root(point - self.x_true))
        return quadratic + self._regularizer_gradient(point)

    def reference_solution(self) -> Array:
        """The point whose value the paper takes as f*: projected gradient descent from 0, with
        backtracking, until a step is shorter than 1e-10 in ℓ1. It is a stationary point."""
        x = self.x0
        for _ in range(_MAX_STEPS):
            value, gradient, stepsize = self.value(x), self.full_gradient(x), 1.0
            while True:
                trial = prox.project(x - stepsize * gradient, self.constraint)
                if np.abs(trial - x).sum() <= _STOP:
                    return x
                if self.value(trial) <= value + _ARMIJO * gradient @ (trial - x):
                    break
                stepsize *= _BACKTRACK
            x = trial
        warnings.warn(f"no convergence in {_MAX_STEPS} steps", ConvergenceWarning, stacklevel=2)
        return x

    def _point(self, x: ArrayLike) -> Array:
        point = checks.real_array(x, "x").astype(np.float64, copy=False)
        if point.shape != (self.dim,):
            raise ValueError(f"x has shape {point.shape}, but the problem needs {(self.dim,)}")
        return point

    def _times_root(self, vector: Array) -> Array:
        result = vector.astype(np.float64)
        block = len(self._root)
        result[:block] = self._root @ result[:block]
        return result

    def _regularizer_gradient(self, x: Array) -> Array:
        gradient: Array = 2 * self._lambda * x / (1 + x**2) ** 2
        return gradient

    def _draw(self, rng: np.random.Generator, count: int) -> Array:
        """Draws truncated normals. A plain draw that is outside is redrawn by the inverse CDF."""
        values: Array = np.empty(count, self._dtype)
        tail = ndtr(-self._truncation)
        for start in range(0, count, _DRAWN_AT_ONCE):
            part = values[start : start + _DRAWN_AT_ONCE]
            _fill_with_normals(rng, part)
            outside = np.flatnonzero(np.abs(part) > self._truncation)
            part[outside] = ndtri(rng.uniform(tail, 1 - tail, outside.size))
        return values
