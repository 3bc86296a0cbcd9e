"""A subproblem on a group's pieces: by the kernels, by the array form, or after gathering."""

import contextlib
import math

import numpy as np
import torch
from torch import Tensor

from disfom import prox
from disfom._checks.errors import InfeasibleError, SolverError
from disfom._checks.types import AnyArray, Array
from disfom._problem.penalties import NONE, Penalty
from disfom._problem.record import Problem
from disfom._sets import ConvexSet, Intersection
from disfom._sets.box import Box
from disfom._sets.polyhedron import Polyhedron
from disfom._solvers.array import operators, search
from disfom._solvers.solve import solve as solve_checked
from disfom.torch._optim import shards, stored, transfers
from disfom.torch._optim.pieces import GroupLayout, Piece, as_tensor


def is_on_host(tensor: Tensor) -> bool:
    return tensor.is_cpu


def solve(
    layout: GroupLayout, pieces: list[Piece], penalty: Penalty, parameter: float, lr: float
) -> list[Tensor]:
    """The operator at x − lr·gradient, with x for its center, as one tensor for each piece.

    The results last until the next call. Raises OverflowError if that point is not finite.
    """
    elsewhere = bool(layout.processes.meshes) or not all(is_on_host(c.x) for c in pieces)
    # A parameter with no gradient is held by bounds.
    names = {"lower", "upper"} if any(c.gradient is None for c in pieces) else set()
    if elsewhere and operators.covers(
        penalty, names.union(layout.region._data if layout.region else ())
    ):
        return _by_array_form(layout, pieces, penalty, parameter, lr)
    return _on_host(layout, pieces, penalty, parameter, lr)


def _by_array_form(
    layout: GroupLayout, pieces: list[Piece], penalty: Penalty, parameter: float, lr: float
) -> list[Tensor]:
    device = next((c.x.device for c in pieces if not c.x.is_cpu), pieces[0].x.device)

    def joined(tensors: list[Tensor]) -> Tensor:
        pairs = zip(tensors, pieces, strict=True)
        return torch.cat([t.to(device).expand_as(c.x).reshape(-1) for t, c in pairs])

    def number(value: AnyArray) -> Tensor:
        return as_tensor(value).to(device, layout.dtype).reshape(1)

    data = {"v": joined([c.x if c.gradient is None else c.x - lr * c.gradient for c in pieces])}
    if penalty is not NONE:
        data |= {"center": joined([c.x for c in pieces]), "parameter": number(parameter)}
    for field, value in layout.region._data.items() if layout.region else ():
        is_scalar = field not in pieces[0].data or math.prod(np.shape(value)) == 1
        data[field] = number(value) if is_scalar else joined([c.data[field] for c in pieces])
    if any(c.gradient is None for c in pieces):
        for field, absent in (("lower", -math.inf), ("upper", math.inf)):
            no_bound = data["v"].new_full((), absent)
            data[field] = joined(
                [c.x if c.gradient is None else c.data.get(field, no_bound) for c in pieces]
            )
    runs = [(c.x.numel(), c.share) for c in pieces]
    backend = shards.ShardedBackend(layout.processes, runs, device)
    # To a simplex −inf would be a mask.
    data["v"] = torch.where(data["v"] == -math.inf, math.nan, data["v"])
    x, spoilt = operators.solve(backend, search.by_newton, Problem(penalty, data))
    if spoilt.item():
        if backend.sums(~data["v"].isfinite())[0].item():
            raise OverflowError
        raise InfeasibleError("the feasible set is empty, or no step of this radius reaches it")
    parts = x.split([c.x.numel() for c in pieces])
    return [part.view(c.x.shape).to(c.x.device) for part, c in zip(parts, pieces, strict=True)]


