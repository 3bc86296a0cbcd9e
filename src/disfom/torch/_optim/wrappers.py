"""Refuses wrappers that hand each process a part of the parameters as if it were a whole model.

Each part would get the whole constraint and the whole ℓ1 budget. The processes cannot compare their
parameters, since the others may have no such optimiser, and the exchange would never end.
"""

import inspect
import traceback

import torch

from disfom._checks.checks import is_a
from disfom.torch._optim.parameters import Group

_WHY = "but a group's step needs all of it; use fully_shard or DistributedDataParallel"


def check_caller(optimizer: torch.optim.Optimizer) -> None:
    """Refuses to be built by an optimiser of several processes, such as torch's ZeRO or RPC one."""
    for frame, _ in traceback.walk_stack(inspect.currentframe()):
        owner = frame.f_locals.get("self") if frame.f_code.co_name == "__init__" else None
        is_wrapper = isinstance(owner, torch.optim.Optimizer) and owner is not optimizer
        is_remote = is_a(owner, "torch.distributed.optim.optimizer", "_LocalOptimizer")
        if is_remote or (is_wrapper and getattr(owner, "world_size", 1) > 1):
            name = "DistributedOptimizer" if is_remote else type(owner).__name__
            raise TypeError(f"{name} gives each process a part of a group, {_WHY}")


def check_swapped(groups: list[Group], n_given: int) -> None:
    """Refuses fewer weights than were given, if plain tensors have taken every Parameter's place.

    A wrapper that takes a finished optimiser puts its shards there in that way.
    """
    distributed, now = torch.distributed, [p for group in groups for p in group["params"]]
    is_joined = distributed.is_available() and distributed.is_initialized()
    is_part = not n_in_parameters(groups) and sum(p.numel() for p in now) < n_given
    if is_part and is_joined and distributed.get_world_size() > 1:
        raise TypeError(f"params were replaced by a part of the weights, {_WHY}")


def n_in_parameters(groups: list[Group]) -> int:
    """The number of the weights that are in a `torch.nn.Parameter`."""
    params = {p for group in groups for p in group["params"]}
    return sum(p.numel() for p in params if isinstance(p, torch.nn.Parameter))
