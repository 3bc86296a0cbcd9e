"""Finds the coordinates that may move, in a vector that lies in many tensors and processes.

The norm N(t) of the moves, as in `_array/ramps.py`, is at least that of any part of the vector. So
a part's own threshold is a floor under the true one. A coordinate whose ramp does not reach above
the floor rests at its center, and the problem on the others has the same answer.

The tensors stay on their devices, and the ramps of only one of them exist at a time.
"""

import itertools
import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from disfom._array import search
from disfom._array.ramps import Ramps
from disfom._array.rounding import default_slack
from disfom._checks.types import AnyArray
from disfom.torch._backend import TorchBackend
from disfom.torch._optim import transfers
from disfom.torch._optim.pieces import GroupLayout, Piece

# The first floor comes from the highest ramp in each tile of this length, as in csrc/step/step.h.
_TILE = 512
# The floor is raised in rounds, until the mean process has at most this many candidates. Copying
# them to the host is then less work than a round over one large tensor.
_FEW = 2**16
# The rounds also stop once one has dropped less than this share of the candidates.
_WORTH_DROPPING = 0.25


def ramps(c: Piece, center: Tensor, descent: Tensor, *, only_up: bool = False) -> Ramps:
    """The ramps from the center towards center + descent, within the piece's bounds.

    A coordinate that must be a candidate at any floor gets a top that is NaN or infinite: one whose
    data are not finite, whose center is outside the box, or whose weight is not positive.
    """
    tops = descent.where(descent > -math.inf, math.nan) if only_up else descent.abs()
    heights, weights = None, c.data.get("ball_weights")
    if c.bounds:
        down, up = center - c.bounds[0], c.bounds[1] - center
        heights = up if only_up else torch.where(descent < 0, down, up)
        tops = (tops * (heights > 0)).where(torch.minimum(down, up) >= 0, math.nan)
    if weights is not None:
        tops = (tops / weights).where(weights > 0, math.nan)
        heights = None if heights is None else heights / weights
    heights, weights = (a if a is None else a.expand_as(tops).ravel() for a in (heights, weights))
    return Ramps(tops.ravel(), heights, weights, weights, None)


def find(
    layout: GroupLayout,
    pieces: list[Piece],
    ramps_of: Callable[[Piece], Ramps],
    equation: tuple[float, float, float],
    lowest: float = 0.0,
) -> list[Piece]:
    """The pieces that have candidates, cut down to them. All processes must call this together.

    `equation` has the target, scale and rate of `Ramps`. No threshold is below `lowest`.
    """
    (target, scale, rate), slack = equation, default_slack(layout.dtype, torch)
    pieces = [c for c in pieces if c.x.numel()]
    floor, *peaks = _floor_and_peaks(pieces, ramps_of, equation) if pieces else [lowest]
    floor, before = max(lowest, floor - slack * abs(floor)), math.inf
    while True:
        live = [c for c, peak in zip(pieces, peaks, strict=True) if not peak <= floor]
        found = [_above(ramps_of(c), floor) for c in live]
        counts = transfers.read([own[1] for own in found])
        sums = np.reshape(transfers.read([number for own in found for number in own[2:]]), (-1, 2))
        value, slope = (np.array([c.share for c in live]) @ sums).tolist()
        # Above its floor, a process's N(t) is at least value − slope·(t − floor). The sum of these
        # lines meets the equation at a higher floor, as in Michelot's method.
        line = np.array([(1 - slack) * value + slope * floor, slope, sum(counts), _FEW])
        intercept, slope, count, few = layout.processes.sum(line).tolist()
        if count <= few or count > (1 - _WORTH_DROPPING) * before:
            return _cut_down(live, [own[0] for own in found], counts)
        if math.isfinite(intercept) and scale * slope + rate > 0:
            raised = (scale * intercept - target) / (scale * slope + rate)
            floor = max(floor, raised - slack * abs(raised))
        before = count


def _floor_and_peaks(
    pieces: list[Piece], ramps_of: Callable[[Piece], Ramps], equation: tuple[float, float, float]
) -> list[float]:
    """A floor from the highest ramp of each whole tile, and then the highest top of each piece."""
    device, peaks = pieces[0].x.device, []
    highest: list[list[AnyArray]] = []
    for own in map(ramps_of, pieces):
        tiles = own.tops.unfold(0, length := min(_TILE, len(own.tops)), length)
        places = tiles.argmax(1) + length * torch.arange(len(tiles), device=tiles.device)
        highest.append([a if a is None else a[places].to(device) for a in own[:3]])
        peaks.append(own.tops.amax())
    tops = torch.cat([own[0] for own in highest])
    # Leave out each top that is NaN, or is so large that a sum of such tops might overflow.
    usable = tops.abs() < torch.finfo(tops.dtype).max / len(tops)
    _, *others = zip(*highest, strict=True)
    heights, weights = (None if a[0] is None else torch.cat(a).where(usable, 0.0) for a in others)
    joined = Ramps(tops.where(usable, -math.inf), heights, weights, weights, *equation)
    return transfers.read([search.by_sorting(TorchBackend(), joined, None).lo[0], *peaks])


def _above(own: Ramps, floor: float) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """A mask of the candidates, their count, N at the floor, and a bound on N's slope above it."""
    mask, value = ~(own.tops <= floor), own.terms(torch, floor).nansum()
    count = mask.count_nonzero()
    slope = count.to(value.dtype) if own.weights is None else (mask * own.weights**2).nansum()
    return mask, count, value, slope


def _cut_down(pieces: list[Piece], masks: list[Tensor], counts: list[float]) -> list[Piece]:
    """Cuts each piece down to its mask. The masks are joined, so that the host waits only once."""
    # A piece that is mostly candidates stays whole, since their indices would be larger than it.
    sizes = [int(n) if n <= len(mask) / 2 else 0 for n, mask in zip(counts, masks, strict=True)]
    masks = [(m if n else m[:0]).to(masks[0].device) for n, m in zip(sizes, masks, strict=True)]
    places = torch.cat(masks).nonzero()[:, 0].split(sizes) if masks else ()
    parts = zip(pieces, places, itertools.accumulate(map(len, masks), initial=0), strict=False)
    return [c.at(own.to(c.x.device) - first) if len(own) else c for c, own, first in parts]
