"""Gives the operators of `disfom.prox` to the solvers of PyProximal and copt."""

import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from disfom import prox
from disfom._checks import checks
from disfom._checks.arguments import amounts
from disfom._checks.errors import missing_package
from disfom._checks.types import Array
from disfom._problem.axes import Axes
from disfom._sets import Constraint, as_set
from disfom._sets.base import check_labels
from disfom.interop._function import Function, Operator, Shape, step_sizes

if TYPE_CHECKING:
    from pyproximal import ProxOperator

__all__ = ["copt_prox", "pyproximal_operator", "to_copt", "to_pyproximal"]


def to_pyproximal(
    operator: Operator, parameter: Any = None, *, shape: Shape = None, **keywords: Any
) -> "ProxOperator":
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
        of the conjugate. `tau` is one positive number, or has one for each coordinate of x, and
        the step is then taken in the metric 1/tau.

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
    operator: Operator, parameter: Any = None, *, shape: Shape = None, **keywords: Any
) -> Function:
    """Any operator, with its arguments, as copt takes a proximal step.

    It stands for the same function g as in `to_pyproximal`. It suits `minimize_proximal_gradient`,
    `minimize_three_split` and `minimize_primal_dual`, but not SAGA and SVRG.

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
    callable
        `prox(x, step_size)`, the proximal step of step_size·g, where `step_size` is one positive
        number, or has one for each coordinate of x. Its method `value(x)` gives g(x).

    Raises
    ------
    TypeError
        If the operator or a keyword is none of those, or the parameter is missing.
    ValueError
        If a setting is out of range.

    Examples
    --------
    >>> from disfom import Simplex, prox
    >>> step = to_copt(prox.project, Simplex(), shape=(2, 2), axis=1)
    >>> step([3, 1, 0.5, 1], 0.1).tolist(), step.value([3, 1, 0.5, 1])
    ([1.0, 0.0, 0.25, 0.75], inf)
    """
    return Function(to_copt, operator, parameter, shape, keywords)


class _Penalty:
    """The function g of `copt_prox`. To call it takes the proximal step of step_size·g.

    A matrix is one vector, unless the step size has an entry for each of its columns. Pickles of
    release 0.3 and earlier name this class and its attributes, so those names must stay.
    """

    def __init__(self, rho: float, center: ArrayLike | None, constraint: Constraint) -> None:
        self._rho = checks.nonnegative(rho, "rho")
        self._center = None
        if center is not None:
            self._center = checks.finite(checks.real_array(center, "center"), "center").copy()
        self._region = as_set(constraint)
        if self._center is not None:
            check_labels({"center": center}, self._region, Axes(self._center.shape, None))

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
        If a setting is out of range, or `center` has the set's labels in another order.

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
        If a setting is out of range, or `center` has the set's labels in another order.

    Examples
    --------
    >>> import numpy as np
    >>> pyproximal_operator(1.0).prox(np.array([4.0, 1.0]), 1.0).tolist()
    [2.0, 0.0]
    """
    return _operator_class()(rho, center, constraint)


def _base_class(needed_by: str) -> Any:
    """PyProximal is optional, so the classes that derive from it are made on first use."""
    try:
        from pyproximal import ProxOperator
    except ImportError as error:
        raise missing_package("pyproximal", needed_by, "pyproximal") from error
    return ProxOperator


@functools.cache
def _function_class() -> type:
    class DisfomOperator(_base_class("to_pyproximal")):  # type: ignore[misc]
        def __init__(self, function: Function) -> None:
            super().__init__(None, False)
            self._function = function

        def __reduce__(self) -> tuple[object, ...]:
            state = {name: value for name, value in vars(self).items() if name != "_function"}
            return *self._function.__reduce__(), state

        def __call__(self, x: ArrayLike) -> float:
            return self._function.value(x)

        def prox(self, x: ArrayLike, tau: ArrayLike) -> Array:
            return self._function.sized_step(x, tau, "tau")

        def proxdual(self, x: ArrayLike, tau: ArrayLike) -> Array:
            # This is Moreau's identity. Solvers pass tau in float32, where 1/tau would be rounded.
            step = step_sizes(tau, x, "tau")
            inner = self._function.sized_step(np.divide(x, step), 1 / step, "tau")
            answer: Array = np.subtract(x, step * inner)
            return answer

    return DisfomOperator


@functools.cache
def _operator_class() -> type:
    class L1SquaredOperator(_base_class("pyproximal_operator")):  # type: ignore[misc]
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
