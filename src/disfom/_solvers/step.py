"""The paper's step."""

from __future__ import annotations

from typing import TYPE_CHECKING

from disfom._checks.types import Array, Axis
from disfom._operators import L1_BALL, L1_SQUARED
from disfom._sets import Constraint
from disfom._solvers.solve import solve_step

if TYPE_CHECKING:
    from numpy.typing import ArrayLike


def l1_step(
    x: ArrayLike,
    gradient: ArrayLike,
    stepsize: ArrayLike,
    *,
    rho: ArrayLike | None = None,
    radius: ArrayLike | None = None,
    constraint: Constraint = None,
    axis: Axis = None,
    out: Array | None = None,
    workers: int = 1,
) -> Array:
    """DISFOM's step: a gradient step that moves only the largest entries of the gradient.

    It is `l1_squared` or `l1_ball` at x − stepsize·gradient, with the center x. With no set or a
    box, it reads the gradient once if few coordinates move.

    Parameters
    ----------
    x : array_like
        The point, which sets the dtype of the answer. If it is outside the set, it is brought in.
    gradient : array_like
        Of the shape of `x`.
    stepsize : float or array_like
        At least 0. In a batch, each vector may have its own, as it may of `rho` and `radius`.
    rho, radius : float or array_like
        Give exactly one. The step pays (rho/2)‖z − x‖₁², or is limited to ‖z − x‖₁ ≤ radius.
    constraint, axis, workers
        As in `disfom.prox.l1_squared`.
    out : ndarray, optional
        Receives the answer. If it is `x`, and that is one vector with no set, then `x` is read and
        written only near what moves, so a NaN in it is left as it is.

    Returns
    -------
    z : ndarray
        Of the shape and dtype of `x`.

    Raises
    ------
    ValueError
        If a value is not finite or is out of range, or a shape does not fit. `x` is then unchanged.
    InfeasibleError
        If the set has no point within `radius` of `x`.

    Examples
    --------
    >>> l1_step([1, 1, 1], [-4, 1, 0.5], 1, rho=1).tolist()
    [3.0, 1.0, 1.0]
    """
    if (rho is None) == (radius is None):
        raise TypeError("l1_step takes exactly one of rho and radius")
    operator, parameter = (L1_BALL, radius) if rho is None else (L1_SQUARED, rho)
    return solve_step(operator, parameter, x, gradient, stepsize, constraint, axis, out, workers)


l1_step.__module__ = "disfom.prox"
