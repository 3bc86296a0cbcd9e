"""The settings of the paper's six corollaries, with the bounds of their theorems.

Each bound is on the expected residual of `x_sampled`. The plans are far more cautious than practice
needs. An argument that is outside its stated range, or its theorem's, raises ValueError.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from disfom._checks import checks
from disfom._checks.types import Array
from disfom._checks.value import Value
from disfom._compat import names
from disfom._optimize.batch_size import batch_size
from disfom._optimize.estimators import Estimator, Minibatch, Spider
from disfom._optimize.steps import L1Squared, L1TrustRegion, Step

__all__ = ["LinearGrowth", "Plan", "PowerDecay", "batch_size", "diminishing", "plan"]

# A bound's sums take this many iterations at a time, so that each array has at most 2 MiB.
_TERMS_AT_ONCE = 1 << 18

# These are a setting's value at one iteration, or its values at many.
_Values = TypeVar("_Values", float, Array)


class _Term(Protocol):
    """A term of a theorem's sums is a function of the stepsize, the radius and the batch's size."""

    def __call__(self, eta: _Values, psi: _Values, m: _Values, /) -> _Values: ...


class Plan(Value):
    """Settings for `minimize` from the paper's theory, as `plan` and `diminishing` return them.

    Parameters
    ----------
    step, estimator, max_iter
        The arguments of `minimize` with those names.
    n_samples : int
        The samples that such a run draws.
    bound : float
        The theorem's bound on the expected residual of `x_sampled`.

    Examples
    --------
    >>> known = dict(lipschitz=1.0, gap=2.0, sigma=0.5, dim=2000)
    >>> plan("l1_squared", "minibatch", epsilon=0.5, **known).step
    L1Squared(stepsize=1.0, rho=2.0)
    """

    _fields = ("step", "estimator", "max_iter", "n_samples", "bound")
    step: Step
    estimator: Estimator
    max_iter: int
    n_samples: int
    bound: float

    def __init__(
        self, *, step: Step, estimator: Estimator, max_iter: int, n_samples: int, bound: float
    ) -> None:
        self._set(
            step=step, estimator=estimator, max_iter=max_iter, n_samples=n_samples, bound=bound
        )


class PowerDecay(Value):
    """The schedule first·k^(−power), which `diminishing` gives to a stepsize or a radius.

    Parameters
    ----------
    first : float
        The value at iteration 1, which is positive.
    power : float
        At least 0.

    Examples
    --------
    >>> PowerDecay(3, 0.5)(4)
    1.5
    """

    _fields = ("first", "power")
    first: float
    power: float

    def __init__(self, first: float, power: float) -> None:
        self._set(first=checks.positive(first, "first"), power=checks.nonnegative(power, "power"))

    def __call__(self, k: _Values) -> _Values:
        value: _Values = self.first * k**-self.power
        return value

    def __repr__(self) -> str:
        return f"<{self.first:g} * k**-{self.power:g}>"


class LinearGrowth(Value):
    """The schedule ⌈first·k⌉, which `diminishing` gives to the size of a batch.

    Parameters
    ----------
    first : float
        Positive.

    Examples
    --------
    >>> LinearGrowth(2.5)(3)
    8
    """

    _fields = ("first",)
    first: float

    def __init__(self, first: float) -> None:
        self._set(first=checks.positive(first, "first"))

    def __call__(self, k: int) -> int:
        return math.ceil(self.first * k)

    def __repr__(self) -> str:
        return f"<ceil({self.first:g} * k)>"


names.keep_schedules(PowerDecay, LinearGrowth)


class _Constants(NamedTuple):
    """These are the problem's constants, as the theorems use them."""

    lipschitz: float
    gap: float
    omega: float  # Ω = e² ln d
    noise: float  # √Ω σ∞, which bounds the error of a minibatch of one


