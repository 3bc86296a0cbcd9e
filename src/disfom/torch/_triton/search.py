"""The search for a row's threshold, which solves the equation of `_array/ramps.py` with no sort.

Newton's steps inside a bracket end at a point at or above the threshold, with no breakpoint between
the two. The answer is the moves at that point, plus the remainder shared among the coordinates that
are moving, so nothing in it cancels. The point is a sum of two floats, pivot + t, since a ramp may
be narrower than the spacing of the floats at its top. entmax takes the steps of its array form.
"""

from typing import Any, NamedTuple

import triton
import triton.language as tl

from disfom._prox import SLACK_IN_EPS
from disfom.torch._triton.rows import (
    EPS,
    HUGE,
    INF,
    TINY,
    exponent_of,
    powers,
    ramps_of,
    tile_at,
    unit_of,
)

# After this many steps, every second one halves the number of floats in the bracket. That closes it
# within two steps for each of 32 bits, once for the pivot and once for t.
_FREE_STEPS = tl.constexpr(16)
_MOST_STEPS = tl.constexpr(_FREE_STEPS.value + 2 * (2 * 32 + 2))
_SLACK = tl.constexpr(SLACK_IN_EPS * EPS.value)


class Threshold(NamedTuple):
    """All that the search finds, which is kept for the backward pass."""

    largest: Any  # The largest top, or under a norm the largest datum. NaN if the row is spoilt.
    pivot: Any
    t: Any
    norm: Any  # The sum of the moves at pivot + t, from the center.
    slope: Any  # The rate at which that sum grows just below there.
    shift: Any  # How far below there the threshold lies.
    unmet: Any  # What the sum falls short of its target by.


@triton.jit
def _survey(row, F: tl.constexpr):
    """`Threshold.largest`. Data that `disfom.prox` would refuse make it infinite."""
    largest = tl.full([], -INF, tl.float32)
    for first in range(0, F.block if F.fits else row.length, F.block):
        tile = tile_at(row, first, F)
        ramps = ramps_of(tile, largest, F)
        is_fine = (tile.v < INF) & (tile.lower <= tile.upper) & (tl.abs(ramps.start) < INF)
        if F.is_norm:
            is_fine &= tl.abs(tile.center) < INF
            sizes = tl.maximum(tl.abs(tile.v), tl.abs(ramps.start))
        else:
            is_fine &= tile.upper >= 0
            sizes = ramps.top
        sizes = tl.where(tile.inside, tl.where(is_fine, sizes, INF), -INF)
        largest = tl.maximum(largest, tl.max(sizes))
    if F.kind == "entmax":
        in_range = (row.level >= 1) & (row.level <= 2)
    else:
        in_range = (row.level >= 0) & (row.level <= (INF if F.kind == "l1_ball" else HUGE))
    return tl.where(in_range, largest, INF)


@triton.jit
def _before_moving(row, largest, F: tl.constexpr):
    """The norm or the sum at the start, and the size of the numbers whose rounding affects it."""
    base, size = tl.zeros([], tl.float64), tl.zeros([], tl.float32)
    if F.has_box:
        for first in range(0, F.block if F.fits else row.length, F.block):
            tile = tile_at(row, first, F)
            ramps = ramps_of(tile, largest, F)
            start = ramps.start * ramps.unit
            gaps = tl.where(tile.inside, tl.abs(start - tile.center * ramps.unit), 0)
            base += tl.sum(gaps)
            size += tl.sum(tl.where(gaps > 0, tl.abs(start), 0))
    return base.to(tl.float32), size


@triton.jit
def _measure(row, largest, pivot, t, F: tl.constexpr):
    """The sum of the moves and its slope, the gap to the next breakpoint down, and the next one up.

    The tiles' sums are added in float64, so that the error does not grow with the row's length.
    """
    value, slope = tl.zeros([], tl.float64), tl.zeros([], tl.float64)
    gap, above = tl.full([], INF, tl.float32), tl.full([], INF, tl.float32)
    for first in range(0, F.block if F.fits else row.length, F.block):
        tile = tile_at(row, first, F)
        if F.kind == "entmax":
            moves, bases = powers(row, tile, largest, pivot, t)
            slopes = moves / tl.maximum(bases, TINY)
        else:
            ramps = ramps_of(tile, largest, F)
            top = ramps.top - pivot
            rise = top - t
            moves, moving = tl.maximum(rise, 0), rise >= 0
            gaps, points = tl.where(moving, INF, -rise), tl.where(rise > 0, top, INF)
            if F.has_box:
                moves, moving = tl.minimum(moves, ramps.height), moving & (rise < ramps.height)
                # The gap from a full ramp down to a far top may overflow, and must stay finite.
                gaps = tl.where((rise < 0) & (top > -INF), tl.minimum(gaps, HUGE), gaps)
                gaps = tl.where(moving, ramps.height - rise, gaps)
                points = tl.where(rise > ramps.height, top - ramps.height, points)
            slopes = moving.to(tl.float32)
            gap, above = tl.minimum(gap, tl.min(gaps)), tl.minimum(above, tl.min(points))
        value += tl.sum(moves)
        slope += tl.sum(slopes)
    return value.to(tl.float32), slope.to(tl.float32), gap, above


