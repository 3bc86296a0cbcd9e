"""DISFOM as a PyTorch optimiser."""

import math
from collections.abc import Callable, Iterable
from typing import Any, overload

import numpy as np

from disfom import prox
from disfom._base import checks
from disfom._base.errors import missing_package
from disfom._sets import Box, Constraint, ConvexSet, Intersection, as_set

try:
    import torch
except ImportError as error:
    raise missing_package("torch", "disfom.torch", "torch") from error

from disfom.torch import _state

__all__ = ["DISFOM"]

_SHARDED_TYPES = frozenset(["DTensor", "ShardedTensor", "FlatParameter"])


class DISFOM(torch.optim.Optimizer):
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
    """

    def __init__(
        self,
        params: Iterable[Any],
        lr: float | torch.Tensor,
        *,
        rho: float = 2.0,
        radius: float | None = None,
        constraint: Constraint = None,
    ) -> None:
        defaults = {"lr": lr, "rho": rho, "radius": radius, "constraint": constraint}
        self._buffers: dict[int, torch.Tensor] = {}
        super().__init__(params, _checked(defaults))

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._buffers = {}

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        super().add_param_group(param_group)
        group = self.param_groups.pop()
        _check_parameters(group["params"])
        self.param_groups.append(_checked(group))

    def state_dict(self) -> dict[str, Any]:
        """As for any optimiser. It holds only tensors and plain values, constraints included."""
        state = super().state_dict()
        return state | {"param_groups": [_state.encode(g) for g in state["param_groups"]]}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        groups = [_checked(_state.decode(g)) for g in state_dict["param_groups"]]
        super().load_state_dict(state_dict | {"param_groups": groups})

    @overload
    def step(self, closure: None = None) -> None: ...
    @overload
    def step(self, closure: Callable[[], float]) -> float: ...
    def step(self, closure: Callable[[], float] | None = None) -> float | None:
        """Take one step. `closure`, if given, recomputes the gradients and returns the loss."""
        with torch.enable_grad():
            loss = None if closure is None else closure()
        with torch.no_grad():
            updates = [
                update
                for index, group in enumerate(self.param_groups)
                if any(p.grad is not None for p in group["params"])
                for update in self._propose(index, _checked(dict(group)))
            ]
            for parameter, value in updates:
                parameter.copy_(value)
        return loss

    def _propose(
        self, index: int, group: dict[str, Any]
    ) -> list[tuple[torch.Tensor, torch.Tensor]]:
        """Each parameter that moves, with its next value in the group's buffer."""
        params = group["params"]
        _check_parameters(params)
        sizes = [p.numel() for p in params]
        dtype = torch.float64 if any(p.dtype == torch.float64 for p in params) else torch.float32
        buffer = self._buffers.get(index)
        if buffer is None or buffer.dtype != dtype or buffer.shape[1] != sum(sizes):
            buffer = self._buffers[index] = torch.empty(2, sum(sizes), dtype=dtype, device="cpu")
        x, v = buffer[0], buffer[1]

        updates = []
        for p, here, slope in zip(params, x.split(sizes), v.split(sizes), strict=True):  # type: ignore[no-untyped-call]
            here.view(p.shape).copy_(p)
            if p.grad is None:
                slope.zero_()
            else:
                slope.view(p.shape).copy_(p.grad.to_dense())
                updates.append((p, slope.view(p.shape)))
        v.mul_(-float(group["lr"])).add_(x)

        center, target, region = x.numpy(), v.numpy(), group["constraint"]
        if region is not None and len(updates) < len(params):
            region = _pinned(region, center, np.repeat([p.grad is None for p in params], sizes))
        try:
            if group["radius"] is None:
                prox.l1_squared(target, group["rho"], center=center, constraint=region, out=target)
            else:
                prox.l1_ball(target, group["radius"], center=center, constraint=region, out=target)
        except ValueError:
            if np.isfinite(target).all():
                raise
            raise ValueError(f"in parameter group {index}, {_why_not_finite(params)}") from None
        for p, value in updates:
            if p.dtype != dtype and value.numel() and value.abs().max() > torch.finfo(p.dtype).max:
                raise ValueError(f"in parameter group {index}, the step overflows {p.dtype}")
        return updates


def _checked(group: dict[str, Any]) -> dict[str, Any]:
    """Checks a group's settings in place, and makes them plain values."""
    lr = group["lr"]
    checked_lr = checks.nonnegative(lr.item() if isinstance(lr, torch.Tensor) else lr, "lr")
    group["lr"] = lr if isinstance(lr, torch.Tensor) else checked_lr
    group["rho"] = checks.nonnegative(group["rho"], "rho")
    if group["radius"] is not None:
        group["radius"] = checks.nonnegative(group["radius"], "radius")
    group["constraint"] = as_set(group["constraint"])
    return group


def _check_parameters(params: list[torch.Tensor]) -> None:
    for p in params:
        sharded = any(kind.__name__ in _SHARDED_TYPES for kind in type(p).__mro__)
        if sharded or getattr(p, "_is_flat_param", False) or getattr(p, "_fsdp_flattened", False):
            raise TypeError(
                "params holds a sharded parameter, but the step needs the whole vector on each "
                "process; use DistributedDataParallel"
            )
        if not p.is_floating_point() or p.layout != torch.strided:
            raise TypeError(f"params must be dense real floats, but holds a {p.layout} {p.dtype}")


def _why_not_finite(params: list[torch.Tensor]) -> str:
    for i, p in enumerate(params):
        if p.grad is not None and not p.grad.to_dense().isfinite().all():
            return f"the gradient of parameter {i} is not finite"
        if not p.isfinite().all():
            return f"parameter {i} is not finite"
    return "lr times the gradient overflows"


def _pinned(region: ConvexSet, x: checks.Array, fixed: checks.Array) -> ConvexSet:
    """The set, with the fixed coordinates held at x."""
    box = region.box if isinstance(region, Intersection) else region
    lower, upper = (box.lower, box.upper) if isinstance(box, Box) else (-math.inf, math.inf)
    held = checks.finite(x, "params")
    pins = Box(np.where(fixed, held, lower), np.where(fixed, held, upper))
    if isinstance(region, Box):
        return pins
    return (region.region if isinstance(region, Intersection) else region) & pins
