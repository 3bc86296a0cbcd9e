"""The projection of a group's vector on a set that is no box, which `Adaptive` needs."""

import dataclasses
import itertools
import math

import numpy as np
import torch
from torch import Tensor

from disfom import prox
from disfom._array import operators, search
from disfom._array.ramps import Ramps
from disfom._checks import frameworks
from disfom._checks.errors import InfeasibleError
from disfom._operators import L1_BALL, PROJECT
from disfom._problem.record import Problem
from disfom.torch._backend import TorchBackend
from disfom.torch._optim import candidates, gathered, shards, transfers
from disfom.torch._optim.pieces import GroupLayout, Piece


def project(layout: GroupLayout, pieces: list[Piece]) -> None:
    """Projects each piece's x in place. A piece with no gradient stays fixed.

    All processes raise together: OverflowError if x is not finite, or InfeasibleError if the set
    is empty. x is then lost.
    """
    given = layout.region._data if layout.region else {}
    on_host = all(transfers.is_on_host(c.x) for c in pieces)
    pins = {"lower", "upper"} if any(c.gradient is None for c in pieces) else set()
    if (on_host and not layout.processes.meshes) or not operators.covers(PROJECT, {*pins, *given}):
        values = gathered.solve(layout, pieces, prox.project, undo_rounding=False)
        for c, value in zip(pieces, values, strict=True):
            c.x.copy_(value)
        return
    numbers = {k: np.asarray(v).item() for k, v in given.items() if k not in pieces[0].data}
    pieces = [_flat(c, bool(pins)) for c in pieces]
    if on_host and numbers.get("ball_radius", -1) >= 0 and "ball_weights" not in given:
        # This is the paper's step from the ball's center, and the kernel takes that on shards.
        for c in pieces:
            c.gradient = _center(c) - c.x
            c.x.copy_(_center(c))
        layout.plan_step(pieces, L1_BALL, numbers["ball_radius"], 1, 0).write()
    else:
        _by_array_form(layout, pieces, numbers)


def _flat(c: Piece, needs_bounds: bool) -> Piece:
    """The piece as a vector on the same memory. If it has no gradient, bounds hold it still."""
    x, data = c.x.view(-1), {k: v.view(-1) if v.ndim else v for k, v in c.data.items()}
    if c.gradient is None:
        data |= dict.fromkeys(("lower", "upper"), x.clone())
    elif needs_bounds and not c.bounds:
        data |= {"lower": x.new_full((), -math.inf), "upper": x.new_full((), math.inf)}
    return dataclasses.replace(c, x=x, data=data, gradient=None)


def _by_array_form(layout: GroupLayout, pieces: list[Piece], numbers: dict[str, float]) -> None:
    """Runs the array form on each process's candidates. They exchange only a few sums."""
    chosen = pieces if "l2_radius" in numbers else _candidates(layout, pieces, numbers)
    empty, sizes = pieces[0].x.new_empty(0), [len(c.x) for c in chosen]
    parts = {name: [c.data[name].expand_as(c.x) for c in chosen] for name in pieces[0].data}
    fields = {name: empty.new_full((1,), value) for name, value in numbers.items()}
    for name, own in (parts | {"v": [c.x for c in chosen]}).items():
        fields[name] = torch.cat([empty, *(part.to(empty.device) for part in own)])
    # A simplex would take −inf for a mask, so make it NaN.
    fields["v"] = v = fields["v"].nan_to_num(math.nan, math.inf, math.nan)
    shard = _Shard(layout.processes, chosen)
    x, spoilt = operators.solve(shard, search.by_newton, Problem(PROJECT, fields))
    if spoilt.item():
        if shard.sums(~v.isfinite())[0].item():
            raise OverflowError
        raise InfeasibleError("the feasible set is empty")
    wholes = {c.p: c.x.copy_(_center(c)) for c in pieces}
    for c, value in zip(chosen, x.split(sizes), strict=True):
        c.put(wholes[c.p], value)


def _center(c: Piece) -> Tensor:
    """Where a coordinate rests if it is no candidate."""
    return c.data["ball_center"] if "ball_center" in c.data else c.x.new_zeros(())


def _candidates(layout: GroupLayout, pieces: list[Piece], numbers: dict[str, float]) -> list[Piece]:
    total = numbers.get("total")

    def ramps_of(c: Piece) -> Ramps:
        descent = c.x - _center(c) if "ball_center" in c.data else c.x
        return candidates.ramps(c, _center(c), descent, only_up=total is not None)

    if total is None:
        return candidates.find(layout, pieces, ramps_of, (numbers["ball_radius"], 1, 0))
    # At this floor each coordinate is at its cap, or makes up the total on its own.
    least = transfers.read([c.x.amin().nan_to_num(0, 0, 0) for c in pieces if len(c.x)])
    depth = torch.tensor([-min([0, *least])], dtype=torch.float64, device="cpu")
    lowest = -layout.processes.all_reduce(depth, "MAX").item() - 2 * total
    return candidates.find(layout, pieces, ramps_of, (total, 1, 0), lowest)


class _Shard(TorchBackend):
    """The array form's reductions, over a vector of which this process holds these pieces."""

    def __init__(self, processes: shards.Processes, pieces: list[Piece]) -> None:
        runs = [list(run) for _, run in itertools.groupby(pieces, lambda c: c.share)]
        self._sizes = [sum(len(c.x) for c in run) for run in runs]
        self._shares, self._processes = [run[0].share for run in runs], processes

    def _local_sum(self, array: Tensor) -> Tensor:
        wide = torch.float64 if frameworks.has_float64(array.device) else torch.float32
        add_up = torch.count_nonzero if array.dtype == torch.bool else torch.sum
        runs = zip(array.split(self._sizes), self._shares, strict=True) if self._sizes else ()
        zero = array.new_zeros((), dtype=wide)
        return sum((add_up(run).to(wide) * share for run, share in runs), zero)

    def sums(self, *arrays: Tensor) -> list[Tensor]:
        totals = self._processes.all_reduce(torch.stack([self._local_sum(a) for a in arrays]))
        pairs = [(totals[i, None], a) for i, a in enumerate(arrays)]
        return [total.to(a.dtype) if a.is_floating_point() else total for total, a in pairs]

    def maxima(self, *arrays: Tensor) -> list[Tensor]:
        own = [a.amax() if a.numel() else a.new_full((), -math.inf) for a in arrays]
        largest = self._processes.all_reduce(torch.stack(own), "MAX")
        return [largest[i, None] for i in range(len(own))]
