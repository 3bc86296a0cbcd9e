"""A subproblem on a group's pieces: where they are, or after gathering them on the host."""

import contextlib
import math

import numpy as np
import torch
from torch import Tensor

from disfom import prox
from disfom._array import operators
from disfom._checks.errors import InfeasibleError, SolverError
from disfom._checks.types import Array
from disfom._operators import PROJECT
from disfom._problem.operator import Operator
from disfom._problem.record import Fields, Problem
from disfom._sets import ConvexSet, Intersection
from disfom._sets.box import Box
from disfom._sets.polyhedron import Polyhedron
from disfom._solvers.solve import solve as solve_checked
from disfom.torch._optim import candidates, runs, shards, stored, transfers
from disfom.torch._optim.pieces import GroupLayout, Piece, as_tensor


def is_on_host(tensor: Tensor) -> bool:
    return tensor.is_cpu


def solve(
    layout: GroupLayout, pieces: list[Piece], operator: Operator, parameter: float, lr: float
) -> list[Tensor]:
    """The operator at x − lr·gradient, with x for its center, as one tensor for each piece.

    The results last until the next call. Raises OverflowError if that point is not finite.
    """
    elsewhere = bool(layout.processes.meshes) or not all(is_on_host(c.x) for c in pieces)
    # A parameter with no gradient is held by bounds.
    names = {"lower", "upper"} if any(c.gradient is None for c in pieces) else set()
    if elsewhere and operators.covers(
        operator, names.union(layout.region._data if layout.region else ())
    ):
        return _in_place(layout, pieces, operator, parameter, lr)
    return _on_host(layout, pieces, operator, parameter, lr)


def _in_place(
    layout: GroupLayout, pieces: list[Piece], operator: Operator, parameter: float, lr: float
) -> list[Tensor]:
    """Each process works on its own part, and they exchange only a few numbers."""
    fields, x = _local_fields(layout, pieces, operator is not PROJECT, lr)
    p = Problem(operator, fields if operator is PROJECT else fields | {"parameter": parameter})
    own = layout.processes, *runs.runs_of(pieces)
    try:
        if operator is PROJECT and p.total is None and p.ball_radius is None:
            x = candidates.solve_directly(runs.DeviceShard(*own), p)
        elif is_on_host(x):
            is_checked = layout.region is None or layout.region._is_checked
            candidates.solve_on_host(runs.HostShard(*own), p, x.numpy(), is_checked)
        else:
            x = candidates.solve_on_device(runs.DeviceShard(*own), p)
    except InfeasibleError:
        message = "the feasible set is empty, or no step of this radius reaches it"
        raise InfeasibleError(message) from None
    parts = x.split([c.x.numel() for c in pieces])
    return [part.view(c.x.shape).to(c.x.device) for part, c in zip(parts, pieces, strict=True)]


def _local_fields(
    layout: GroupLayout, pieces: list[Piece], has_center: bool, lr: float
) -> tuple[Fields, Tensor]:
    """This process's part of the problem, as `candidates` takes it, and room for its answer."""
    device = next((c.x.device for c in pieces if not c.x.is_cpu), pieces[0].x.device)
    fields: Fields = {}
    parts = {"center": [c.x for c in pieces]} if has_center else {}
    for name, value in layout.region._data.items() if layout.region else ():
        if name not in pieces[0].data:
            fields[name] = float(as_tensor(value))
        elif math.prod(np.shape(value)) > 1:
            parts[name] = [c.data[name] for c in pieces]
        else:
            fields[name] = pieces[0].data[name].to(device)
    if any(c.gradient is None for c in pieces):
        for name, absent in (("lower", -math.inf), ("upper", math.inf)):
            no_bound = pieces[0].x.new_full((), absent)
            parts[name] = [
                c.x if c.gradient is None else c.data.get(name, no_bound) for c in pieces
            ]

    sizes = [c.x.numel() for c in pieces]
    x, v, *rows = layout.rows(2 + len(parts), sum(sizes), device)
    for row, (name, tensors) in zip(rows, parts.items(), strict=True):
        fields[name] = row
        for c, place, tensor in zip(pieces, row.split(sizes), tensors, strict=True):
            place.view(c.x.shape).copy_(tensor)
    for c, place in zip(pieces, v.split(sizes), strict=True):
        if c.gradient is None:
            place.copy_(c.x.view(-1))
        else:
            torch.mul(c.gradient.view(-1).to(device), -lr, out=place).add_(c.x.view(-1).to(device))
    return fields | {"v": v}, x


def _on_host(
    layout: GroupLayout, pieces: list[Piece], operator: Operator, parameter: float, lr: float
) -> list[Tensor]:
    """Each process gathers the whole vector, and solves the same problem."""
    shapes = [c.x.shape if c.rows is not None else c.p.shape for c in pieces]
    sizes = [shape.numel() for shape in shapes]
    centers, points = layout.rows(2, sum(sizes), torch.device("cpu"))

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
        and operator is not PROJECT
        and layout.processes.any(any(c.rounded_from is not None for c in pieces))
    ):
        ranges = [c.rounded_from or (c.x, c.x) for c in pieces]
        _undo_rounding(x, region, *(gathered(list(ends)) for ends in zip(*ranges, strict=True)))
    v = gather([c.x.new_zeros(()) if c.gradient is None else c.gradient for c in pieces], points)
    points.mul_(-lr).add_(centers)
    fixed = [c.gradient is None for c in pieces]

    def run(region: ConvexSet | None) -> None:
        region = _pinned(region, x, np.repeat(fixed, sizes)) if region and any(fixed) else region
        center = None if operator is PROJECT else x
        solve_checked(operator, v, parameter, region, center=center, out=v)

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
