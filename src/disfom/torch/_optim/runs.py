"""The array form's reductions over a vector of which this process holds some runs.

A run is a stretch of coordinates whose copies lie on the same processes.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from disfom._array.backend import Backend
from disfom._checks.types import Array
from disfom.torch._backend import TorchBackend
from disfom.torch._optim import shards, transfers
from disfom.torch._optim.pieces import Piece


class _Runs:
    def __init__(self, processes: shards.Processes, ends: list[int], shares: list[float]) -> None:
        """Each run has its end, and its share as in `Processes.share`."""
        self.processes, self._ends, self._shares = processes, ends, shares
        self.slices = [slice(*pair) for pair in itertools.pairwise([0, *ends])]


def runs_of(pieces: Sequence[Piece]) -> tuple[list[int], list[float]]:
    """The ends and the shares of the runs that these pieces make up."""
    runs = [list(run) for _, run in itertools.groupby(pieces, lambda c: shards.cut(c.p))]
    lengths = [sum(c.x.numel() for c in run) for run in runs]
    return list(itertools.accumulate(lengths)), [run[0].share for run in runs]


class HostShard(_Runs, Backend):
    """For NumPy arrays."""

    def subset(self, indices: Array) -> "HostShard":
        """The same for the coordinates with these rising indices."""
        return HostShard(self.processes, indices.searchsorted(self._ends).tolist(), self._shares)

    def run_sums(self, array: Array) -> Array:
        if array.dtype == bool:
            return np.array([np.count_nonzero(array[run]) for run in self.slices], float)
        return np.array([array[run].sum(dtype=float) for run in self.slices])

    def total(self, run_sums: Array) -> Array:
        """For each row of `run_sums`, the sum over the whole vector."""
        return self.processes.sum((run_sums * self._shares).sum(axis=1))

    def sums(self, *arrays: Array) -> list[Array]:
        totals = self.total(np.array([self.run_sums(array) for array in arrays]))
        pairs = zip(totals[:, None], arrays, strict=True)
        return [total if a.dtype == bool else total.astype(a.dtype) for total, a in pairs]

    def maxima(self, *arrays: Array) -> list[Array]:
        found = self.processes.largest(*(float(a.max(initial=-math.inf)) for a in arrays))
        return [np.array([most], a.dtype) for most, a in zip(found, arrays, strict=True)]


class DeviceShard(_Runs, TorchBackend):
    """For tensors, wherever they are."""

    def subset(self, indices: Tensor) -> "DeviceShard":
        """The same for the coordinates with these rising indices."""
        inner = transfers.read([(indices < end).sum() for end in self._ends[:-1]])
        return DeviceShard(self.processes, [*map(int, inner), len(indices)], self._shares)

    def _local_sum(self, array: Tensor) -> Tensor:
        wide = torch.float64 if transfers.has_float64(array.device) else torch.float32
        runs = zip(self.slices, self._shares, strict=True)
        first, *others = [array[run].sum().to(wide) * share for run, share in runs]
        total: Tensor = sum(others, first)
        return total

    def sums(self, *arrays: Tensor) -> list[Tensor]:
        totals = self.processes.all_reduce(torch.stack([self._local_sum(a) for a in arrays]))
        pairs = zip(totals[:, None], arrays, strict=True)
        return [total.to(a.dtype) if a.is_floating_point() else total for total, a in pairs]

    def maxima(self, *arrays: Tensor) -> list[Tensor]:
        own = [a.amax() if a.numel() else a.new_full((), -math.inf) for a in arrays]
        return list(self.processes.all_reduce(torch.stack(own), "MAX")[:, None])
