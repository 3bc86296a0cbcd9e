"""The array forms in torch."""

import torch

from disfom._checks.types import AnyArray
from disfom._solvers.array import search
from disfom._solvers.array.backend import Backend
from disfom._solvers.array.ramps import Ramps

# A graph that must serve any length bisects over up to this many bits of an index.
_INDEX_BITS = 32


class TorchBackend(Backend):
    xp = torch

    def cast(self, array: AnyArray, dtype: object) -> AnyArray:
        return array.to(dtype)

    def constant(self, array: AnyArray) -> AnyArray:
        return array.detach()


def _rounds(count: int) -> int:
    if torch.jit.is_tracing():  # type: ignore[attr-defined]
        return _INDEX_BITS
    from torch.fx.experimental.symbolic_shapes import statically_known_true

    rounds = 0
    while rounds < _INDEX_BITS and not statically_known_true(count <= 2**rounds):
        rounds += 1
    return rounds


def _take(values: torch.Tensor, index: torch.Tensor) -> torch.Tensor:
    return values.gather(-1, index)


def by_sorting(backend: Backend, ramps: Ramps, floor: AnyArray) -> tuple[AnyArray, AnyArray]:
    points = torch.cat(ramps.breakpoints(), -1)
    descending = points.sort(dim=-1, descending=True).values
    return search.by_bisection(backend, ramps, descending, _rounds(points.shape[-1]), _take)
