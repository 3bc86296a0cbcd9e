"""The multipliers that come with an answer."""

from disfom._checks.types import AnyArray
from disfom._checks.value import Value


class Info(Value):
    """The multipliers that `return_info=True` adds to an answer. Each has the batch's shape.

    Off the box's bounds, v + Aᵀy − x − nu·(x − b) lies in tau·∂‖x − center‖₁ + mu·∂‖x − c‖₁, with
    each norm's weights. Here b is the center of an `L2Ball`, and c that of an `L1Ball`.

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
    nu : ndarray or None
        The multiplier of ½‖x − b‖² for an `L2Ball`. It is infinite if the ball only touches the
        rest of the set.

    Examples
    --------
    >>> from disfom import prox
    >>> float(prox.l1_ball([3, -1, 0.5, -2], 2, return_info=True)[1].tau)
    1.5
    """

    __module__ = "disfom.prox"
    _fields = ("tau", "mu", "iterations", "y", "nu")
    _optional = ("nu",)
    tau: AnyArray
    mu: AnyArray
    iterations: AnyArray
    y: AnyArray
    nu: AnyArray

    def __init__(
        self,
        *,
        tau: AnyArray,
        mu: AnyArray,
        iterations: AnyArray,
        y: AnyArray = None,
        nu: AnyArray = None,
    ) -> None:
        self.__dict__.update(tau=tau, mu=mu, iterations=iterations, y=y, nu=nu)
