"""An operator with one threshold, on a vector that is sharded or on a device.

N over the whole vector is at least N over any part, so a part's own threshold is a floor under the
true one. Only the candidates, whose ramps reach above that floor, are worked on further. All other
coordinates rest at the center, which on a simplex is 0.

A problem here holds this process's part. Each array has one axis or none, and a radius, ρ or total
is a float. All processes raise together: OverflowError if v is not finite, and InfeasibleError if
the set is empty or invalid.
"""

import contextlib
import itertools
import math
import sys
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np
import torch
from torch import Tensor

from disfom import _prox
from disfom._array import operators, search
from disfom._array.ramps import Ramps
from disfom._array.rounding import default_slack
from disfom._checks.errors import InfeasibleError
from disfom._checks.types import AnyArray, Array, Namespace
from disfom._operators import L1, L1_BALL, L1_SQUARED
from disfom._problem import values
from disfom._problem.record import Problem
from disfom.torch._backend import TorchBackend
from disfom.torch._optim.runs import DeviceShard, HostShard

# On a device, the first floor is the threshold of this many of the shard's highest ramps.
_HIGHEST = 4096
# To drop coordinates costs about a round over them, so it must drop at least this share.
_WORTH_DROPPING = 0.25


_Shard = TypeVar("_Shard", HostShard, DeviceShard)


@dataclass
class _Candidates(Generic[_Shard]):
    indices: AnyArray  # None for all the coordinates
    shard: _Shard
    ramps: Ramps
    floor: AnyArray


def solve_on_host(shard: HostShard, p: Problem, x: Array, is_checked: bool) -> None:
    """Writes the answer to x. `is_checked` says that the set has checked its own data."""
    p = _in_one_form(p)
    p = p.with_fields({k: a.numpy() if isinstance(a, Tensor) else a for k, a in p.fields.items()})
    own, is_flawed = -math.inf, False
    least = 0.0 if p.total is None else float(p.v.min(initial=0))
    try:
        if not is_checked or p.total is not None:
            _check_set(p)
        own = _own_threshold(p, x)
    except ValueError:
        is_flawed = True
    # The kernel refuses what is not finite, except that to a simplex −inf is a mask.
    overflows = least == -math.inf or (own == -math.inf and not np.isfinite(p.v).all())
    depth = -_lowest_floor(p, least)
    any_overflows, any_flawed, own, depth = shard.processes.largest(
        overflows, is_flawed, own, depth
    )
    if any_overflows:
        raise OverflowError
    if any_flawed:
        raise InfeasibleError
    info = np.finfo(x.dtype)
    with np.errstate(all="ignore"):
        floor = np.array([max(own, -depth)]).clip(info.min / 2, info.max).astype(x.dtype)
        floor = _lowered(np, floor, floor)
        if p.total is not None:
            x[:] = _by_kernel(shard, p, floor)
            return
        # One fused pass gives the answer at the floor. What rests there rests in the end.
        _run_kernel(Problem(L1, p.fields | {"parameter": floor.item()}), x)
        if floor > 0 or not _is_loose(shard, p, x):
            moved = np.flatnonzero(x != p.or_default("center"))
            x[moved] = _by_kernel(shard.subset(moved), _subset(p, moved), floor)


def solve_on_device(shard: DeviceShard, p: Problem) -> Tensor:
    """The answer, in torch's own operations."""
    p = _in_one_form(p)
    ramps, bases, always = _ramps(torch, p)
    # What is not finite gives no floor, and stays among the candidates to be found out.
    flaws = ~p.v.isfinite()
    always = flaws if always is None else always | flaws
    depths = p.v.new_zeros(1) if p.total is None else -p.v.nan_to_num(0, 0, 0)
    own, depth = shard.maxima(_floor_of_highest(ramps), depths)
    floor = own.nan_to_num(-math.inf, -math.inf).clamp(min=_lowest_floor(p, -depth))
    found = _narrowed(shard, ramps, bases, always, _lowered(torch, floor, floor))
    moved = solve_directly(found.shard, _subset(p, found.indices))
    x: Tensor = _among_resting(torch, p, found.indices, moved)
    return x


def solve_directly(shard: DeviceShard, p: Problem) -> AnyArray:
    """The answer by the array form, on all the coordinates."""
    one = p.v.new_ones(1)
    fields = {name: a * one if isinstance(a, float) else a for name, a in p.fields.items()}
    # To a simplex −inf would be a mask.
    fields["v"] = torch.where(p.v == -math.inf, math.nan, p.v)
    x, spoilt = operators.solve(shard, search.by_newton, p.with_fields(fields))
    if spoilt.item():
        raise OverflowError if shard.sums(~p.v.isfinite())[0].item() else InfeasibleError
    return x


