"""Parameters that are stored in fewer bits than the step works in.

The optimiser keeps a master copy of each in the working dtype, so that small steps add up. The
parameter shows its master, rounded into the box. An entry that shows anything else was set by the
user, and takes the master's place.
"""

import math

import torch
from torch import Tensor

Bounds = tuple[Tensor, Tensor] | None


def _neighbour(values: Tensor, towards: float) -> Tensor:
    return torch.nextafter(values, torch.full_like(values, towards))


def shown(master: Tensor, dtype: torch.dtype, bounds: Bounds) -> Tensor:
    """The nearest value of `dtype`, or its neighbour if only that is in the box."""
    nearest = master.to(dtype)
    if bounds is None:
        return nearest
    lower, upper, wide = *bounds, nearest.to(master.dtype)
    above, below = wide > upper, wide < lower
    inner = torch.where(above, _neighbour(nearest, -math.inf), _neighbour(nearest, math.inf))
    wide = inner.to(master.dtype)
    return torch.where((above | below) & (lower <= wide) & (wide <= upper), inner, nearest)


def read(
    stored: Tensor, master: Tensor | None, bounds: Bounds, dtype: torch.dtype
) -> tuple[Tensor, Tensor]:
    """The values to work on, and a mask of those that have no master."""
    x = stored.to(dtype, memory_format=torch.contiguous_format)
    if master is None:
        return x, torch.ones_like(x, dtype=torch.bool)
    changed = shown(master.to(dtype), stored.dtype, bounds) != stored
    return torch.where(changed, x, master.to(dtype)).contiguous(), changed


def unrounded(stored: Tensor, x: Tensor, changed: Tensor, bounds: Bounds) -> tuple[Tensor, Bounds]:
    """Takes the results of `read`, and returns x with the range that each value was rounded from.

    A value that only its rounding put outside the box is moved in, which a step should not pay for.
    """
    least, most = (
        torch.where(changed, x / 2 + _neighbour(stored, side).to(x.dtype) / 2, x)
        for side in (-math.inf, math.inf)
    )
    if bounds is not None:
        inside = x.clamp(*bounds)
        x = torch.where((least <= inside) & (inside <= most), inside, x).contiguous()
    return x, (least, most)
