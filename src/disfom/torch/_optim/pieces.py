"""A parameter group as one vector, in the pieces of it that a step works on."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from disfom._checks.types import AnyArray
from disfom._problem.fields import FIELDS, Scope
from disfom._sets import ConvexSet
from disfom._sets.box import Box
from disfom.torch._optim import precision, shards, transfers
from disfom.torch._optim.parameters import Group


@dataclass
class Piece:
    """This process's part of a parameter, or the rows of it that a sparse gradient touches.

    Its tensors are contiguous, of the working dtype, and on the parameter's device.
    """

    p: Tensor
    rows: Tensor | None
    data: dict[str, Tensor]  # The set's fields, for these coordinates or as scalars.
    share: float  # See `Processes.share`.
    x: Tensor  # This is the parameter's own memory, where that will do.
    gradient: Tensor | None = None  # It is None for a parameter that stays fixed.
    rounded_from: precision.Bounds = None  # The range of each x, if any has no master.

    @property
    def bounds(self) -> precision.Bounds:
        return (self.data["lower"], self.data["upper"]) if "lower" in self.data else None

    def pick(self, tensor: Tensor) -> Tensor:
        """This piece of a tensor that is shaped and sharded like the parameter."""
        part = shards.local(tensor)
        return part if self.rows is None else part.index_select(0, self.rows)

    def put(self, tensor: Tensor, values: Tensor) -> None:
        """Writes what `pick` would read."""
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
        self.inside: set[Tensor] = set()  # A step has brought these parameters into the box.
        self.buffer = torch.empty(0, device="cpu")  # See `rows`.
        self._data: dict[Tensor, dict[str, Tensor]] = {}

    @functools.cached_property
    def processes(self) -> shards.Processes:
        """The first use may exchange numbers, so only a step may ask for this."""
        return shards.Processes(self.params)

    def fits(self, params: list[Tensor], region: ConvexSet | None) -> bool:
        return region is self.region and _signature(params) == self._signature

    def rows(self, count: int, length: int, device: torch.device) -> Tensor:
        """Room for some flat vectors. The host's is kept, since its fresh memory is slow."""
        if device.type != "cpu":
            return torch.empty(count, length, dtype=self.dtype, device=device)
        if self.buffer.numel() < count * length or self.buffer.dtype != self.dtype:
            self.buffer = torch.empty(count * length, dtype=self.dtype, device=device)
        return self.buffer[: count * length].view(count, length)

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

    def _cut(self, field: str, value: AnyArray, p: Tensor) -> Tensor:
        sizes, whole = [other.numel() for other in self.params], as_tensor(value)
        if whole.numel() == 1:
            return whole.reshape(()).to(p.device, self.dtype)
        if whole.shape != (sum(sizes),):
            raise ValueError(
                f"constraint's {FIELDS[field].keyword} has shape {tuple(whole.shape)}, "
                f"which does not broadcast to the group's ({sum(sizes)},)"
            )
        first = sum(sizes[: [id(other) for other in self.params].index(id(p))])
        own = whole[first : first + p.numel()].reshape(p.shape).to(p.device, self.dtype)
        return shards.local(own, p).contiguous()

    def pieces(self, group: Group, state: Mapping[Tensor, Mapping[str, Tensor]]) -> list[Piece]:
        """The pieces of a step. A fixed parameter has one only if the set couples coordinates."""
        pieces, narrow = [], []
        for p in self.params:
            if p.grad is None and self.separable:
                continue
            master = state.get(p, {}).get("master")
            is_narrow = p.dtype != self.dtype and p.is_floating_point()
            pieces.append(c := self._piece(p, group, lacks_master=is_narrow and master is None))
            if is_narrow:
                master = None if master is None else c.pick(shards.spread_like(master, p))
                c.x, changed = precision.read(c.x, master, c.bounds, self.dtype)
                narrow.append((c, changed))
            else:
                c.x = c.x.to(self.dtype).contiguous()
        flags = transfers.read([changed.any() for _, changed in narrow])
        for (c, changed), has_changed in zip(narrow, flags, strict=True):
            if has_changed:
                c.x, c.rounded_from = precision.unrounded(c.pick(c.p), c.x, changed, c.bounds)
        for c in pieces:
            if c.gradient is not None:
                gradient = -c.gradient if group.get("maximize") else c.gradient
                if group.get("weight_decay") and not group.get("decoupled_weight_decay"):
                    gradient = gradient.add(c.x, alpha=group["weight_decay"])
                c.gradient = gradient.contiguous()
        return pieces

    def _piece(self, p: Tensor, group: Group, lacks_master: bool) -> Piece:
        """The piece with its plain gradient, and with x still in the parameter's dtype."""
        # A sparse gradient is widened before its repeated indices are added up.
        gradient = None if p.grad is None else p.grad.to(self.dtype)
        rows, data = None, self.data(p)
        if gradient is not None and gradient.layout != torch.strided:
            by_rows = gradient.is_sparse and gradient.sparse_dim() == 1 and not shards.is_sharded(p)
            others_rest = self.separable and not lacks_master and not group.get("weight_decay")
            if by_rows and others_rest and self._is_inside(p, data):
                gradient = gradient.coalesce()
                rows, gradient = gradient.indices()[0], gradient.values()
                data = {k: v.index_select(0, rows) if v.ndim else v for k, v in data.items()}
            else:
                gradient = gradient.to_dense()
        piece = Piece(p, rows, data, self.processes.share(p), p)
        piece.x = piece.pick(p)
        piece.gradient = None if gradient is None else shards.local(gradient, p)
        return piece

    def _is_inside(self, p: Tensor, data: dict[str, Tensor]) -> bool:
        """Whether p is in the box. The first call looks, so that a resumed run steps alike."""
        if data and p not in self.inside and ((data["lower"] <= p) & (p <= data["upper"])).all():
            self.inside.add(p)
        return not data or p in self.inside


def as_tensor(value: AnyArray) -> Tensor:
    """A set's field as a tensor. What is no tensor yet goes to the CPU, whatever the default."""
    if isinstance(value, Tensor):
        return value.detach()
    return torch.from_numpy(np.require(value, np.float64, ["C", "W"]))


def _signature(params: list[Tensor]) -> list[tuple[int, torch.Size, torch.dtype, torch.device]]:
    return [(id(p), p.shape, p.dtype, p.device) for p in params]
