"""Checks of a group's parameters and their gradients."""

from types import SimpleNamespace
from typing import Any

import numpy as np
import torch

from disfom._checks.types import Array
from disfom.torch._optim import shards, transfers

# A parameter group holds whatever the user and the schedulers put there.
Group = dict[str, Any]
_SHARDED_TYPES = frozenset(["ShardedTensor", "FlatParameter"])


def check_kinds(params: list[torch.Tensor]) -> None:
    bases = {base.__name__ for kind in set(map(type, params)) for base in kind.__mro__}
    sharded = not bases.isdisjoint(_SHARDED_TYPES)
    for p in params:
        if sharded or getattr(p, "_is_flat_param", False) or getattr(p, "_fsdp_flattened", False):
            raise TypeError(
                "params holds a parameter that is sharded but is no DTensor; use fully_shard or "
                "DistributedDataParallel"
            )
        if shards.is_sharded(p) and any(placement.is_partial() for placement in p.placements):
            raise TypeError("params holds a DTensor that is Partial; shard or replicate it")
        if not p.is_floating_point() or p.layout != torch.strided:
            raise TypeError(f"params must be dense real floats, but holds a {p.layout} {p.dtype}")


def distinct(group: Group) -> list[torch.Tensor]:
    """The group's parameters. One that is listed twice, as tied weights may be, counts once."""
    return list(dict.fromkeys(group["params"]))


def _footprint(p: torch.Tensor) -> Array:
    """An array with the addresses of `p`, on whatever device. It is never read."""
    size = p.element_size()
    layout = {"shape": tuple(p.shape), "strides": tuple(size * s for s in p.stride())}
    interface = layout | {"data": (p.data_ptr(), True), "typestr": f"|V{size}", "version": 3}
    return np.asarray(SimpleNamespace(__array_interface__=interface))


def check_separate(groups: list[Group]) -> None:
    """Refuses two parameters on the same memory, which would write over each other's step."""
    spans = []
    for index, group in enumerate(groups):
        for given in distinct(group):
            moves = given.grad is not None
            if not moves and group["constraint"] is None:
                continue
            p = shards.local(given)
            if (start := p.data_ptr()) and (extent := p.numel()):
                if not p.is_contiguous():
                    extent = 1 + sum((n - 1) * s for n, s in zip(p.shape, p.stride(), strict=True))
                spans.append((start, start + extent * p.element_size(), index, p, moves))
    spans.sort(key=lambda span: span[0])
    for place, (_, end, index, p, moves) in enumerate(spans):
        for later in range(place + 1, len(spans)):
            start, _, other_index, other, other_moves = spans[later]
            if start >= end:
                break
            if (
                (moves or other_moves)
                and p.device == other.device
                and np.shares_memory(_footprint(p), _footprint(other))
            ):
                raise ValueError(
                    f"params holds two parameters that share memory, in groups {index} and "
                    f"{other_index}; tie weights by using one Parameter in both places"
                )


def _entries(gradient: torch.Tensor) -> torch.Tensor:
    """This process's entries of a gradient, or only the stored ones of a sparse gradient."""
    if gradient.is_sparse:
        wide = torch.promote_types(gradient.dtype, torch.float32)
        return gradient.to(wide).coalesce().values()
    return shards.local(gradient).to_dense()


def gradients_are_zero(params: list[torch.Tensor], processes: shards.Processes) -> bool:
    """True, on every process, if no gradient on any of them has an entry other than zero."""
    gradients = [p.grad for p in params if p.grad is not None and not p.grad.is_meta]
    return not processes.any(any(transfers.read([_entries(g).any() for g in gradients])))


def why_not_finite(params: list[torch.Tensor], processes: shards.Processes, separable: bool) -> str:
    """Names the first value that is not finite, alike on every process. It is empty if none is."""
    flaws = np.zeros((len(params), 2))
    for i, p in enumerate(params):
        if p.grad is not None:
            flaws[i, 0] = not _entries(p.grad).isfinite().all()
        if p.grad is not None or not separable:
            flaws[i, 1] = not shards.local(p).isfinite().all()
    for i, of_weights in np.argwhere(processes.sum(flaws))[:1]:
        return f"{'' if of_weights else 'the gradient of '}parameter {i} is not finite"
    return ""
