"""The backward kernels, which find the face again from v and the row's `Threshold`.

`_autodiff/derivative.py` has the formulas. A gradient whose pointer is None is not computed.
"""

import triton
import triton.language as tl

from disfom.torch._triton.forward import entmax_of, entropy_of, place, read_target
from disfom.torch._triton.rows import (
    HUGE,
    INF,
    TINY,
    open_row,
    ramps_of,
    read,
    read_number,
    tile_at,
    unit_of,
    write,
)
from disfom.torch._triton.search import Threshold


@triton.jit
def _recall(kept):
    at = kept + tl.program_id(0).to(tl.int64) * 7
    return Threshold(*[tl.load(at + i) for i in (0, 1, 2, 3, 4, 5, 6)])


@triton.jit
def _drift(x, alpha):
    """entmax's rate in α at a fixed threshold. It holds (exp(a) − 1 − a)/a², a series near 0."""
    log_x = tl.log(tl.where(x > 0, x, 1))
    a, series = (1 - alpha) * log_x, tl.full(x.shape, 1, tl.float32)
    for k in tl.static_range(9, 2, -1):
        series = 1 + series * a / k
    far = (tl.exp(log_x + a) - x * (1 + a)) / (a * a)
    return -log_x * log_x * tl.where(a < 0.5, x * series / 2, far)


@triton.jit
def _next_to_move(row, found, F: tl.constexpr):
    """The coordinate that counts as free at a vertex, or else −1, and the rise at its nearer end.

    The choice is that of `_array/moves.py`.
    """
    least, end, chosen = tl.full([], INF, tl.float32), tl.zeros([], tl.float32), -1
    for first in range(0, F.block if F.fits else row.length, F.block):
        tile = tile_at(row, first, F)
        ramps = ramps_of(tile, found.largest, F)
        rise, moving, full = place(ramps, found, False)
        ends = tl.where(full, rise - ramps.height, rise)
        distances = tl.where(ramps.height > 0, tl.minimum(tl.abs(ends), HUGE / 2), HUGE)
        distances = tl.where(moving, -1, tl.where(ramps.top > -INF, distances, INF))
        nearest = tl.min(distances)
        if nearest < least:
            least, chosen = nearest, tl.min(tl.where(distances == nearest, tile.at, row.length))
            end = tl.sum(tl.where(tile.at == chosen, ends, 0))
    return tl.where(least < 0, -1, chosen), tl.where(least < 0, 0, end)


@triton.jit
def _rates(row, tile, found, ties_move, chosen, F: tl.constexpr):
    """Each coordinate's rate in its own v at a fixed threshold, and its sign in the norm."""
    if F.kind == "entmax":
        x, base = entmax_of(row, tile, found)
        return x / tl.maximum(base, TINY), 1.0
    else:
        ramps = ramps_of(tile, found.largest, F)
        is_free = place(ramps, found, ties_move)[1] | (tile.at == chosen)
        return is_free.to(tl.float32), ramps.sign


@triton.jit
def _write_pins(gradients, row, tile, found, ties_move, end, is_free, g, pull, F: tl.constexpr):
    """A coordinate that is not free follows its center or a bound. `pull` is the threshold's."""
    ramps = ramps_of(tile, found.largest, F)
    rise, _, full = place(ramps, found, ties_move)
    full = tl.where(ramps.height == 0, tl.where(end == 0, full, rise > end), full) & ~is_free
    rests = ~(is_free | full)
    under, over = tile.center < tile.lower, tile.center > tile.upper
    if not F.is_norm:  # A simplex has its own bound of 0, and a lower bound of 0 takes its place.
        under = tile.lower >= 0
    signs = tl.where(under, 1.0, tl.where(over, -1.0, tl.where(rests, 0.0, ramps.sign)))
    force, poison = g + pull * signs, 0 * pull
    at_lower, at_upper = tl.where(full, ramps.sign < 0, under), tl.where(full, ramps.sign > 0, over)
    write(gradients[1], row, tile, tl.where(signs == 0, g, 0) - pull * signs)
    write(gradients[2], row, tile, tl.where(at_lower & ~is_free, force, 0) + poison)
    write(gradients[3], row, tile, tl.where(at_upper & ~is_free, force, 0) + poison)


