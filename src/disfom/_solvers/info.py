"""The multipliers that come with an answer."""

from typing import Any

from disfom._checks.value import Value


class Info(Value):
    """The multipliers that `return_info=True` adds to an answer. Each has the batch's shape.

    Off the box's bounds, v + Aᵀy − x lies in tau·∂‖x − center‖₁ + mu·∂‖x − the ball's center‖₁,
    with each norm's weights.

    Parameters
    ----------
    tau : ndarray
        The multiplier of ‖x − center‖₁, which is the soft threshold.
    mu : ndarray
        The multiplier of an `L1Ball` constraint, and 0 without one.
    iterations : ndarray
        Probes of the search for "auto", or its steps on a polyhedron; passes over the data for
        "bisect"; iterations for "admm".
    y : ndarray or None
        On a further axis, one for each row of the polyhedra in the order written, and then one for
        a simplex's sum. It is positive at a lower bound and negative at an upper one.

    Examples
    --------
    >>> from disfom import prox
    >>> float(prox.l1_ball([3, -1, 0.5, -2], 2, return_info=True)[1].tau)
    1.5
    """

    __module__ = "disfom.prox"
    _fields = ("tau", "mu", "iterations", "y")
    tau: Any
    mu: Any
    iterations: Any
    y: Any

    def __init__(self, *, tau: Any, mu: Any, iterations: Any, y: Any = None) -> None:
        self.__dict__.update(tau=tau, mu=mu, iterations=iterations, y=y)
