"""A parameter group as one vector, in the pieces of it that a step works on."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from disfom import _prox
from disfom._adaptive.vector import is_separable
from disfom._checks.types import Array
from disfom._problem.fields import FIELDS, Scope
from disfom._problem.operator import Operator
from disfom._sets import ConvexSet
from disfom._sets.box import Box
from disfom.torch._optim import precision, shards, transfers
from disfom.torch._optim.parameters import Group

State = Mapping[Tensor, Mapping[str, Tensor]]
# The processes narrow their search until they can gather its ramps in 16 MB of float32.
_MOST_RAMPS = 2**22


@dataclass(slots=True)
class Piece:
    """This process's part of a parameter, or only some of its rows or entries.

    Its tensors are on the parameter's device. After `GroupLayout.prepare` they are contiguous,
    aligned and of the working dtype. x is the parameter's own memory, where that will do.
    """

    p: Tensor
    x: Tensor
    gradient: Tensor | None  # It is None for a parameter that stays fixed.
    data: dict[str, Tensor]  # The set's fields, for these coordinates or as scalars.
    share: float  # See `Processes.share`.
    index: tuple[Tensor, ...] | None = None  # It is None for the whole part.
    order: tuple[int, ...] = ()  # See `in_memory_order`.
    rounded_from: precision.Bounds = None  # The range of each x, if any has no master.

    @property
    def bounds(self) -> precision.Bounds:
        return (self.data["lower"], self.data["upper"]) if "lower" in self.data else None

    def pick(self, tensor: Tensor) -> Tensor:
        """This piece of a tensor that is shaped and sharded like the parameter."""
        part = shards.local(tensor)
        return part if self.index is None else part[self.index]

    def put(self, tensor: Tensor, values: Tensor) -> None:
        """Writes what `pick` would read."""
        part = shards.local(tensor).permute(self.order) if self.order else shards.local(tensor)
        if self.index is not None:
            part.index_put_(self.index, values.to(part.device))
        elif part is not values:
            part.copy_(values)

    def in_memory_order(self) -> "Piece":
        """The piece with its axes sorted by stride, so that a layout such as channels_last needs no
        copy. Only `put` knows of that order."""
        if self.x.is_contiguous() or self.index is not None or self.gradient is None:
            return self
        order = self.x.dim_order()
        data = {k: v.permute(order).contiguous() if v.ndim else v for k, v in self.data.items()}
        x, gradient = self.x.permute(order), self.gradient.permute(order)
        return replace(self, x=x, gradient=gradient, data=data, order=order)

    def at(self, places: Tensor) -> "Piece":
        """The entries at these places of the flattened piece."""
        inner: tuple[Tensor, ...] = ()
        for size in reversed(self.x.shape[1:]):
            places, inner = places // size, (places % size, *inner)
        own = (places, *inner)
        return replace(
            self,
            x=self.x[own],
            gradient=None if self.gradient is None else self.gradient[own],
            data={k: v[own] if v.ndim else v for k, v in self.data.items()},
            index=own if self.index is None else (self.index[0][places], *inner),
        )


class GroupLayout:
    """What stays the same from step to step, while a group keeps its parameters and its set."""

    def __init__(self, params: list[Tensor], region: ConvexSet | None) -> None:
        self.params, self.region, self._signature = params, region, _signature(params)
        self.separable = is_separable(region)
        wide = any(p.dtype == torch.float64 for p in params)
        self.dtype = torch.float64 if wide else torch.float32
        self.inside: set[Tensor] = set()  # A step has brought these parameters into the box.
        self._data: dict[Tensor, dict[str, Tensor]] = {}

    @functools.cached_property
    def processes(self) -> shards.Processes:
        """The first use may exchange numbers, so only a step may ask for this."""
        return shards.Processes(self.params)

    @functools.cached_property
    def replicas(self) -> set[Tensor]:
        """The parameters whose part here is counted in a norm by another process."""
        return set(filter(self.processes.is_replica, self.params if self.processes.meshes else ()))

    def fits(self, params: list[Tensor], region: ConvexSet | None) -> bool:
        return region is self.region and _signature(params) == self._signature

    def data(self, p: Tensor) -> dict[str, Tensor]:
        """The set's data for the local part of p."""
        if self.region is None:
            return {}
        if p not in self._data:
            given = self.region._data.items()
            self._data[p] = {
                k: self._cut(k, v, p) for k, v in given if FIELDS[k].scope is Scope.COORDINATE
            }
        return self._data[p]

    def _cut(self, field: str, value: Array | float, p: Tensor) -> Tensor:
        whole = torch.from_numpy(np.asarray(value))
        if whole.numel() == 1:
            return whole.reshape(()).to(p.device, self.dtype)
        sizes = [other.numel() for other in self.params]
        if whole.shape != (sum(sizes),):
            raise ValueError(
                f"constraint's {FIELDS[field].keyword} has shape {tuple(whole.shape)}, "
                f"which does not broadcast to the group's ({sum(sizes)},)"
            )
        first = sum(sizes[: [id(other) for other in self.params].index(id(p))])
        own = whole[first : first + p.numel()].reshape(p.shape).to(p.device, self.dtype)
        return dense(shards.local(own, p), self.dtype)

    def pieces(self, group: Group) -> list[Piece]:
        """The pieces of a step. A fixed parameter has one only if the set couples coordinates."""
        pieces = []
        for p in self.params:
            if (gradient := p.grad) is None and self.separable:
                continue
            c = Piece(p, shards.local(p), None, self.data(p), self.processes.share(p))
            pieces.append(c)
            if gradient is not None and gradient.layout != torch.strided:
                gradient = self._from_sparse(c, gradient, group)
            c.gradient = None if gradient is None else shards.local(gradient, p)
        return pieces

    def _from_sparse(self, c: Piece, gradient: Tensor, group: Group) -> Tensor:
        """Returns a dense gradient. If the other rows rest, c is cut down to the gradient's."""
        gradient = gradient.to(self.dtype)  # Widen it before its repeated indices are added up.
        by_rows = gradient.is_sparse and gradient.sparse_dim() == 1 and not shards.is_sharded(c.p)
        others_rest = self.separable and not group.get("weight_decay")
        if not (by_rows and others_rest and self._is_inside(c.p, c.data)):
            return gradient.to_dense()
        gradient = gradient.coalesce()
        c.index = (gradient.indices()[0],)
        c.x, c.data = c.x[c.index], {k: v[c.index] if v.ndim else v for k, v in c.data.items()}
        return gradient.values()

    def weights(self, c: Piece, state: State) -> tuple[Tensor, Tensor | None]:
        """x in the working dtype. For a narrower parameter, this is `precision.read`."""
        if c.x.dtype == self.dtype or not c.x.is_floating_point():
            return dense(c.x, self.dtype), None
        master = state.get(c.p, {}).get("master")
        master = None if master is None else c.pick(shards.spread_like(master, c.p))
        return precision.read(c.x, master, c.bounds, self.dtype)

    def prepare(self, pieces: list[Piece], state: State) -> None:
        """Brings the pieces to the form that the solvers take, with the masters' values."""
        narrow = []
        for c in pieces:
            c.gradient = None if c.gradient is None else dense(c.gradient, self.dtype)
            c.x, changed = self.weights(c, state)
            if changed is not None and not self.separable:
                # A master that only repeats its parameter, as a new one does, counts as none.
                changed = changed | (c.x == c.pick(c.p)).all()
            if changed is not None:
                narrow.append((c, changed))
        flags = transfers.read([changed.any() for _, changed in narrow])
        for (c, changed), has_changed in zip(narrow, flags, strict=True):
            if has_changed:
                c.x, c.rounded_from = precision.unrounded(c.pick(c.p), c.x, changed, c.bounds)

    def plan_step(
        self, pieces: list[Piece], operator: Operator, parameter: float, lr: float, decay: float
    ) -> _prox.Step:
        """The kernel's step, for prepared pieces on the host. All processes plan it together."""
        parts, processes, exchange = [], self.processes, None
        for c in pieces:
            assert c.gradient is not None
            box = c.bounds
            lower, upper = (box[0].numpy(), box[1].numpy()) if box else (None, None)
            parts.append((c.x.numpy(), c.gradient.numpy(), lower, upper, c.p in self.replicas))
        if processes.meshes:
            exchange = len(processes.ranks[0]), processes.all_gather, _MOST_RAMPS
        # A process may have no pieces, and must still agree with the others about the box.
        has_box = isinstance(self.region, Box) or any(c.bounds for c in pieces[:1])
        return _prox.Step(
            operator,
            parameter,
            lr,
            parts,
            np.dtype(f"f{self.dtype.itemsize}"),
            decay=decay,
            has_box=has_box,
            workers=torch.get_num_threads(),
            processes=exchange,
        )

    def _is_inside(self, p: Tensor, data: dict[str, Tensor]) -> bool:
        """Whether p is in the box. The first call looks, so that a resumed run steps alike."""
        if data and p not in self.inside and ((data["lower"] <= p) & (p <= data["upper"])).all():
            self.inside.add(p)
        return not data or p in self.inside


def with_decay(group: Group, gradient: Tensor, x: Tensor) -> Tensor:
    """The gradient that SGD would descend, given `maximize` and `weight_decay`."""
    gradient = -gradient if group.get("maximize") else gradient
    decay = 0 if group.get("decoupled_weight_decay") else group.get("weight_decay")
    return gradient.add(x, alpha=decay) if decay else gradient


def dense(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    """The tensor if it is contiguous, aligned and of this dtype, and otherwise such a copy."""
    if tensor.dtype == dtype and tensor.is_contiguous() and not tensor.data_ptr() % dtype.itemsize:
        return tensor
    return tensor.to(dtype, copy=True, memory_format=torch.contiguous_format)


def _signature(params: list[Tensor]) -> list[tuple[int, torch.Size, torch.dtype, torch.device]]:
    return [(id(p), p.shape, p.dtype, p.device) for p in params]
