"""DISFOM as a PyTorch optimiser."""

from __future__ import annotations

from typing import ClassVar

import torch
from torch.optim.optimizer import ParamsT

from disfom._checks import checks
from disfom._operators import L1_BALL, L1_SQUARED
from disfom._sets import Constraint
from disfom.torch._optim import solve
from disfom.torch._optim.optimizer import Commit, GroupOptimizer, require_range
from disfom.torch._optim.parameters import Group
from disfom.torch._optim.pieces import GroupLayout, Piece


class DISFOM(GroupOptimizer):
    """The paper's step as an optimiser: SGD in which each step pays for its ℓ1 length.

    With g the gradient, a step goes from x to the point z of `constraint` that minimises
    ½‖z − (x − lr·g)‖² + (rho/2)‖z − x‖₁². With `radius`, the last term is replaced by the limit
    ‖z − x‖₁ ≤ radius. Either way only the largest entries of g move their weights.

    Each parameter group is one vector, in the order of `torch.nn.utils.parameters_to_vector`, and
    may set any of the arguments below. Parameters may be sharded DTensors, on any device, or in
    half precision, and gradients may be sparse.

    Parameters
    ----------
    params : iterable of parameters, or of dicts that define groups
        A parameter without a gradient stays fixed, and still counts towards the constraint.
    lr : float
        The stepsize η.
    rho : float
        The weight of the squared ℓ1 length. At 0 the step is projected SGD.
    radius : float, optional
        The longest step, in the ℓ1 norm. If it is given, `rho` is not used.
    constraint : optional
        A set for the group's vector, as in `disfom.prox`.
    weight_decay, maximize
        As in `torch.optim.SGD`.

    Raises
    ------
    ValueError
        From `step`, if a gradient or a weight is not finite. No parameter has then changed.
    InfeasibleError
        From `step`, if the constraint has no point within `radius` of the weights.

    Examples
    --------
    >>> import torch
    >>> w = torch.zeros(3, requires_grad=True)
    >>> w.grad = torch.tensor([-4.0, 1.0, 0.5])
    >>> DISFOM([w], lr=1.0, rho=1.0).step()
    >>> w.tolist()
    [2.0, 0.0, 0.0]
    """

    __module__ = "disfom.torch"
    _settings: ClassVar = {
        "rho": checks.nonnegative,
        "radius": lambda value, name: None if value is None else checks.nonnegative(value, name),
    }

    def __init__(
        self,
        params: ParamsT,
        lr: float | torch.Tensor,
        *,
        rho: float = 2.0,
        radius: float | None = None,
        constraint: Constraint = None,
        weight_decay: float = 0.0,
        maximize: bool = False,
    ) -> None:
        defaults = {"lr": lr, "rho": rho, "radius": radius, "constraint": constraint}
        super().__init__(params, defaults, weight_decay, maximize)

    def _plan(self, group: Group, layout: GroupLayout, pieces: list[Piece]) -> Commit:
        term = (L1_SQUARED, group["rho"]) if group["radius"] is None else (L1_BALL, group["radius"])
        values = solve.solve(layout, pieces, *term, group["lr"])
        require_range(layout, pieces, values)
        return lambda: self._write(layout, pieces, values)
