"""Gives the operators of `disfom.prox` to the solvers of PyProximal and copt."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from disfom._checks.errors import missing_package
from disfom._checks.types import Array
from disfom._compat import adapters
from disfom.interop._function import Function, Prox, Shape

if TYPE_CHECKING:
    from pyproximal import ProxOperator

__all__ = ["to_copt", "to_pyproximal"]


def to_pyproximal(
    operator: Prox, parameter: Any = None, *, shape: Shape = None, **keywords: Any
) -> ProxOperator:
    """Any operator, with its arguments, as a PyProximal operator.

    It stands for the function g whose proximal step the operator takes, summed over the vectors of
    a batch. A set or a ball adds 0 inside, with the slack of `contains`, and infinity outside.

    Parameters
    ----------
    operator : function
        `prox.l1`, `prox.l1_squared`, `prox.l1_ball`, `prox.linf` or `prox.project`.
    parameter : float, array_like or a set
        The operator's second argument: its penalty, rho, radius or constraint. It may also be
        given by that name.
    shape : int or tuple of int, optional
        For a solver that passes flat vectors. The operator sees them in this shape, in C order.
    keywords
        Those that the operator has among `center`, `weights`, `constraint`, `axis`, `segments`,
        `groups`, `group_axis` and `workers`. Arrays are copied.

    Returns
    -------
    pyproximal.ProxOperator
        To call it gives g(x). `prox(x, tau)` gives the proximal step of tau·g, and `proxdual` that
        of the conjugate. `tau` is positive and broadcasts to x, so each column or each coordinate
        may have its own. The step is then taken in the metric 1/tau.

    Raises
    ------
    ImportError
        If PyProximal is not installed.
    TypeError
        If the operator or a keyword is none of those, or the parameter is missing.
    ValueError
        If a setting is out of range.

    Examples
    --------
    >>> from disfom import prox
    >>> g = to_pyproximal(prox.l1, [1, 2], shape=(2, 2), axis=1)
    >>> g([3, -1, 3, -1]), g.prox([3, -1, 3, -1], 0.5).tolist()
    (12.0, [2.5, -0.5, 2.0, 0.0])
    """
    return _function_class()(Function(to_pyproximal, operator, parameter, shape, keywords))


def to_copt(
    operator: Prox, parameter: Any = None, *, shape: Shape = None, **keywords: Any
) -> Function:
    """Any operator, with its arguments, as copt takes a proximal step.

    It stands for the same function g as in `to_pyproximal`. It suits `minimize_proximal_gradient`,
    `minimize_three_split` and `minimize_primal_dual`, but not SAGA and SVRG.

    Parameters
    ----------
    operator, parameter, shape, keywords
        As in `to_pyproximal`. A wrong one raises the same TypeError or ValueError.

    Returns
    -------
    callable
        `prox(x, step_size)`, the proximal step of step_size·g, where `step_size` is positive and
        broadcasts to x. Its method `value(x)` gives g(x).

    Examples
    --------
    >>> from disfom import Simplex, prox
    >>> step = to_copt(prox.project, Simplex(), shape=(2, 2), axis=1)
    >>> step([3, 1, 0.5, 1], 0.1).tolist(), step.value([3, 1, 0.5, 1])
    ([1.0, 0.0, 0.25, 0.75], inf)
    """
    return Function(to_copt, operator, parameter, shape, keywords)


@functools.cache
def _function_class() -> type:
    """PyProximal is optional, so the class that derives from it is made on first use."""
    try:
        from pyproximal import ProxOperator
    except ImportError as error:
        raise missing_package("pyproximal", "to_pyproximal", "pyproximal") from error

    class DisfomOperator(ProxOperator):  # type: ignore[misc]
        def __init__(self, function: Function) -> None:
            super().__init__(None, False)
            self._function = function

        def __reduce__(self) -> tuple[object, ...]:
            state = {name: value for name, value in vars(self).items() if name != "_function"}
            return *self._function.as_call_of(to_pyproximal), state

        def __setstate__(self, state: dict[str, object]) -> None:
            self.__dict__.update(adapters.operator_state(state))

        def __call__(self, x: ArrayLike) -> float:
            return self._function.value(x)

        def prox(self, x: ArrayLike, tau: ArrayLike) -> Array:
            return self._function.sized_step(x, tau, "tau")

        def proxdual(self, x: ArrayLike, tau: ArrayLike) -> Array:
            return self._function.dual_step(x, tau, "tau")

    return DisfomOperator


adapters.keep_retired(to_copt, to_pyproximal)