def _in_one_form(p: Problem) -> Problem:
    """A ball becomes the operator's own, and a simplex's lower bounds are raised to 0."""
    if p.ball_radius is not None:
        own = p.replace(parameter=p.ball_radius, center=p.ball_center, weights=p.ball_weights)
        return Problem(L1_BALL, own.without("L1Ball").fields)
    return p if p.total is None or p.lower is None else p.replace(lower=p.lower.clamp(min=0))


def _check_set(p: Problem) -> None:
    """Raises ValueError if the kernel must not be given these bounds or this amount."""
    if p.lower is not None:
        values.check_bounds(p.lower, p.upper)
    if not _amount(p) >= 0 or p.total == math.inf:
        raise ValueError


def _run_kernel(p: Problem, x: Array) -> float:
    """Writes the answer to x, and returns the threshold."""
    if not len(x):
        return -math.inf
    row = p.replace(v=p.v[None])
    row.slack = default_slack(x.dtype)
    (found,) = _prox.solve(row, x, 1, True)
    return float(found["tau"] if p.total is None else -found["y"])


def _own_threshold(p: Problem, scratch: Array) -> float:
    """A shard's caps may be too small for the whole total. It then gives no floor."""
    with contextlib.suppress(InfeasibleError):
        return _run_kernel(p, scratch)
    return -math.inf


def _floor_of_highest(ramps: Ramps) -> AnyArray:
    """A floor from the highest ramps that have room to rise."""
    tops = ramps.tops if ramps.heights is None else ramps.tops.where(ramps.heights > 0, -math.inf)
    if not len(tops):
        return tops.new_full((1,), -math.inf)
    highest = _kept(ramps, tops.topk(min(_HIGHEST, len(tops)), sorted=False).indices)
    return search.by_sorting(TorchBackend(), highest, None).lo


def _lowest_floor(p: Problem, least: AnyArray) -> AnyArray:
    """A floor that always holds, if v is at least `least`. On a simplex, each coordinate is there
    at its cap, or makes up the total on its own."""
    return 0.0 if p.total is None else least - 2 * p.total


def _lowered(xp: Namespace, floor: AnyArray, size: AnyArray) -> AnyArray:
    """The floor, less the rounding errors of numbers of this size."""
    return floor - default_slack(floor.dtype, xp) * xp.abs(size)


def _is_loose(shard: HostShard, p: Problem, nearest: Array) -> bool:
    """True if the threshold is 0, so that the answer is the box's nearest point to v."""
    if p.operator != L1_BALL:
        return bool(p.parameter == 0)
    terms = np.abs(nearest if p.center is None else nearest - p.center)
    (norm,) = shard.sums(terms if p.weights is None else p.weights * terms)
    return bool(norm <= p.parameter)


def _taken(value: AnyArray, indices: AnyArray) -> AnyArray:
    is_shared = value is None or isinstance(value, float) or value.ndim == 0
    return value if is_shared or indices is None else value[indices]


def _subset(p: Problem, indices: AnyArray) -> Problem:
    return p.with_fields({name: _taken(value, indices) for name, value in p.fields.items()})


def _kept(ramps: Ramps, indices: AnyArray) -> Ramps:
    tops, heights, weights = (
        _taken(a, indices) for a in (ramps.tops, ramps.heights, ramps.weights)
    )
    return ramps._replace(tops=tops, heights=heights, speeds=weights, weights=weights)


def _among_resting(xp: Namespace, p: Problem, indices: AnyArray, moved: AnyArray) -> AnyArray:
    if indices is None:
        return moved
    x = xp.zeros_like(p.v)
    if p.center is not None:
        x[...] = p.center
    x[indices] = moved
    return x