def plan(
    step: str,
    estimator: str,
    *,
    lipschitz: float,
    gap: float,
    sigma: float,
    dim: int,
    epsilon: float,
    rho: float | None = None,
) -> Plan:
    """The constant settings with which the paper's theory promises a given accuracy.

    They are far more cautious than practice needs. Use them to see how the cost grows.

    Parameters
    ----------
    step : {"l1_squared", "trust_region"}
        The step rule.
    estimator : {"minibatch", "spider"}
        The gradient estimator.
    lipschitz : float
        L, with ‖∇f(x) − ∇f(y)‖∞ ≤ L‖x − y‖₁. SPIDER needs it of each sample, in mean square.
    gap : float
        At least f(x0) − inf f.
    sigma : float
        σ, with E‖G − ∇f‖∞² ≤ σ² for one sample's gradient G.
    dim : int
        The number of coordinates, at least 2.
    epsilon : float
        The bound is a multiple of it that depends on `rho` alone.
    rho : float, optional
        For "l1_squared": above 3/2, by default 2; with SPIDER at least 6, by default 6.

    Returns
    -------
    Plan
        The settings for `minimize`, and the theorem's bound on the expected residual of
        `x_sampled`.

    Examples
    --------
    >>> known = dict(lipschitz=1.0, gap=2.0, sigma=0.5, dim=2000)
    >>> plan("l1_squared", "minibatch", epsilon=0.5, **known).max_iter
    8
    """
    if estimator not in ("minibatch", "spider"):
        raise ValueError(f"estimator must be 'minibatch' or 'spider', but is {estimator!r}")
    rho = _checked_rho(step, estimator, rho)
    c = _checked_constants(lipschitz, gap, sigma, dim)
    epsilon = checks.positive(epsilon, "epsilon")
    stepsize, radius = 1 / c.lipschitz, epsilon / c.lipschitz
    iterations = _round_up(c.gap * c.lipschitz / epsilon / epsilon)
    rule = L1TrustRegion(stepsize, radius) if rho is None else L1Squared(stepsize, rho)

    source: Estimator
    if estimator == "minibatch":
        size = _round_up(c.noise * c.noise / epsilon / epsilon)
        source, n_samples = Minibatch(size), iterations * size
        bound = _minibatch_bound(
            c, rho, stepsize, lambda term: iterations * term(stepsize, radius, float(size))
        )
    else:
        refresh_size = _round_up(c.omega * c.noise * c.noise / epsilon / epsilon)
        period = _round_up(math.sqrt(refresh_size) / c.omega)
        size = _round_up(period * c.omega**2)
        refreshes = -(-iterations // period)
        source = Spider(size, refresh_size, period)
        n_samples = refreshes * refresh_size + (iterations - refreshes) * size
        drift = 4 * c.omega**2 * period / size
        variance = c.omega * c.noise**2 / refresh_size
        bound = _spider_bound(c, rho, radius, iterations, drift, variance)
    return Plan(step=rule, estimator=source, max_iter=iterations, n_samples=n_samples, bound=bound)


def diminishing(
    step: str,
    *,
    lipschitz: float,
    gap: float,
    sigma: float,
    dim: int,
    max_iter: int,
    first_size: float,
    decay: float = 0.5,
    rho: float | None = None,
) -> Plan:
    """Shrinking steps and growing batches, whose bound falls to 0 as the run gets longer.

    "l1_squared" takes the stepsize k^(−decay)/L. "trust_region" takes the radius k^(−½)/L and the
    stepsize max(1/L, 1). The bound is the theorem's, with its sums worked out.

    Parameters
    ----------
    step, lipschitz, gap, sigma, dim
        As in `plan`.
    max_iter : int
        The number of iterations.
    first_size : float
        The batch at iteration k has ⌈first_size·k⌉ samples.
    decay : float
        Between 0 and 1; for "trust_region", ½.
    rho : float, optional
        For "l1_squared": above 3/2, by default 2.

    Returns
    -------
    Plan
        As from `plan`.

    Examples
    --------
    >>> known = dict(lipschitz=1.0, gap=2.0, sigma=0.5, dim=2000)
    >>> diminishing("trust_region", max_iter=4, first_size=8, **known).n_samples
    80
    """
    rho = _checked_rho(step, "minibatch", rho)
    c = _checked_constants(lipschitz, gap, sigma, dim)
    iterations = checks.count(max_iter, "max_iter")
    sizes = LinearGrowth(checks.positive(first_size, "first_size"))
    decay = checks.number(decay, "decay")
    if not 0 < decay < 1:
        raise ValueError(f"the corollary needs 0 < decay < 1, but decay is {decay}")
    if rho is None and decay != 0.5:
        raise ValueError(f"the trust region's corollary needs decay = 0.5, but decay is {decay}")
    shrinking, stepsize = PowerDecay(1 / c.lipschitz, decay), max(1 / c.lipschitz, 1)

    def total(term: _Term) -> float:
        starts = range(1, iterations + 1, _TERMS_AT_ONCE)
        blocks = (np.arange(k, min(k + _TERMS_AT_ONCE, iterations + 1), 1.0) for k in starts)
        return math.fsum(
            term(shrinking(k), shrinking(k), np.ceil(sizes.first * k)).sum() for k in blocks
        )

    return Plan(
        step=L1TrustRegion(stepsize, shrinking) if rho is None else L1Squared(shrinking, rho),
        estimator=Minibatch(sizes),
        max_iter=iterations,
        n_samples=int(total(lambda eta, psi, m: m)),
        bound=_minibatch_bound(c, rho, stepsize, total),
    )


def _minibatch_bound(
    c: _Constants, rho: float | None, stepsize: float, total: Callable[[_Term], float]
) -> float:
    """Returns the bound of a minibatch theorem. `total` sums a term over the iterations."""
    if rho is None:
        return (
            (1.5 * c.lipschitz + 1 / stepsize) * total(lambda eta, psi, m: psi**2)
            + c.gap
            + 2 * c.noise * total(lambda eta, psi, m: psi / m**0.5)
        ) / total(lambda eta, psi, m: psi)
    c1 = (rho + 2) ** 2 / (rho / 3 - 1 / 2)
    # The paper prints √(3c₁/2ρ + 1), but its proof adds two square roots and gives this.
    factor = math.sqrt(3 * c1 / (2 * rho)) + 1
    noise = factor * c.noise * math.sqrt(total(lambda eta, psi, m: eta / m))
    return (math.sqrt(c1 * c.gap) + noise) / math.sqrt(total(lambda eta, psi, m: eta))


def _spider_bound(
    c: _Constants, rho: float | None, radius: float, iterations: int, drift: float, variance: float
) -> float:
    """Returns a SPIDER theorem's bound at η = 1/L, for drift = 4Ω²q₀/m, variance = Ω²σ∞²/m₁."""
    L = c.lipschitz
    t = 1 / L if rho is None else 2 / (L * rho)
    budget = c.gap / iterations + t * variance / 2
    if rho is None:
        curvature = t * drift * L**2 / 2 + L / 2 + 1 / (2 * t)
        main = L * (2 + math.sqrt(drift)) * radius + budget / radius + curvature * radius
    else:
        margin = rho * L / 4 - L / 2 - t * drift * L**2 / 2
        main = L * (rho + 2 + math.sqrt(drift)) * math.sqrt(budget / margin)
    return main + math.sqrt(variance)


def _round_up(value: float) -> int:
    if value == math.inf:
        raise ValueError("epsilon is so small that the plan's sizes overflow")
    return max(1, math.ceil(value))


def _checked_constants(lipschitz: float, gap: float, sigma: float, dim: int) -> _Constants:
    omega = math.e**2 * math.log(checks.count(dim, "dim", least=2))
    noise = math.sqrt(omega) * checks.nonnegative(sigma, "sigma")
    return _Constants(
        checks.positive(lipschitz, "lipschitz"), checks.nonnegative(gap, "gap"), omega, noise
    )


def _checked_rho(step: str, estimator: str, rho: float | None) -> float | None:
    """Returns rho for the squared penalty, the paper's Case 1, and None for a trust region."""
    if step not in ("l1_squared", "trust_region"):
        raise ValueError(f"step must be 'l1_squared' or 'trust_region', but is {step!r}")
    if step == "trust_region":
        if rho is not None:
            raise ValueError("rho belongs to step 'l1_squared'; a trust region has none")
        return None
    if rho is None:
        return 6.0 if estimator == "spider" else 2.0
    rho = checks.nonnegative(rho, "rho")
    if estimator == "spider" and rho < 6:
        raise ValueError(f"the SPIDER corollary needs rho >= 6, but rho is {rho}")
    if rho <= 1.5:
        raise ValueError(f"the minibatch theorem needs rho > 3/2, but rho is {rho}")
    return rho
