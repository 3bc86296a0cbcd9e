"""The forward kernel. One program solves one row."""

import triton
import triton.language as tl

from disfom.torch._triton.rows import (
    EPS,
    INF,
    clip,
    exponent_of,
    open_row,
    powers,
    ramps_of,
    tile_at,
    write,
)
from disfom.torch._triton.search import search


@triton.jit
def entmax_of(row, tile, found):
    """The answer and its bases. A base that is within the threshold's rounding of 0 gives 0."""
    x, base = powers(row, tile, found.largest, found.pivot, found.t)
    return tl.where(base * found.slope > 8 * EPS, x, 0), base


@triton.jit
def place(ramps, found, ties_move):
    """Each coordinate's rise, and whether it is moving or has reached its end."""
    rise = ramps.top - found.pivot - found.t
    has_started = tl.where(ties_move, rise >= 0, rise > 0)
    return rise, has_started & (rise < ramps.height), has_started & (rise >= ramps.height)


@triton.jit
def _on_ramps(tile, found, F: tl.constexpr):
    ramps = ramps_of(tile, found.largest, F)
    rise, moving, full = place(ramps, found, found.shift > 0)
    start, move = ramps.start * ramps.unit, ramps.sign * (rise + found.shift)
    x = start + move
    if F.kind == "l1_ball":  # As in `add_no_further`, rounding must not lengthen a move.
        back = ramps.sign * tl.abs(x) * (EPS / 2 * (1 + EPS))
        x = tl.where(tl.abs(x - start) > tl.abs(move), x - back, x)
    if F.is_norm:
        x *= tl.div_rn(1.0, ramps.unit)
    x = tl.where(moving, x, tl.where(full, ramps.end, ramps.start))
    if F.is_norm:
        x = tl.where(found.pivot + found.t == 0, tile.v, x)
    return clip(x, tile.lower, tile.upper)


@triton.jit
def _narrowed(x, center, dtype: tl.constexpr):
    """Of the two numbers around x in half precision, the one that is nearer to the center."""
    first = x.to(dtype)
    wide = first.to(tl.float32)
    step = (tl.abs(x) > tl.abs(wide)).to(tl.int16) - (tl.abs(x) < tl.abs(wide)).to(tl.int16)
    second = (first.to(tl.int16, bitcast=True) + step).to(dtype, bitcast=True)
    return tl.where(tl.abs(second.to(tl.float32) - center) < tl.abs(wide - center), second, first)


@triton.jit
def read_target(targets, ignore_index, row, largest):
    """The row's class, whether the row is padding, and whether the class is out of range."""
    target = tl.load(targets + tl.program_id(0))
    is_padding = (target == ignore_index) | (largest == -INF)
    return target, is_padding, (target < 0) | (target >= row.length)


@triton.jit
def entropy_of(row, found, mean_score):
    """The answer's Tsallis entropy, from its mean of the scores less the largest."""
    return ((1 - found.pivot - found.t) / exponent_of(row) - mean_score) / row.level


@triton.jit
def forward(fields, level, length, targets, ignore_index, answers, kept, F: tl.constexpr):
    """Writes the row's answer, or with `targets` its loss, and keeps its `Threshold`."""
    row = open_row(fields, level, length, F)
    found = search(row, F)
    is_spoilt = found.largest != found.largest
    for i in tl.static_range(len(found)):
        tl.store(kept + tl.program_id(0).to(tl.int64) * len(found) + i, found[i])
    if targets is None:
        for first in range(0, F.block if F.fits else row.length, F.block):
            tile = tile_at(row, first, F)
            x = entmax_of(row, tile, found)[0] if F.kind == "entmax" else _on_ramps(tile, found, F)
            x = tl.where(is_spoilt, found.largest, x)
            if F.kind == "l1_ball" and answers.dtype.element_ty != tl.float32:
                x = _narrowed(x, tile.center, answers.dtype.element_ty)
            write(answers, row, tile, x)
    else:
        target, is_padding, is_stray = read_target(targets, ignore_index, row, found.largest)
        mean_score, gap = tl.zeros([], tl.float32), tl.zeros([], tl.float32)
        for first in range(0, F.block if F.fits else row.length, F.block):
            tile = tile_at(row, first, F)
            x, scores = entmax_of(row, tile, found)[0], tile.v - found.largest
            mean_score += tl.sum(tl.where(x > 0, x * scores, 0))
            gap -= tl.sum(tl.where(tile.at == target, scores, 0))
        loss = tl.maximum(mean_score + entropy_of(row, found, mean_score) + gap, 0)
        loss = tl.where(is_spoilt | is_stray, INF - INF, loss)
        tl.store(answers + tl.program_id(0), tl.where(is_padding, 0, loss))
