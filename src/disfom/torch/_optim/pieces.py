"""A parameter group as one vector, in the pieces of it that a step works on."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from disfom._checks import frameworks
from disfom._problem.fields import FIELDS, Scope
from disfom._sets import ConvexSet
from disfom._sets.box import Box
from disfom.torch._optim import precision, shards

Group = dict[str, Any]


@dataclass
class Piece:
    """This process's part of a parameter, or the rows of it that a sparse gradient touches.

    Its tensors are contiguous, of the working dtype, and on the parameter's device.
    """

    p: Tensor
    rows: Tensor | None
    data: dict[str, Tensor]  # the set's, for these coordinates or as scalars
    share: float
    x: Tensor  # the parameter's own memory, where that will do
    gradient: Tensor | None = None  # None for a parameter that stays fixed
    cell: precision.Bounds = None  # the range that x was rounded from, if it has no master

    @property
    def bounds(self) -> precision.Bounds:
        return (self.data["lower"], self.data["upper"]) if "lower" in self.data else None

    def pick(self, tensor: Tensor) -> Tensor:
        """From a tensor like the parameter."""
        part = shards.local(tensor)
        return part if self.rows is None else part.index_select(0, self.rows)

    def put(self, tensor: Tensor, values: Tensor) -> None:
        part = shards.local(tensor)
        if self.rows is not None:
            part.index_copy_(0, self.rows, values)
        elif part.data_ptr() != values.data_ptr():
            part.copy_(values)
        torch.autograd.graph.increment_version(tensor)


class GroupLayout:
    """What stays the same from step to step, while a group keeps its parameters and its set."""

    def __init__(self, params: list[Tensor], region: ConvexSet | None) -> None:
        self.params, self.region, self._signature = params, region, _signature(params)
        self.separable = region is None or isinstance(region, Box)
        wide = any(p.dtype == torch.float64 for p in params)
        self.dtype = torch.float64 if wide else torch.float32
        self.processes = shards.Processes(params)
        self.inside: set[Tensor] = set()  # parameters that a step has brought into the box
        self.buffer = torch.empty(0)  # for the flat vector on the host
        self._data: dict[Tensor, dict[str, Tensor]] = {}

    def fits(self, params: list[Tensor], region: ConvexSet | None) -> bool:
        return region is self.region and _signature(params) == self._signature

    def data(self, p: Tensor) -> dict[str, Tensor]:
        """The set's data for the local part of p. Tensors that the set holds may have changed."""
        if self.region is None:
            return {}
        if p not in self._data or not self.region._is_checked:
            given = self.region._data.items()
            self._data[p] = {
                k: self._cut(k, v, p) for k, v in given if FIELDS[k].scope is Scope.COORDINATE
            }
        return self._data[p]

    def _cut(self, role: str, value: Any, p: Tensor) -> Tensor:
        sizes = [other.numel() for other in self.params]
        if frameworks.is_framework_array(value):
            whole: Tensor = frameworks.as_tensor(value).detach()
        else:
            whole = torch.as_tensor(value, dtype=torch.float64)
        if whole.numel() == 1:
            return whole.reshape(()).to(p.device, self.dtype)
        if whole.shape != (sum(sizes),):
            raise ValueError(
                f"constraint's {FIELDS[role].keyword} has shape {tuple(whole.shape)}, "
                f"which does not broadcast to the group's ({sum(sizes)},)"
            )
        first = sum(sizes[: [id(other) for other in self.params].index(id(p))])
        own = whole[first : first + p.numel()].reshape(p.shape).to(p.device, self.dtype)
        return shards.local(own, p).contiguous()

    def pieces(self, group: Group, state: Mapping[Tensor, dict[str, Any]]) -> list[Piece]:
        """A parameter without a gradient matters only to a set that couples coordinates."""
        used = [p for p in self.params if p.grad is not None or not self.separable]
        return [self._piece(p, group, state.get(p, {}).get("master")) for p in used]

    def _piece(self, p: Tensor, group: Group, master: Tensor | None) -> Piece:
        gradient, rows, data = p.grad, None, self.data(p)
        is_narrow = p.dtype != self.dtype and p.is_floating_point()
        if gradient is not None and gradient.layout != torch.strided:
            settled = (self.region is None or p in self.inside) and (
                master is not None or not is_narrow
            )
            by_rows = gradient.is_sparse and gradient.sparse_dim() == 1 and not shards.is_sharded(p)
            if by_rows and settled and self.separable and not group.get("weight_decay"):
                gradient = gradient.coalesce()
                rows, gradient = gradient.indices()[0], gradient.values()
                data = {k: v.index_select(0, rows) if v.ndim else v for k, v in data.items()}
            else:
                gradient = gradient.to_dense()
        piece = Piece(p, rows, data, self.processes.share(p), p)
        if is_narrow:
            master = None if master is None else piece.pick(shards.spread_like(master, p))
            piece.x, piece.cell = precision.read(piece.pick(p), master, piece.bounds, self.dtype)
        else:
            piece.x = piece.pick(p).to(self.dtype).contiguous()
        if gradient is not None:
            gradient = shards.local(gradient, p).to(self.dtype)
            gradient = -gradient if group.get("maximize") else gradient
            if group.get("weight_decay"):
                gradient = gradient.add(piece.x, alpha=group["weight_decay"])
            piece.gradient = gradient.contiguous()
        return piece


def _signature(params: list[Tensor]) -> list[Any]:
    return [(id(p), p.shape, p.dtype, p.device) for p in params]
