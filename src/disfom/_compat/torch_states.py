"""Migrates the state of the torch optimiser `Adaptive` from `state_dict` formats 2 and 3.

Format 2 kept flat vectors for a whole group under one of its parameters. Format 3 has today's keys,
since torch.distributed stores the tuple "numbers" under one key. A pickle has no "format", so
each format is told by what it holds.
"""

import math
from collections.abc import Callable, Mapping, MutableMapping
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from disfom._checks.types import Array, Shape
from disfom._compat import adaptive

_States = MutableMapping[Tensor, dict[str, Any]]


class _Processes(Protocol):
    """The processes over which a group is sharded."""

    def share(self, p: Tensor) -> float: ...
    def sum(self, numbers: Array) -> Array: ...


def _is_format_2(state: Mapping[str, object]) -> bool:
    return "anchor" in state


def flat_shapes(state: Mapping[str, object], length: int) -> dict[str, tuple[Shape, ...]]:
    """Returns the shapes that each flat vector may have, if a parameter's state is of format 2."""
    shapes: dict[str, tuple[Shape, ...]] = dict.fromkeys(adaptive.OLD_VECTORS, ((length,),))
    # A run on a box kept an empty "pressure".
    return shapes | {"pressure": ((length,), (0,))} if _is_format_2(state) else {}


def from_format_2(
    group: dict[str, Any],
    params: list[Tensor],
    states: _States,
    spread_like: Callable[[Tensor, Tensor], Tensor],
) -> None:
    """Cuts up the group's flat vectors, if it has any. `spread_like` places a parameter's part."""
    for keeper in params:
        if not _is_format_2(old := states.get(keeper, {})):
            continue
        states[keeper] = {"master": old["master"]} if "master" in old else {}
        vectors, numbers = adaptive.from_0_2(old, group["selectivity"])
        for name, flat in vectors.items():
            parts = torch.from_numpy(flat).split([p.numel() for p in params])
            for p, part in zip(params, parts, strict=True):
                states[p][name] = spread_like(part.view(p.shape), p).clone()
        group["numbers"] = tuple(vars(numbers).items())


def is_format_3(group: dict[str, Any]) -> bool:
    """True if the group's numbers are bare values, and not pairs of a name and a value."""
    return not isinstance(group["numbers"][0], tuple | list)


def from_format_3(
    group: dict[str, Any],
    shards: Mapping[Tensor, Mapping[str, Tensor]],
    separable: bool,
    processes: _Processes,
) -> None:
    """Rescales the variances in `shards`, this process's part of each parameter's state."""

    def add_up(parts: list[Tensor]) -> float:
        pairs = zip(shards, parts, strict=True)
        own = math.fsum(processes.share(p) * part.sum().item() for p, part in pairs)
        return float(processes.sum(np.array([own]))[0])

    numbers = adaptive.from_0_3(
        group["numbers"], list(shards.values()), group["selectivity"], separable, add_up
    )
    group["numbers"] = tuple(vars(numbers).items())
