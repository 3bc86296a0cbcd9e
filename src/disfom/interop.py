"""g(x) = (rho/2)‖x − center‖₁² + the indicator of a constraint, in other libraries' terms."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from disfom import prox
from disfom._base import checks
from disfom._base.arguments import amounts
from disfom._base.checks import Array
from disfom._base.errors import missing_package
from disfom._sets import Constraint, as_set

__all__ = ["copt_prox", "pyproximal_operator"]


class _Penalty:
    """Calling it is the proximal step of step_size·g. A matrix is one vector, unless the step
    size has an entry for each of its columns."""

    def __init__(self, rho: float, center: ArrayLike | None, constraint: Constraint) -> None:
        self._rho = checks.nonnegative(rho, "rho")
        self._center = None
        if center is not None:
            self._center = checks.finite(checks.real_array(center, "center"), "center").copy()
        self._region = as_set(constraint)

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
    """The function `prox(x, step_size)` that copt's full-gradient solvers take.

    Those are `minimize_proximal_gradient`, `minimize_three_split` and `minimize_primal_dual`. Its
    SAGA and SVRG need a prox that acts on a few coordinates at a time, which this cannot be.
    """
    return _Penalty(rho, center, constraint)


def pyproximal_operator(
    rho: float = 0, *, center: ArrayLike | None = None, constraint: Constraint = None
) -> Any:
    """A PyProximal `ProxOperator`. Calling it gives g(x), which is infinite outside the set."""
    return _operator_class()(rho, center, constraint)


@functools.cache
def _operator_class() -> type:
    """The class is made on first use, because its base comes from an optional package."""
    try:
        from pyproximal import ProxOperator
    except ImportError as error:
        raise missing_package("pyproximal", "pyproximal_operator", "pyproximal") from error

    class L1SquaredOperator(ProxOperator):  # type: ignore[misc]
        def __init__(self, rho: float, center: ArrayLike | None, constraint: Constraint) -> None:
            super().__init__(None, False)
            self._penalty = _Penalty(rho, center, constraint)

        def __reduce__(self) -> tuple[Any, ...]:
            return pyproximal_operator, (), self.__dict__

        def __call__(self, x: ArrayLike) -> float:
            return self._penalty.value(x)

        def prox(self, x: ArrayLike, tau: ArrayLike) -> Array:
            return self._penalty(x, tau)

    return L1SquaredOperator