@triton.jit
def _in_order(bits):
    """Maps a float's bits to its rank among the floats, and back."""
    return bits ^ ((bits >> 31) & 0x7FFFFFFF)


@triton.jit
def _median_float(lo, hi):
    a, b = _in_order(lo.to(tl.int32, bitcast=True)), _in_order(hi.to(tl.int32, bitcast=True))
    return _in_order((a >> 1) + (b >> 1) + (a & b & 1)).to(tl.float32, bitcast=True)


@triton.jit
def _entmax_step(e, value, slope, pivot, t):
    """Newton's step on the sum to the power e. It is damped, so that rounding cannot overshoot."""
    y = e * tl.log(value)
    # This is 1 − exp(−y). Near 0 its Padé approximant keeps the digits, and errs low.
    share = tl.where(y < 0.25, y / (1 + y / 2 + y * y / 12), 1 - tl.exp(-y))
    rest = t - share * value / slope * (1 - 64 * EPS)
    going = (value > 1 + 2 * EPS) & (rest < t)
    moved = pivot + rest
    return tl.where(going, moved, pivot), tl.where(going, rest - (moved - pivot), t), going


@triton.jit
def _next_point(t, excess, stiffness, gap, above, lo, hi, highest, steps):
    """Newton's step, lengthened to reach the next breakpoint, or else a bisection."""
    newton, least = t + excess / stiffness, tl.maximum(tl.abs(t) * EPS, TINY)
    up = tl.where(above >= hi, hi, tl.maximum(tl.maximum(newton, above), t + least))
    trial = tl.where(excess > 0, up, tl.minimum(newton, t - tl.maximum(gap, least)))
    # With no lower end yet, go more than twice as far from the highest top.
    halfway = tl.where(lo > -INF, lo / 2 + hi / 2, t - gap - (highest - t))
    trial = tl.where((lo < trial) & (trial <= hi), trial, halfway)
    is_trusted = (lo < trial) & (trial <= hi) & ((steps < _FREE_STEPS) | (steps % 2 == 0))
    return tl.where(is_trusted, trial, _median_float(lo, hi))


@triton.jit
def search(row, F: tl.constexpr):
    largest = _survey(row, F)
    base, size = _before_moving(row, largest, F)
    zero, level = tl.zeros([], tl.float32), row.level * unit_of(largest, F)
    scale, rate, target = 1.0, 0.0, tl.maximum(level - base, 0)
    if F.kind == "l1_squared":
        scale, rate = tl.minimum(row.level, 1), 1 / tl.maximum(row.level, 1)
        target = -scale * base
    if F.kind == "entmax":
        pivot, t, lo, hi = zero + 1, zero, zero, zero
    elif F.is_norm:
        pivot, t, lo, hi = zero, zero, zero, 2 * (largest * unit_of(largest, F))
    else:
        pivot, t, lo, hi = zero, tl.maximum(largest, -HUGE), zero - INF, largest

    value, slope, excess, steps, going = zero, zero, zero, 0, largest < INF
    while going & (steps < _MOST_STEPS):
        value, slope, gap, above = _measure(row, largest, pivot, t, F)
        steps += 1
        if F.kind == "entmax":
            pivot, t, going = _entmax_step(exponent_of(row), value, slope, pivot, t)
        else:
            excess, stiffness = scale * value - rate * (pivot + t) - target, scale * slope + rate
            lo, hi = tl.where(excess > 0, t, lo), tl.where(excess > 0, hi, t)
            # If a ramp may end within the sum's rounding, go on, so that a vertex is exact.
            noise = tl.where(slope > 0, scale * value * 4 * EPS, 0) if F.has_box else 0.0
            is_on_piece = (noise - excess <= stiffness * gap) | (gap >= t - lo)
            going = (lo < hi) & ((excess > 0) | ~is_on_piece)
            median = _median_float(lo, hi)
            if going & (lo < median) & (median < hi):
                t = _next_point(t, excess, stiffness, gap, above, lo, hi, largest, steps)
            elif going & (pivot == 0) & (hi != 0):
                # No float is left in the bracket, so measure from its upper end.
                pivot, t, lo, hi = hi, zero, lo - hi, zero
            elif going:
                t, lo = hi, hi

    is_spoilt, stiffness = going | (largest == INF), scale * slope + rate
    if F.kind == "l1_ball":
        is_spoilt |= base > level + level * _SLACK + size * EPS
    if F.kind == "project":
        slack = 1.5 * level * _SLACK
        is_spoilt |= (base > level + slack) | ((slope == 0) & (-excess > slack))
    shift = tl.where((excess < 0) & (stiffness > 0), tl.div_rn(-excess, stiffness), 0)
    largest = tl.where(is_spoilt, INF - INF, largest)
    return Threshold(largest, pivot, t, base + value, slope, shift, -excess)
