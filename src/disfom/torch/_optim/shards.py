"""Parameters that are spread over processes as DTensors. A plain tensor is a whole copy."""

import functools
import math
import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, TypeGuard

import numpy as np
import torch
from torch import Tensor

from disfom._checks.checks import is_a
from disfom._checks.types import Array

if TYPE_CHECKING:
    from torch.distributed.device_mesh import DeviceMesh
    from torch.distributed.tensor import DTensor

# This module is slow to import, and whoever has a DTensor has imported it.
_MODULE = "torch.distributed.tensor"
_PLAIN = (Tensor, torch.nn.Parameter)


def is_sharded(tensor: Tensor) -> TypeGuard["DTensor"]:
    return type(tensor) not in _PLAIN and is_a(tensor, _MODULE, "DTensor")


def local(tensor: Tensor, like: Tensor | None = None) -> Tensor:
    """This process's part, which shares its memory; or the part that it holds of `like`."""
    if like is not None and is_sharded(like):
        tensor = spread_like(tensor, like)
    return tensor.to_local() if is_sharded(tensor) else tensor


def spread_like(tensor: Tensor, like: Tensor) -> Tensor:
    """The tensor, cut up as `like` is and on its device. A plain tensor needs no exchange.

    That device may not be the mesh's, since FSDP can offload the shards to the CPU.
    """
    if not is_sharded(like):
        return (tensor.full_tensor() if is_sharded(tensor) else tensor).to(like.device)
    module, mesh = sys.modules[_MODULE], like.device_mesh
    if is_sharded(tensor):
        spread = tensor
    else:
        copies = [module.Replicate()] * mesh.ndim
        spread = module.DTensor.from_local(tensor, mesh, copies, run_check=False)
    if spread.placements != like.placements:
        spread = spread.redistribute(mesh, like.placements)
    return spread.to(like.device)


def whole(part: Tensor, like: Tensor) -> Tensor:
    """Gathers a tensor from its parts, which are cut as those of `like`."""
    if not is_sharded(like):
        return part
    stride = torch.empty(like.shape, device="meta").stride()
    spread: DTensor = sys.modules[_MODULE].DTensor.from_local(
        part, like.device_mesh, like.placements, shape=like.shape, stride=stride
    )
    return spread.full_tensor()


def _ranks(mesh: "DeviceMesh") -> set[int]:
    with torch.device("cpu"):
        return set(mesh.mesh.flatten().tolist())


class Processes:
    """The processes that share a group's vector: all that its parameters' meshes connect.

    An exchange runs along each dimension of each mesh in turn. On slices of one mesh, it meets
    every connected process equally often. All those processes must build this together.
    """

    def __init__(self, params: Sequence[Tensor]) -> None:
        meshes = list(dict.fromkeys(p.device_mesh for p in params if is_sharded(p)))
        own = [mesh for mesh in meshes if mesh.get_coordinate() is not None]
        self.meshes: list[DeviceMesh] = []
        for mesh in sorted(own, key=lambda mesh: -mesh.size()):
            if not any(_ranks(mesh) <= _ranks(larger) for larger in self.meshes):
                self.meshes.append(mesh)
        self._n_terms = math.prod(mesh.size() for mesh in self.meshes)
        is_flawed = len(own) < len(meshes)
        if len(meshes) > 1:
            is_flawed = self.any(not self._counts_all_equally() or is_flawed)
        if is_flawed:
            raise ValueError(
                "params holds DTensors whose meshes leave out a process, or are not slices of one "
                "mesh; give the parameters of each mesh a group of their own, on its processes only"
            )

    def _counts_all_equally(self) -> bool:
        """True if a sum is a multiple of a mean, which a second sum only multiplies again."""
        distributed = torch.distributed
        is_this = np.arange(distributed.get_world_size()) == distributed.get_rank()
        counts = self.sum(is_this.astype(np.float64))
        return np.array_equal(self.sum(counts.copy()), self._n_terms * counts)

    def share(self, p: Tensor) -> float:
        """1/n if a sum meets each part of p n times, so that with this factor it counts once."""
        if not is_sharded(p):
            return 1 / self._n_terms
        cut = [i for i, placement in enumerate(p.placements) if not placement.is_replicate()]
        return math.prod(p.device_mesh.size(i) for i in cut) / self._n_terms

    @functools.cached_property
    def ranks(self) -> tuple[Array, Array]:
        """The rising ranks of the processes, and the row in which `_gather` first has each."""
        own = np.array([torch.distributed.get_rank()])
        return np.unique(self._gather(torch.from_numpy(own)), return_index=True)

    def is_replica(self, p: Tensor) -> bool:
        """False on exactly one of the processes that hold each part of p."""
        first = self.ranks[0][0]
        if not is_sharded(p):
            return bool(torch.distributed.get_rank() != first)
        places = zip(p.placements, p.device_mesh.get_coordinate() or (), strict=True)
        return first not in _ranks(p.device_mesh) or any(i and k.is_replicate() for k, i in places)

    def _gather(self, own: Tensor) -> Array:
        """A row with each process's vector. A process may have several rows."""
        sent = own
        for mesh in self.meshes:
            for peers in mesh.get_all_groups():
                received = torch.empty(
                    peers.size(), *sent.shape, dtype=own.dtype, device=mesh.device_type
                )
                torch.distributed.all_gather(list(received), sent.to(mesh.device_type), peers)
                sent = received
        return sent.cpu().numpy().reshape(-1, len(own))

    def all_gather(self, own: bytearray) -> Array:
        """The bytes of each process once, in the order of their ranks."""
        rows = self.ranks[1]
        return self._gather(torch.frombuffer(own, dtype=torch.uint8))[rows]

    def all_reduce(self, numbers: Tensor, operation: str = "SUM") -> Tensor:
        """Reduces a few numbers, which it may overwrite. The result is on their device."""
        sent, distributed = numbers, torch.distributed
        for mesh in self.meshes:
            sent = sent if sent.device.type == mesh.device_type else sent.to(mesh.device_type)
            for peers in mesh.get_all_groups():
                distributed.all_reduce(sent, getattr(distributed.ReduceOp, operation), peers)
        return sent.to(numbers.device)

    def sum(self, numbers: Array) -> Array:
        """Adds up a few numbers of the host, which it may overwrite."""
        return self.all_reduce(torch.from_numpy(numbers)).numpy() if self.meshes else numbers

    def any(self, flag: bool) -> bool:
        """True, on every process, if the flag is true on one."""
        return bool(self.sum(np.array([float(flag)]))[0])
