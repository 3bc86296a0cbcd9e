"""Gives other libraries the function g(x) = (rho/2)‖x − center‖₁² + the indicator of a set."""

import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from disfom import prox
from disfom._checks import checks
from disfom._checks.arguments import amounts
from disfom._checks.errors import missing_package
from disfom._checks.types import Array
from disfom._sets import Constraint, as_set

if TYPE_CHECKING:
    from pyproximal import ProxOperator

__all__ = ["copt_prox", "pyproximal_operator"]


class _Penalty:
    """The function g. To call it takes the proximal step of step_size·g.

    A matrix is one vector, unless the step size has an entry for each of its columns. Pickles of
    release 0.3 and earlier name this class and its attributes, so those names must stay.
    """

    def __init__(self, rho: float, center: ArrayLike | None, constraint: Constraint) -> None:
        self._rho = checks.nonnegative(rho, "rho")
        self._center = None
        if center is not None:
            self._center = checks.finite(checks.real_array(center, "center"), "center").copy()
        self._region = as_set(constraint)

    def __reduce__(self) -> tuple[object, ...]:
        rebuild = functools.partial(copt_prox, center=self._center, constraint=self._region)
        return rebuild, (self._rho,)

    def __call__(self, x: ArrayLike, step_size: ArrayLike) -> Array:
        steps = np.asarray(amounts(step_size, "the step size"))
        one_vector = steps.size == 1
        if not one_vector and (np.ndim(x) != 2 or steps.shape != np.shape(x)[1:]):
            raise ValueError(
                "the step size must be one number, or one for each column of x, "
                f"but has shape {steps.shape}"
            )
        return prox.l1_squared(
            x,
            self._rho * (steps.item() if one_vector else steps),
            center=self._center,
            constraint=self._region,
            axis=None if one_vector else 0,
        )

    def value(self, x: ArrayLike) -> float:
        if self._region is not None and not self._region.contains(x):
            return math.inf
        point = checks.real_array(x, "x").astype(np.float64)
        norm = float(np.abs(point if self._center is None else point - self._center).sum())
        return self._rho / 2 * norm * norm


def copt_prox(
    rho: float = 0, *, center: ArrayLike | None = None, constraint: Constraint = None
) -> Callable[[ArrayLike, ArrayLike], Array]:
    """The proximal step of a squared ℓ1 norm on a set, as copt takes it.

    g(x) = (rho/2)‖x − center‖₁² in `constraint`, and infinity outside it. It suits
    `minimize_proximal_gradient`, `minimize_three_split` and `minimize_primal_dual`. SAGA and SVRG
    need a step that acts on a few coordinates at a time, which this cannot be.

    Parameters
    ----------
    rho : float
        At least 0. At 0, g is the indicator alone.
    center : array_like, optional
        The default is the origin.
    constraint : optional
        A set such as a Box or a Simplex, several joined by &, or SciPy's Bounds or
        LinearConstraint.

    Returns
    -------
    callable
        `prox(x, step_size)`, the proximal step of step_size·g.

    Raises
    ------
    ValueError
        If a setting is out of range.

    Examples
    --------
    >>> copt_prox(1.0)([4.0, 1.0], 1.0).tolist()
    [2.0, 0.0]
    """
    return _Penalty(rho, center, constraint)


def pyproximal_operator(
    rho: float = 0, *, center: ArrayLike | None = None, constraint: Constraint = None
) -> "ProxOperator":
    """A squared ℓ1 norm on a set, as a PyProximal operator.

    g(x) = (rho/2)‖x − center‖₁² in `constraint`, and infinity outside it.

    Parameters
    ----------
    rho : float
        At least 0. At 0, g is the indicator alone.
    center : array_like, optional
        The default is the origin.
    constraint : optional
        A set such as a Box or a Simplex, several joined by &, or SciPy's Bounds or
        LinearConstraint.

    Returns
    -------
    pyproximal.ProxOperator
        To call it gives g(x), and `prox(x, tau)` gives the proximal step of tau·g.

    Raises
    ------
    ImportError
        If PyProximal is not installed.
    ValueError
        If a setting is out of range.

    Examples
    --------
    >>> import numpy as np
    >>> pyproximal_operator(1.0).prox(np.array([4.0, 1.0]), 1.0).tolist()
    [2.0, 0.0]
    """
    return _operator_class()(rho, center, constraint)


@functools.cache
def _operator_class() -> type:
    """Makes the operator's class on first use, because its base comes from an optional package."""
    try:
        from pyproximal import ProxOperator
    except ImportError as error:
        raise missing_package("pyproximal", "pyproximal_operator", "pyproximal") from error

    class L1SquaredOperator(ProxOperator):  # type: ignore[misc]
        def __init__(self, rho: float, center: ArrayLike | None, constraint: Constraint) -> None:
            super().__init__(None, False)
            self._penalty = _Penalty(rho, center, constraint)

        def __reduce__(self) -> tuple[object, ...]:
            return pyproximal_operator, (), self.__dict__

        def __call__(self, x: ArrayLike) -> float:
            return self._penalty.value(x)

        def prox(self, x: ArrayLike, tau: ArrayLike) -> Array:
            return self._penalty(x, tau)

    return L1SquaredOperator