def _on_host(
    layout: GroupLayout, pieces: list[Piece], penalty: Penalty, parameter: float, lr: float
) -> list[Tensor]:
    """Each process gathers the whole vector, and solves the same problem."""
    shapes = [c.x.shape if c.rows is not None else c.p.shape for c in pieces]
    sizes = [shape.numel() for shape in shapes]
    if layout.buffer.numel() < 2 * sum(sizes) or layout.buffer.dtype != layout.dtype:
        layout.buffer = torch.empty(2 * sum(sizes), dtype=layout.dtype, device="cpu")
    centers, points = layout.buffer[: 2 * sum(sizes)].view(2, sum(sizes))

    def gather(parts: list[Tensor], into: Tensor) -> Array:
        wholes = (
            shards.whole(part.to(into.dtype), c.p) if part.ndim else part.expand(shape)
            for c, part, shape in zip(pieces, parts, shapes, strict=True)
        )
        transfers.concatenate(wholes, into)
        return into.numpy()

    def gathered(parts: list[Tensor]) -> Array:
        return gather(parts, torch.empty_like(centers))

    x, region = gather([c.x for c in pieces], centers), stored.constant(layout.region)
    if layout.separable and any(bound.ndim for c in pieces for bound in c.data.values()):
        if sum(sizes) < sum(p.numel() for p in layout.params):
            region = Box(*(gathered([c.data[end] for c in pieces]) for end in ("lower", "upper")))
    elif (
        region is not None
        and not layout.separable
        and penalty is not NONE
        and layout.processes.any(any(c.rounded_from is not None for c in pieces))
    ):
        ranges = [c.rounded_from or (c.x, c.x) for c in pieces]
        _undo_rounding(x, region, *(gathered(list(ends)) for ends in zip(*ranges, strict=True)))
    v = gather([c.x.new_zeros(()) if c.gradient is None else c.gradient for c in pieces], points)
    points.mul_(-lr).add_(centers)
    fixed = [c.gradient is None for c in pieces]

    def run(region: ConvexSet | None) -> None:
        region = _pinned(region, x, np.repeat(fixed, sizes)) if region and any(fixed) else region
        center = None if penalty is NONE else x
        solve_checked(penalty, v, parameter, region, center=center, out=v)

    if not np.isfinite([v.min(initial=0), v.max(initial=0)]).all():
        raise OverflowError
    try:
        run(region)
    except InfeasibleError:
        # Fixed weights meet the rows only to their own rounding, which is no reason to stop.
        if region is None or not any(fixed):
            raise
        if not region.contains(now := gathered([c.pick(c.p) for c in pieces])):
            raise
        run(_through(region, now))
    parts = zip(points.split(sizes), shapes, pieces, strict=True)
    return [shards.local(part.view(shape), c.p).to(c.x.device) for part, shape, c in parts]


def _undo_rounding(x: Array, region: ConvexSet, least: Array, most: Array) -> None:
    """Moves x into the set if only its rounding put it outside, which a step should not pay for."""
    if np.isfinite(x).all() and not region.contains(x):
        with contextlib.suppress(InfeasibleError, SolverError):
            prox.project(x, region & Box(least, most), out=x)


def _pinned(region: ConvexSet, x: Array, fixed: Array) -> ConvexSet:
    """The set, with the fixed coordinates held at x."""
    box = region.box if isinstance(region, Intersection) else None
    lower, upper = (box.lower, box.upper) if isinstance(box, Box) else (-math.inf, math.inf)
    pins = Box(np.where(fixed, x, lower), np.where(fixed, x, upper))
    return region._with_box(pins) if isinstance(region, Intersection) else region & pins


def _through(region: ConvexSet, x: Array) -> ConvexSet:
    """The set, with its rows widened to hold x exactly."""
    if isinstance(region, Intersection):
        members = region.region if isinstance(region.region, tuple) else (region.region,)
        widened = tuple(_through(member, x) for member in members)
        return Intersection(widened if len(widened) > 1 else widened[0], region.box)
    if not isinstance(region, Polyhedron):
        return region
    values = region.A @ x.astype(np.float64)
    return Polyhedron(region.A, np.minimum(region.lower, values), np.maximum(region.upper, values))
