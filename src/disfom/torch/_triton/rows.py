"""How a Triton program reads its row, and what each coordinate does at a given threshold.

A field is a tuple: one number, or a pointer with the strides of a row and of a column.
"""

import math
from typing import Any, NamedTuple

import triton
import triton.language as tl

INF = tl.constexpr(math.inf)
EPS, TINY, HUGE = tl.constexpr(2.0**-23), tl.constexpr(2.0**-126), tl.constexpr(2.0**128 - 2.0**104)
# Data within this factor of overflow are scaled down by it, so that any sum of them is finite.
_HEADROOM = tl.constexpr(2.0**40)


class Form(NamedTuple):
    """What a kernel is compiled for."""

    kind: str  # "sparsemax", "project", "l1_ball", "l1_squared" or "entmax"
    is_norm: bool  # True for the two on the ℓ1 norm.
    has_box: bool
    block: int  # The length of a tile.
    fits: bool  # True if the row is one tile, which then stays in registers.


class Tile(NamedTuple):
    at: Any
    inside: Any  # False beyond the row's end.
    v: Any
    center: Any
    lower: Any
    upper: Any


class Row(NamedTuple):
    fields: Any
    length: Any
    level: Any  # The total, the radius, ρ or α.
    head: Any  # The first tile.


class Ramps(NamedTuple):
    """At the threshold t, a coordinate has moved by clip(top − t, 0, height) from start to end."""

    start: Any
    end: Any
    sign: Any
    top: Any  # −inf for a coordinate that never moves.
    height: Any
    unit: Any  # The factor by which `top` and `height` are scaled.


@triton.jit
def read(field, at, inside):
    if len(field) == 1:
        return tl.full(at.shape, field[0], tl.float32)
    else:
        pointer = field[0] + tl.program_id(0).to(tl.int64) * field[1] + at.to(tl.int64) * field[2]
        return tl.load(pointer, mask=inside, other=0).to(tl.float32)


@triton.jit
def write(pointer, row, tile, values):
    if pointer is not None:
        pointer += tl.program_id(0).to(tl.int64) * row.length + tile.at
        tl.store(pointer, values, mask=tile.inside)


@triton.jit
def read_number(field):
    return read(field, tl.full([], 0, tl.int32), True)


@triton.jit
def _load(fields, length, first, F: tl.constexpr):
    at = first + tl.arange(0, F.block)
    inside = at < length
    v, center = read(fields[0], at, inside), read(fields[1], at, inside)
    return Tile(at, inside, v, center, read(fields[2], at, inside), read(fields[3], at, inside))


@triton.jit
def open_row(fields, level, length, F: tl.constexpr):
    return Row(fields, length, read_number(level), _load(fields, length, 0, F))


@triton.jit
def tile_at(row, first, F: tl.constexpr):
    return row.head if F.fits else _load(row.fields, row.length, first, F)


@triton.jit
def clip(x, lower, upper):
    return tl.minimum(tl.maximum(x, lower), upper)


@triton.jit
def unit_of(largest, F: tl.constexpr):
    return tl.where(largest > HUGE / _HEADROOM, 1 / _HEADROOM, 1.0) if F.is_norm else 1.0


@triton.jit
def ramps_of(tile, largest, F: tl.constexpr):
    """A simplex's center is 0, so every kind starts at the point of the box nearest the center."""
    start = clip(tile.center, tile.lower, tile.upper) if F.has_box else tile.center
    unit, moves = unit_of(largest, F), tile.inside
    sign, end = tl.full(start.shape, 1, tl.float32), tile.upper
    if F.is_norm:
        down = (tile.v < start) | (tile.v <= tile.lower)
        sign, end = tl.where(down, -1.0, 1.0), tl.where(down, tile.lower, tile.upper)
        # If v and the center lie beyond the same bound, the coordinate never moves.
        moves &= tl.where(down, tile.center >= tile.lower, tile.center <= tile.upper)
    top = tl.where(moves, sign * (tile.v * unit - start * unit), -INF)
    return Ramps(start, end, sign, top, sign * (end * unit - start * unit), unit)


@triton.jit
def exponent_of(row):
    """α − 1. At this least value entmax is softmax to every digit."""
    return tl.maximum(row.level - 1, EPS * EPS)


@triton.jit
def powers(row, tile, largest, pivot, t):
    """entmax's answer and its bases, where pivot + t is the base of the largest score."""
    e = exponent_of(row)
    scores = tl.where(tile.inside, tl.maximum(e * (tile.v - tl.maximum(largest, -HUGE)), -2), -2)
    base = tl.maximum(scores + pivot + t, 0)
    rounding = scores + (pivot - 1) + t - (base - 1)
    return tl.exp((tl.log(base) + rounding) / e), base