def _ramps(xp: Namespace, p: Problem) -> tuple[Ramps, AnyArray, AnyArray]:
    """The ramps from the box's nearest point to the center, which hold for t ≥ 0 under a norm.

    With them come what that point adds to N, and a mask of the coordinates that leave the center
    at any threshold. Either may be None.
    """
    start, heights, bases, always = p.center, None, None, None
    if p.lower is not None:
        center = xp.zeros_like(p.v) if p.center is None else p.center + xp.zeros_like(p.v)
        start = xp.minimum(xp.maximum(center, p.lower), p.upper)
        end = p.upper if p.total is not None else xp.minimum(xp.maximum(p.v, p.lower), p.upper)
        heights, bases, always = xp.abs(end - start), xp.abs(start - center), start != center
        always |= p.lower > p.upper
    tops, w = p.v if start is None else p.v - start, p.weights
    tops = tops if p.total is not None else xp.abs(tops)
    if w is not None:
        w = w + xp.zeros_like(p.v)
        tops = xp.where(w > 0, tops / w, -math.inf)
        always = ~(w > 0) if always is None else always | ~(w > 0)
        if heights is not None:
            heights, bases = xp.where(w > 0, heights / w, 0.0), w * bases
    one = xp.ones(1, dtype=p.v.dtype) if xp is np else p.v.new_ones(1)
    if p.operator == L1_SQUARED:
        scale, rate = min(p.parameter, 1), 1 / max(p.parameter, 1)
        return Ramps(tops, heights, w, w, 0 * one, scale * one, rate * one), bases, always
    return Ramps(tops, heights, w, w, _amount(p) * one), bases, always


def _amount(p: Problem) -> float:
    amount: float = p.parameter if p.total is None else p.total
    return amount


def _narrowed(
    shard: _Shard, ramps: Ramps, bases: AnyArray, always: AnyArray, floor: AnyArray
) -> _Candidates[_Shard]:
    """Raises the floor by Michelot's steps, and drops what lies below it, while that pays.

    No ramp below the floor rises above it, so the slope of the others bounds that of N.
    """
    xp, indices = shard.xp, None
    if bases is not None:
        ramps = ramps._replace(target=ramps.remainder(*shard.sums(bases)))
    for rounds in itertools.count():
        above = ramps.tops > floor
        kept = above if always is None else above | always
        slopes = above if ramps.weights is None else above * ramps.weighted(ramps.speeds)
        value, slope, staying, leaving = shard.sums(ramps.terms(xp, floor), slopes, kept, ~kept)
        if leaving > _WORTH_DROPPING * (staying + leaving):
            (chosen,) = xp.where(kept)
            shard, ramps, always = (
                shard.subset(chosen),
                _kept(ramps, chosen),
                _taken(always, chosen),
            )
            indices = chosen if indices is None else indices[chosen]
        elif rounds:
            break
        slope = shard.cast(slope, floor.dtype)
        slope = slope if ramps.scale is None else ramps.scale * slope + ramps.rate
        step = xp.nan_to_num(ramps.excess(value, floor) / slope, nan=0.0, posinf=0.0)
        floor = xp.maximum(floor, _lowered(xp, floor + step, xp.abs(floor) + xp.abs(step)))
    return _Candidates(indices, shard, ramps, floor)


def _by_kernel(shard: HostShard, p: Problem, floor: Array) -> Array:
    """Gives each run of the shard its part of the radius or the total, for the kernel to spend.

    The copies of a run on other processes get the same part, so they keep the same bits.
    """
    ramps, bases, always = _ramps(np, p)
    found = _narrowed(shard, ramps, bases, always, floor)
    parts, whole = _parts_of_norm(found, 0 if bases is None else shard.run_sums(bases))
    chosen, is_empty = _subset(p, found.indices), False
    moved = np.empty_like(chosen.v)
    for run, part in zip(found.shard.slices, parts.tolist(), strict=True):
        share = part / whole if whole > 0 else 1.0
        if p.operator == L1_SQUARED:  # The threshold ρ·N is the same for the run's own N.
            amount = min(p.parameter / share if share else math.inf, sys.float_info.max)
        else:
            amount = _amount(p) * share
        name = "parameter" if p.total is None else "total"
        try:
            _run_kernel(_subset(chosen, run).replace(**{name: amount}), moved[run])
        except InfeasibleError:
            is_empty = True
    if p.lower is not None and shard.processes.any(is_empty):
        raise InfeasibleError
    x: Array = _among_resting(np, p, found.indices, moved)
    return x


def _parts_of_norm(found: _Candidates[HostShard], bases: AnyArray) -> tuple[Array, float]:
    """What each run adds to N at the threshold, and N itself. `bases` are the parts at rest."""
    shard, ramps = found.shard, found.ramps
    hi, lo = search.by_newton(shard, ramps, found.floor)
    # N is linear within the bracket, except that narrow ramps make a step at its upper end.
    points = np.unique([lo, np.nextafter(hi, lo), hi])[::-1]
    parts = np.array([shard.run_sums(ramps.terms(np, t)) for t in points])
    *norms, base = shard.total(np.array([*parts, bases + np.zeros_like(parts[0])]))
    excess = ramps.excess(np.array(norms), points.astype(float))
    *own, whole = (np.interp(0, excess, values) for values in [*parts.T, norms])
    return np.array(own) + bases, float(whole + base)