@triton.jit
def backward(fields, level, length, kept, cotangents, gradients, F: tl.constexpr):
    """`gradients` are those in v, the center, the two bounds and the level."""
    row, found = open_row(fields, level, length, F), _recall(kept)
    chosen, end, is_loose = tl.full([], -1, tl.int32), tl.zeros([], tl.float32), False
    if F.kind == "project" or F.kind == "l1_ball":  # noqa: SIM102 (a constant, then a value)
        if found.shift == 0:
            chosen, end = _next_to_move(row, found, F)
    if F.is_norm:
        # At a vertex the ball binds even with no force, so that the norm follows the radius.
        is_loose = (found.pivot + found.t == 0) & ((found.unmet > 0) | (chosen < 0))
        chosen, end = tl.where(is_loose, -1, chosen), tl.where(is_loose, 0, end)
    ties_move = (found.shift > 0) | is_loose

    # A pinned coordinate's cotangent may be infinite, as after the log of a zero.
    along, slope = tl.zeros([], tl.float32), tl.zeros([], tl.float32)
    for first in range(0, F.block if F.fits else row.length, F.block):
        tile = tile_at(row, first, F)
        rates, signs = _rates(row, tile, found, ties_move, chosen, F)
        g = read(cotangents, tile.at, tile.inside)
        along += tl.sum(tl.where(rates > 0, rates * signs * g, 0))
        slope += tl.sum(rates)
    poison = tl.where(found.largest == found.largest, 0, found.largest)
    if F.kind == "l1_squared":
        norm = (found.norm + found.slope * found.shift) / unit_of(found.largest, F)
        pull = poison - tl.where(slope > 0, along / (1 / row.level + slope), 0)
        in_level = poison - along * (norm / (1 + row.level * slope))
    else:
        pull = poison - tl.where((slope == 0) | is_loose, 0, along / slope)
        in_level = poison if F.kind == "entmax" else -pull

    for first in range(0, F.block if F.fits else row.length, F.block):
        tile = tile_at(row, first, F)
        rates, signs = _rates(row, tile, found, ties_move, chosen, F)
        g = read(cotangents, tile.at, tile.inside)
        left = tl.where((rates > 0) & (tile.at != chosen), g + pull * signs, 0) + poison
        write(gradients[0], row, tile, rates * left)
        if F.kind != "entmax":
            _write_pins(gradients, row, tile, found, ties_move, end, rates > 0, g, pull, F)
        elif gradients[4] is not None:
            in_level += tl.sum(_drift(entmax_of(row, tile, found)[0], row.level) * left)
    if gradients[4] is not None:
        tl.store(gradients[4] + tl.program_id(0), in_level)


@triton.jit
def backward_of_loss(
    fields, level, length, targets, ignore_index, kept, cotangents, gradients, F: tl.constexpr
):
    """The answer maximises its mean score plus its entropy, so only the entropy's α counts."""
    row, found, g = open_row(fields, level, length, F), _recall(kept), read_number(cotangents)
    target, is_padding, is_stray = read_target(targets, ignore_index, row, found.largest)
    g = tl.where((found.largest != found.largest) | is_stray, INF - INF, g)
    mean_score, drift = tl.zeros([], tl.float32), tl.zeros([], tl.float32)
    for first in range(0, F.block if F.fits else row.length, F.block):
        tile = tile_at(row, first, F)
        x, base = entmax_of(row, tile, found)
        in_v = g * (x - (tile.at == target).to(tl.float32))
        write(gradients[0], row, tile, tl.where(is_padding, 0, in_v))
        if gradients[4] is not None:
            mean_score += tl.sum(tl.where(x > 0, x * (tile.v - found.largest), 0))
            drift += tl.sum(base * _drift(x, row.level))
    if gradients[4] is not None:
        in_alpha = g * (drift - entropy_of(row, found, mean_score)) / row.level
        tl.store(gradients[4] + tl.program_id(0), tl.where(is_padding, 0, in_alpha))
