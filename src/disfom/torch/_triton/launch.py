"""Launches a kernel with one program for each row."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from disfom._checks.errors import missing_package

try:
    import triton
except ImportError as error:
    raise missing_package("triton", "method 'triton'", "triton") from error

from disfom.torch._triton import backward, forward
from disfom.torch._triton.rows import Form

KERNELS = {
    "forward": forward.forward,
    "backward": backward.backward,
    "backward_of_loss": backward.backward_of_loss,
}
# A thread holds 8 coordinates, and a program has up to 16 warps of 32 threads. That leaves each
# thread 128 registers, and a test checks that a row of one tile does not spill.
_PER_WARP, LONGEST_TILE = 8 * 32, 8 * 32 * 16


def runs_on(v: Tensor) -> bool:
    return bool(v.is_cuda or (v.is_cpu and triton.knobs.runtime.interpret))


def field(tensor: Tensor, shape: Sequence[int]) -> tuple[Any, ...]:
    """A tensor that broadcasts to `shape`, as `rows.read` takes it."""
    if tensor.is_cpu and tensor.numel() == 1:
        return (float(tensor),)
    matrix = tensor.expand(shape).reshape(-1, shape[-1])
    return matrix, *matrix.stride()


def launch(name: str, kind: str, has_box: bool, data: Sequence[Tensor], *others: Any) -> None:
    """`data` are v, the center, the two bounds and the level."""
    *coordinates, level = data
    v = coordinates[0]
    if not runs_on(v):
        raise ValueError(
            f"method 'triton' needs a CUDA tensor, but v is on {v.device}; use 'auto', or start "
            "Python with TRITON_INTERPRET=1"
        )
    length = v.shape[-1]
    block = min(max(triton.next_power_of_2(length), 32), LONGEST_TILE)
    form = Form(kind, kind in ("l1_ball", "l1_squared"), has_box, block, length <= block)
    fields = tuple(field(tensor, v.shape) for tensor in coordinates)
    with torch.cuda.device_of(v):
        # A fused multiply-add would round a coordinate differently from one pass to the next.
        KERNELS[name][(v.numel() // length,)](
            *(fields, field(level, (*v.shape[:-1], 1)), length, *others, form),
            num_warps=max(block // _PER_WARP, 1),
            enable_fp_fusion=False,
        )
