"""The array forms in torch."""

import torch

from disfom._checks.types import AnyArray
from disfom._solvers.array import search
from disfom._solvers.array.backend import Backend
from disfom._solvers.array.ramps import Ramps

# A graph that must serve any length bisects over up to this many bits of an index.
_INDEX_BITS = 32
# In any order, a sum of this many terms errs by at most 32 eps. Two levels leave 256 of a million.
_BLOCK, _LEVELS = 64, 2


class TorchBackend(Backend):
    xp = torch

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
    """Adds in blocks, since ONNX Runtime's own sum of a long vector loses hundreds of epsilons."""

    def sums(self, *arrays: AnyArray) -> list[AnyArray]:
        return super().sums(*[_in_blocks(a) if a.is_floating_point() else a for a in arrays])


def _in_blocks(array: torch.Tensor) -> torch.Tensor:
    """Fewer terms with the same sum."""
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


def _rounds(count: int) -> int:
    rounds = 0
    while rounds < _INDEX_BITS and not _is_at_most(count, 2**rounds):
        rounds += 1
    return rounds


def _take(values: torch.Tensor, index: torch.Tensor) -> torch.Tensor:
    return values.gather(-1, index)


def by_sorting(backend: Backend, ramps: Ramps, floor: AnyArray) -> tuple[AnyArray, AnyArray]:
    points = torch.cat(ramps.breakpoints(), -1)
    descending = points.sort(dim=-1, descending=True).values
    return search.by_bisection(backend, ramps, descending, _rounds(points.shape[-1]), _take)
