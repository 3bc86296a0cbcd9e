"""DISFOM as a PyTorch optimiser."""

from __future__ import annotations

import functools
from typing import ClassVar

import torch
from torch.optim.optimizer import ParamsT

from disfom import prox
from disfom._array.ramps import Ramps
from disfom._checks import checks
from disfom._operators import L1_BALL, L1_SQUARED
from disfom._sets import Constraint
from disfom.torch._optim import candidates, gathered, transfers
from disfom.torch._optim.optimizer import Commit, GroupOptimizer, require_range
from disfom.torch._optim.parameters import Group
from disfom.torch._optim.pieces import GroupLayout, Piece, with_decay


class DISFOM(GroupOptimizer):
    """The paper's step as an optimiser: SGD in which each step pays for its ℓ1 length.

    With g the gradient, a step goes from x to the point z of `constraint` that minimises
    ½‖z − (x − lr·g)‖² + (rho/2)‖z − x‖₁². With `radius`, the last term is replaced by the limit
    ‖z − x‖₁ ≤ radius. Either way only the largest entries of g move their weights.

    Each parameter group is one vector, in the order of `torch.nn.utils.parameters_to_vector`, and
    may set any of the arguments below. Parameters may be sharded DTensors, on any device, or in
    half precision, and gradients may be sparse. With no set or a box, a step in full precision
    reads the gradient once, and writes only near the weights that move.

    Parameters
    ----------
    params : iterable of parameters, or of dicts that define groups
        A parameter without a gradient stays fixed, and still counts towards the constraint.
    lr : float
        The stepsize η.
    rho : float
        The weight of the squared ℓ1 length. About 1/rho weights move in a step, within a factor of
        ten or so. For a network, start with 0.002 and SGD's `lr`. At 0 the step is projected SGD.
    radius : float, optional
        The longest step, in the ℓ1 norm. If it is given, `rho` is not used.
    constraint : optional
        A set for the group's vector, as in `disfom.prox`.
    weight_decay, maximize
        As in `torch.optim.SGD`.

    Raises
    ------
    ValueError
        From `step`, if a gradient is not finite or the step overflows. No parameter has then
        changed. The weights are checked too, but only with a set or weight decay.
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
        own = {"lr": lr, "rho": rho, "radius": radius, "constraint": constraint}
        super().__init__(params, **own, weight_decay=weight_decay, maximize=maximize)

    def _plan(self, group: Group, layout: GroupLayout) -> Commit:
        pieces, rho, radius = layout.pieces(group), group["rho"], group["radius"]
        sign = -1 if group.get("maximize") else 1
        term = (L1_SQUARED, rho) if radius is None else (L1_BALL, radius)
        settings = *term, sign * group["lr"], sign * group.get("weight_decay", 0)
        if not layout.separable:
            layout.prepare(pieces, self.state)
            _step_gathered(group, layout, pieces)
        elif not all(transfers.is_on_host(c.x) for c in pieces):
            pieces = self._candidates_on_host(group, layout, pieces)
            layout.plan_step(pieces, *settings).write()
        elif any(c.x.dtype != layout.dtype for c in pieces):
            # The step may overflow a narrower dtype, so it is taken on copies and checked first.
            for c in pieces:
                c.x = c.x.clone() if c.x.dtype == layout.dtype else c.x
            layout.prepare(pieces, self.state)
            layout.plan_step(pieces, *settings).write()
        else:
            # The kernel works on the parameters' own memory, so only the commit may write.
            layout.prepare(pieces := [c.in_memory_order() for c in pieces], self.state)
            step = layout.plan_step(pieces, *settings)

            def commit() -> None:
                step.write()
                self._write(layout, pieces)

            return commit
        require_range(layout, pieces)
        return lambda: self._write(layout, pieces)

    def _candidates_on_host(
        self, group: Group, layout: GroupLayout, pieces: list[Piece]
    ) -> list[Piece]:
        """A copy of the weights that may move, in the form that the kernel takes."""

        def ramps_of(c: Piece) -> Ramps:
            assert c.gradient is not None
            x = layout.weights(c, self.state)[0] if c.bounds or group.get("weight_decay") else c.x
            gradient = with_decay(group, c.gradient.to(layout.dtype), x)
            return candidates.ramps(c, x, gradient * -group["lr"])

        rho, radius = group["rho"], group["radius"]
        equation = (0, min(rho, 1), 1 / max(rho, 1)) if radius is None else (radius, 1, 0)
        layout.prepare(chosen := candidates.find(layout, pieces, ramps_of, equation), self.state)
        tensors = [t for c in chosen for t in (c.x, c.gradient, *c.data.values()) if t is not None]
        copies = iter(transfers.to_host(tensors, layout.dtype))
        for c in chosen:
            c.x, c.gradient, c.data = next(copies), next(copies), {k: next(copies) for k in c.data}
        return chosen


def _step_gathered(group: Group, layout: GroupLayout, pieces: list[Piece]) -> None:
    """Gives `l1_step` the whole vector, and sets each piece's x to its part of the answer."""
    parts = (0 * c.x if c.gradient is None else with_decay(group, c.gradient, c.x) for c in pieces)
    gradient, radius = gathered.vector(layout, parts), group["radius"]
    term = {"rho": group["rho"]} if radius is None else {"radius": radius}
    step = functools.partial(prox.l1_step, gradient=gradient, stepsize=group["lr"], **term)
    for c, x in zip(pieces, gathered.solve(layout, pieces, step, undo_rounding=True), strict=True):
        c.x = x
