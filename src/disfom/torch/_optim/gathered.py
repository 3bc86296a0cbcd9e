"""A subproblem on any set. Each process gathers the whole vector on its host, and solves it."""

import contextlib
import math
from collections.abc import Callable, Iterable

import numpy as np
import torch
from torch import Tensor

from disfom import prox
from disfom._checks.errors import InfeasibleError, SolverError
from disfom._checks.types import Array
from disfom._sets import ConvexSet, Intersection
from disfom._sets.box import Box
from disfom._sets.polyhedron import Polyhedron
from disfom.torch._optim import shards, transfers
from disfom.torch._optim.pieces import GroupLayout, Piece


def vector(layout: GroupLayout, parts: Iterable[Tensor]) -> Array:
    """Joins a part for each of the group's parameters. Raises OverflowError unless it is finite."""
    joined = torch.empty(sum(p.numel() for p in layout.params), dtype=layout.dtype, device="cpu")
    pairs = zip(parts, layout.params, strict=True)
    transfers.concatenate((shards.whole(part.to(layout.dtype), p) for part, p in pairs), joined)
    values = joined.numpy()
    if not np.isfinite([values.min(initial=0), values.max(initial=0)]).all():
        raise OverflowError
    return values


def solve(
    layout: GroupLayout, pieces: list[Piece], operator: Callable[..., Array], undo_rounding: bool
) -> list[Tensor]:
    """Applies an operator of `disfom.prox` to the weights, and returns each piece's part of that.

    With `undo_rounding`, weights that only their rounding put outside the set are first moved in.
    """
    x, region = vector(layout, (c.x for c in pieces)), layout.region
    assert region is not None
    sizes, fixed = [c.p.numel() for c in pieces], [c.gradient is None for c in pieces]

    def pinned(own: ConvexSet) -> ConvexSet:
        return _pinned(own, x, np.repeat(fixed, sizes)) if any(fixed) else own

    if undo_rounding and layout.processes.any(any(c.rounded_from for c in pieces)):
        ranges = zip(*(c.rounded_from or (c.x, c.x) for c in pieces), strict=True)
        if not region.contains(x):
            box = Box(*(vector(layout, (end.nan_to_num() for end in ends)) for ends in ranges))
            with contextlib.suppress(InfeasibleError, SolverError):
                prox.project(x, region & box, out=x)
    try:
        operator(x, constraint=pinned(region), out=x)
    except InfeasibleError:
        # Fixed weights meet the rows only to their own rounding, which is no reason to stop.
        if not any(fixed):
            raise
        if not region.contains(now := vector(layout, (c.pick(c.p) for c in pieces))):
            raise
        operator(x, constraint=pinned(_through(region, now)), out=x)
    parts = zip(torch.from_numpy(x).split(sizes), pieces, strict=True)
    return [shards.local(part.view(c.p.shape), c.p).to(c.x.device) for part, c in parts]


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
