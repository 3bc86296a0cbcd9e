"""Copies from devices to the host. Each makes the host wait, so many tensors share one."""

from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

# Tensors are joined on their device until they have this many entries, which bounds the extra
# memory there: 64 MB in float32, beside the last tensor.
_JOINED_ENTRIES = 2**24


def is_on_host(tensor: Tensor) -> bool:
    """True if the kernels can work on the tensor's own memory."""
    return tensor.is_cpu


def read(scalars: Sequence[Tensor]) -> list[float]:
    """The values of tensors with no axes, at the cost of one wait for each device."""
    values = [0.0] * len(scalars)
    for device in {scalar.device for scalar in scalars}:
        places = [i for i, scalar in enumerate(scalars) if scalar.device == device]
        for i, value in zip(
            places, torch.stack([scalars[i] for i in places]).tolist(), strict=True
        ):
            values[i] = value
    return values


def concatenate(parts: Iterable[Tensor], out: Tensor) -> None:
    """Writes the parts' entries, one part after another, into a vector on the host.

    They reach the host before they are cast, since not every device can do both in one copy.
    """
    waiting: list[Tensor] = []
    written = end = 0
    for part in parts:
        if waiting and (part.device != waiting[0].device or end - written >= _JOINED_ENTRIES):
            out[written:end].copy_(torch.cat(waiting).cpu())
            waiting, written = [], end
        end += part.numel()
        if part.is_cpu:
            out[written:end].view(part.shape).copy_(part)
            written = end
        else:
            waiting.append(part.reshape(-1))
    if waiting:
        out[written:end].copy_(torch.cat(waiting).cpu())


def to_host(parts: list[Tensor], dtype: torch.dtype) -> list[Tensor]:
    """A copy of each part on the host."""
    sizes = [part.numel() for part in parts]
    concatenate(parts, joined := torch.empty(sum(sizes), dtype=dtype, device="cpu"))
    return [own.view(part.shape) for own, part in zip(joined.split(sizes), parts, strict=True)]
