"""The array forms in torch."""

import math

import torch

from disfom._array import search
from disfom._array.backend import Backend
from disfom._array.ramps import Bracket, Ramps, Search
from disfom._array.segments import Segments
from disfom._checks.types import AnyArray

# A graph that must serve any length bisects over up to this many bits of an index.
_INDEX_BITS = 32
# In any order, a sum of this many terms errs by at most 32 eps. Two levels leave 256 of a million.
_BLOCK, _LEVELS = 64, 2
# These devices are known to reduce float64 and int64 by labels. Apple's can do neither.
_WITH_64_BITS = ("cpu", "cuda")


class TorchBackend(Backend):
    xp = torch

    def sort(self, array: AnyArray, *, has_runs: bool = False) -> tuple[AnyArray, AnyArray]:
        # On a CPU the stable sort merges, so it is quicker on runs and slower on other data.
        how = {"stable": True} if has_runs else {}
        values, order = array.sort(dim=-1, descending=True, **how)
        return values, order

    def take(self, array: AnyArray, index: AnyArray) -> AnyArray:
        return array.gather(-1, index)

    def ranks(self, array: AnyArray) -> AnyArray:
        return torch.arange(1, array.shape[-1] + 1, dtype=array.dtype, device=array.device)

    def following(self, array: AnyArray) -> AnyArray:
        return torch.nn.functional.pad(array, (-1, 1), value=-math.inf)

    def index_bits(self, length: int) -> int:
        bits = 0
        while bits < _INDEX_BITS and not _is_at_most(length, 2**bits):
            bits += 1
        return bits

    def cast(self, array: AnyArray, dtype: object) -> AnyArray:
        return array.to(dtype)

    def constant(self, array: AnyArray) -> AnyArray:
        return array.detach()


class LayerBackend(TorchBackend):
    """For an answer that may be differentiated, now or in a recorded graph."""

    has_gradients = True

    def with_value(self, array: AnyArray, value: AnyArray) -> AnyArray:
        return value.detach() + (array - array.detach())

    def first_largest(self, array: AnyArray) -> AnyArray:
        return torch.arange(array.shape[-1], device=array.device) == array.argmax(-1, keepdim=True)


class ExportBackend(LayerBackend):
    """Adds in blocks, since ONNX Runtime's own sums of a long vector lose hundreds of epsilons."""

    def sums(self, *arrays: AnyArray) -> list[AnyArray]:
        return super().sums(*[_in_blocks(a) if a.is_floating_point() else a for a in arrays])

    def sort(self, array: AnyArray, *, has_runs: bool = False) -> tuple[AnyArray, AnyArray]:
        """Ignores the hint, since ONNX has no stable sort."""
        return super().sort(array)

    def running_sums(self, array: AnyArray) -> AnyArray:
        sums = array.cumsum(-1)
        if not array.is_floating_point():
            return sums
        lost = array - (sums - torch.nn.functional.pad(sums, (1, 0))[..., :-1])
        return sums + lost.cumsum(-1)


def _in_blocks(array: torch.Tensor) -> torch.Tensor:
    """Adds up blocks of terms, which leaves fewer terms with the same sum."""
    for _ in range(_LEVELS):
        length = array.shape[-1]
        if _is_at_most(length, 4 * _BLOCK):
            break
        # Two blocks at least, or else `export` would treat a single one as a case of its own.
        count = length // _BLOCK + 2
        padded = torch.nn.functional.pad(array, (0, count * _BLOCK - length))
        # With the axes the other way round, `export` cannot prove that any length fits.
        array = padded.reshape(*array.shape[:-1], _BLOCK, count).sum(-2)
    return array


def _is_at_most(count: int, limit: int) -> bool:
    """True if that holds for every input that the graph being recorded may get."""
    if torch.jit.is_tracing():  # type: ignore[attr-defined]
        return False
    from torch.fx.experimental.symbolic_shapes import statically_known_true

    return statically_known_true(count <= limit)


def _widened(array: torch.Tensor) -> torch.Tensor:
    """A scatter adds its terms one by one, so a long segment needs float64 where that exists."""
    return array.double() if array.device.type in _WITH_64_BITS else array


class TorchSegments(Segments):
    xp = torch

    def _reduced(self, array: torch.Tensor, start: float, how: str) -> torch.Tensor:
        array, labels = torch.broadcast_tensors(array, self.labels)
        totals = array.new_full((*array.shape[:-1], self.count), start)
        if how == "sum":
            return totals.scatter_add(-1, labels, array)
        return totals.scatter_reduce(-1, labels, array, how)

    def sums(self, array: AnyArray) -> AnyArray:
        if not array.is_floating_point():
            return self._reduced(array.long(), 0, "sum")
        return self._reduced(_widened(array), 0, "sum").to(array.dtype)

    def maxima(self, array: AnyArray) -> AnyArray:
        if array.is_floating_point():
            return self._reduced(array, -math.inf, "amax")
        narrow = array if array.device.type in _WITH_64_BITS else array.int()
        return self._reduced(narrow, -1, "amax").to(array.dtype)

    def spread(self, numbers: AnyArray) -> AnyArray:
        batch = torch.broadcast_shapes(numbers.shape[:-1], self.labels.shape[:-1])
        # The backward pass of a gather is a sum over each segment too.
        wide = _widened(numbers) if numbers.requires_grad else numbers
        return wide.expand(*batch, -1).gather(-1, self.labels.expand(*batch, -1)).to(numbers.dtype)

    def search(self) -> Search:
        """Bisection over each segment's own sorted breakpoints."""

        def by_sorting_each(backend: Backend, ramps: Ramps, _: AnyArray) -> Bracket:
            kinds = ramps.breakpoints()
            points, order = torch.cat(kinds, -1).sort(dim=-1, descending=True)
            labels = torch.cat([self.labels] * len(kinds), -1).expand_as(order).gather(-1, order)
            size = points.shape[-1]
            # Each key is unique, so the points stay in order within a segment.
            keys = labels * size + torch.arange(size, device=points.device)
            sizes = self.sums(torch.ones_like(self.labels)) * len(kinds)
            last = self.spread(sizes.cumsum(-1)).expand_as(kinds[0]) - 1
            ends = last + 1 - self.spread(sizes), last
            descending = points.gather(-1, keys.argsort(-1))
            return search.by_bisection(backend, ramps, descending, ends)

        return by_sorting_each
