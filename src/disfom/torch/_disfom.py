"""DISFOM as a PyTorch optimiser."""

from collections.abc import Iterable
from typing import Any, ClassVar

import numpy as np
import torch

from disfom import prox
from disfom._base import checks
from disfom._base.checks import Array
from disfom._sets import Constraint, ConvexSet
from disfom.torch._optimizer import Group, GroupOptimizer


class DISFOM(GroupOptimizer):
    """The step xᵏ⁺¹ = argmin over the constraint of ½‖x − (xᵏ − lr·grad)‖² + φ(x − xᵏ).

    Each parameter group is one vector, in the order of `torch.nn.utils.parameters_to_vector`, and
    may set any of the arguments below. The step runs on the CPU: in float64 if the group has such
    a parameter, and otherwise in float32. A step that raises changes no parameter.

    Parameters
    ----------
    params : iterable of parameters, or of dicts that define groups
        A parameter without a gradient stays fixed, and still counts towards the constraint.
    lr : float
        The stepsize η.
    rho : float
        Case 1: φ is (rho/2)‖·‖₁².
    radius : float, optional
        Selects Case 2, where φ confines the step to this ℓ1 distance and `rho` is not used.
    constraint : optional
        A set for the group's vector, as in `disfom.prox`.
    weight_decay, maximize
        As in `torch.optim.SGD`.
    """

    __module__ = "disfom.torch"
    _settings: ClassVar = {
        "rho": checks.nonnegative,
        "radius": lambda value, name: None if value is None else checks.nonnegative(value, name),
    }

    def __init__(
        self,
        params: Iterable[Any],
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

    def _advance(
        self, group: Group, x: Array, gradient: Array, region: ConvexSet | None
    ) -> dict[str, Any]:
        torch.from_numpy(gradient).mul_(-group["lr"]).add_(torch.from_numpy(x))
        v = gradient
        try:
            if group["radius"] is None:
                prox.l1_squared(v, group["rho"], center=x, constraint=region, out=v)
            else:
                prox.l1_ball(v, group["radius"], center=x, constraint=region, out=v)
        except ValueError:
            if np.isfinite(v).all():
                raise
            raise OverflowError from None
        return {}
