"""Parameters that are spread over processes as DTensors. A plain tensor is a whole copy."""

import math
import sys
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from disfom._checks.checks import is_a
from disfom.torch._backend import TorchBackend

_MODULE = "torch.distributed.tensor"


def is_sharded(tensor: Any) -> bool:
    return type(tensor) not in (Tensor, torch.nn.Parameter) and is_a(tensor, _MODULE, "DTensor")


def local(tensor: Any, like: Any = None) -> Tensor:
    """This process's part, which shares its memory; or the part that it holds of `like`."""
    tensor = tensor.detach()
    if is_sharded(like):
        tensor = spread_like(tensor, like)
    part: Tensor = tensor.to_local() if is_sharded(tensor) else tensor
    return part


def spread_like(tensor: Any, like: Any) -> Any:
    """A plain tensor is whole on each process, so to cut it up needs no exchange."""
    if not is_sharded(like):
        return (tensor.full_tensor() if is_sharded(tensor) else tensor).to(like.device)
    if not is_sharded(tensor):
        module, mesh = sys.modules[_MODULE], like.device_mesh
        copies = [module.Replicate()] * mesh.ndim
        tensor = module.DTensor.from_local(tensor.to(like.device), mesh, copies, run_check=False)
    same = tensor.placements == like.placements
    return tensor if same else tensor.redistribute(like.device_mesh, like.placements)


def whole(part: Tensor, like: Any) -> Tensor:
    """Gathers a tensor from its parts, which are cut as those of `like`."""
    if not is_sharded(like):
        return part
    stride = torch.empty(like.shape, device="meta").stride()
    result: Tensor = (
        sys.modules[_MODULE]
        .DTensor.from_local(
            part, like.device_mesh, like.placements, shape=like.shape, stride=stride
        )
        .full_tensor()
    )
    return result


class Processes:
    """Those that share a group: the largest mesh of any of its parameters."""

    def __init__(self, params: Sequence[Any]) -> None:
        meshes = [p.device_mesh for p in params if is_sharded(p)]
        self.mesh = max(meshes, key=lambda mesh: mesh.size(), default=None)

    def share(self, p: Any) -> float:
        """1/n if n processes hold each part, so that a sum over all counts it once."""
        if self.mesh is None:
            return 1.0
        placements = enumerate(p.placements if is_sharded(p) else ())
        parts = math.prod(p.device_mesh.size(i) for i, how in placements if not how.is_replicate())
        return float(parts / self.mesh.size())

    def all_reduce(self, numbers: Any, operation: str = "SUM") -> Any:
        """Of a few numbers, in a tensor or in a NumPy array."""
        if self.mesh is None:
            return numbers
        sent = torch.as_tensor(numbers, device=self.mesh.device_type)
        for group in self.mesh.get_all_groups():
            torch.distributed.all_reduce(
                sent, getattr(torch.distributed.ReduceOp, operation), group
            )
        return sent if isinstance(numbers, Tensor) else sent.cpu().numpy()


class ShardedBackend(TorchBackend):
    """For a vector of which this process has some runs, each with its share."""

    def __init__(self, processes: Processes, runs: Sequence[tuple[int, float]]) -> None:
        self._processes, self._runs = processes, list[tuple[int, float]]()
        for length, share in runs:
            joins = self._runs and self._runs[-1][1] == share
            self._runs.append((length + (self._runs.pop()[0] if joins else 0), share))

    def sums(self, *arrays: Any) -> list[Any]:
        wide = torch.float32 if arrays[0].device.type == "mps" else torch.float64
        lengths, shares = zip(*self._runs, strict=True)
        own = [
            sum(run.sum().to(wide) * s for run, s in zip(a.split(lengths), shares, strict=True))
            for a in arrays
        ]
        totals = self._processes.all_reduce(torch.stack(own)).split(1)  # type: ignore[arg-type]
        pairs = zip(totals, arrays, strict=True)
        return [total.to(a.dtype) if a.is_floating_point() else total for total, a in pairs]

    def maxima(self, *arrays: Any) -> list[Any]:
        own = [a.amax() if a.numel() else a.new_full((), -math.inf) for a in arrays]
        return list(self._processes.all_reduce(torch.stack(own), "MAX").split(1))
