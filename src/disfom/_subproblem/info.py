"""The multipliers that come with an answer."""

from typing import Any

from disfom._base.value import Value


class Info(Value):
    """What `return_info=True` adds. Each attribute has the batch's shape.

    Attributes
    ----------
    tau
        The multiplier of ‖x − center‖₁, which is the soft threshold.
    mu
        The multiplier of an `L1Ball` constraint, and 0 without one.
    iterations
        Probes of the search for "auto", passes over the data for "bisect", iterations for "admm",
        and interior-point plus Newton steps on a polyhedron.
    y
        A further axis with the multiplier of each row of the polyhedra, in the order written, and
        then that of a simplex's sum. It is positive at a lower bound and negative at an upper one.
        None if the set has neither.
    """

    __module__ = "disfom.prox"
    _fields = ("tau", "mu", "iterations", "y")
    tau: Any
    mu: Any
    iterations: Any
    y: Any

    def __init__(self, *, tau: Any, mu: Any, iterations: Any, y: Any = None) -> None:
        self.__dict__.update(tau=tau, mu=mu, iterations=iterations, y=y)
