"""What the torch optimisers share: settings, a stored form, and an all-or-nothing step."""

import warnings
from abc import abstractmethod
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, overload

import numpy as np
import torch
from torch import Tensor

from disfom._checks import checks
from disfom._checks.errors import InfeasibleError
from disfom._sets import as_set
from disfom.torch._optim import parameters, precision, shards, stored
from disfom.torch._optim.pieces import Group, GroupLayout, Piece

# Writes a group's step. None is called until every group has one.
Commit = Callable[[], None]


class GroupOptimizer(torch.optim.Optimizer):
    """A subclass names its settings, and plans the step of a group."""

    # The keys that a group has beside "params", "lr" and "constraint", with their checks.
    _settings: ClassVar[dict[str, Callable[[object, str], Any]]]

    def __init__(
        self, params: Iterable[Any], defaults: Group, weight_decay: float, maximize: bool
    ) -> None:
        # A checkpoint of torch.distributed cannot be loaded into a group with keys that it lacks.
        extras = {"weight_decay": weight_decay, "maximize": maximize}
        defaults = defaults | {key: value for key, value in extras.items() if value}
        self._layouts: dict[int, GroupLayout] = {}
        super().__init__(params, self._checked(defaults, new=True))

    @abstractmethod
    def _plan(self, group: Group, layout: GroupLayout, pieces: list[Piece]) -> Commit:
        """Changes nothing. It raises OverflowError if a value is not finite."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._layouts = {}

    def _upgrade(self) -> None:
        """Brings a state that has just been loaded to today's format."""

    def _checked(self, group: Group, new: bool = False) -> Group:
        """Checks a group's settings in place, and makes them plain values."""
        lr = group["lr"]
        value = checks.number(lr.item() if isinstance(lr, torch.Tensor) else lr, "lr")
        # A schedule that ends at zero may end just below it.
        checks.nonnegative(value if new else max(value, 0), "lr")
        group["lr"] = lr if isinstance(lr, torch.Tensor) else value
        group.update({key: check(group[key], key) for key, check in self._settings.items()})
        group["constraint"] = as_set(group["constraint"])
        if "weight_decay" in group:
            group["weight_decay"] = checks.nonnegative(group["weight_decay"], "weight_decay")
        if group.get("momentum"):
            warnings.warn(f"{type(self).__name__} has no momentum, and ignores it", stacklevel=3)
        return group

    def add_param_group(self, param_group: Group) -> None:
        super().add_param_group(param_group)
        group = self.param_groups.pop()
        parameters.check_kinds([p for p in group["params"] if p.requires_grad or p.is_complex()])
        self.param_groups.append(self._checked(group, new=True))

    def state_dict(self) -> dict[str, Any]:
        """As for any optimiser. It holds only tensors and plain values, constraints included."""

        def encode(_: object, state: dict[str, Any]) -> dict[str, Any]:
            return state | {"param_groups": [stored.encode(g) for g in state["param_groups"]]}

        with self.register_state_dict_post_hook(encode, prepend=True):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        # The user's hooks see the stored form before it is read, and the whole result after.
        exact: dict[torch.Tensor, dict[str, Any]] = {}

        def decode(_: object, state: dict[str, Any]) -> dict[str, Any]:
            keys = ["lr", "constraint", *self._settings]
            groups = [self._checked(stored.decode(g, keys)) for g in state["param_groups"]]
            exact.update(stored.own_tensors(state, self.param_groups))
            return state | {"param_groups": groups}

        def restore(_: object) -> None:
            for p, tensors in exact.items():
                merged = self.state[p] | tensors
                self.state[p] = {name: value for name, value in merged.items() if value is not None}
            self._upgrade()

        with (
            self.register_load_state_dict_pre_hook(decode),
            self.register_load_state_dict_post_hook(restore, prepend=True),
        ):
            super().load_state_dict(state_dict)

    @overload
    def step(self, closure: None = None) -> None: ...
    @overload
    def step(self, closure: Callable[[], float]) -> float: ...
    def step(self, closure: Callable[[], float] | None = None) -> float | None:
        """Take one step. `closure`, if given, recomputes the gradients and returns the loss."""
        with torch.enable_grad():
            loss = None if closure is None else closure()
        for group in self.param_groups:
            parameters.check_kinds([p for p in group["params"] if p.grad is not None])
        parameters.check_separate(self.param_groups)
        # What is made here outlives the step, so it must be no inference tensor.
        with torch.inference_mode(False), torch.no_grad():
            commits = [
                self._plan_or_explain(index, self._checked(dict(group)))
                for index, group in enumerate(self.param_groups)
                if any(p.grad is not None for p in group["params"])
            ]
            for commit in commits:
                commit()
        if self.state:  # torch.distributed wants an entry for every parameter, or for none
            for group in self.param_groups:
                for p in group["params"]:
                    self.state.setdefault(p, {})
        return loss

    @torch.compiler.disable  # type: ignore[untyped-decorator]
    def _plan_or_explain(self, index: int, group: Group) -> Commit:
        params, region = parameters.distinct(group), group["constraint"]
        group["lr"] = max(float(group["lr"]), 0.0)
        layout = self._layouts.get(index)
        if layout is None or not layout.fits(params, region):
            layout = self._layouts[index] = GroupLayout(params, region)
        try:
            commit: Commit = torch.compiler.disable(
                self._plan(group, layout, layout.pieces(group, self.state))
            )
            return commit
        except InfeasibleError as error:
            raise InfeasibleError(
                f"in parameter group {index}, {_why_empty(error, group, params)}"
            ) from None
        except OverflowError as error:
            reason = parameters.why_not_finite(params, layout.processes, layout.separable)
            reason = reason or str(error) or "lr times the gradient overflows"
            raise ValueError(f"in parameter group {index}, {reason}") from None

    def _write(
        self, layout: GroupLayout, pieces: list[Piece], values: list[Tensor], with_masters: bool
    ) -> None:
        for piece, value in zip(pieces, values, strict=True):
            p = piece.p
            if piece.gradient is None:
                continue
            if p.dtype != layout.dtype:
                if with_masters or "master" in self.state.get(p, {}):
                    piece.put(self._stored(p, "master", layout.dtype), value)
                value = precision.shown(value, p.dtype, piece.bounds)
            piece.put(p, value)
            layout.inside.add(p)

    def _stored(self, p: Tensor, name: str, dtype: torch.dtype) -> Tensor:
        """A tensor of the state, in the shape and the place of p. A new one is zeros."""
        found: Tensor | None = self.state[p].get(name)
        if found is None:
            found = torch.zeros_like(p, dtype=dtype, memory_format=torch.contiguous_format)
        elif found.dtype != dtype or found.device != p.device or not found.is_contiguous():
            found = found.to(p.device, dtype).contiguous()
        self.state[p][name] = found
        return found


def require_range(layout: GroupLayout, pieces: list[Piece], values: list[Tensor]) -> None:
    """Raises OverflowError, on every process, if a value is too large for its parameter's dtype."""
    for dtype in dict.fromkeys(c.p.dtype for c in pieces if c.gradient is not None):
        if dtype != layout.dtype:
            own = [v for c, v in zip(pieces, values, strict=True) if c.p.dtype == dtype]
            over = any(v.numel() and v.abs().max() > torch.finfo(dtype).max for v in own)
            if layout.processes.all_reduce(np.array([float(over)]))[0]:
                raise OverflowError(f"the step overflows {dtype}")


def _why_empty(error: InfeasibleError, group: Group, params: list[Tensor]) -> str:
    if group.get("radius") is None:
        return str(error)
    x = torch.cat([shards.whole(shards.local(p), p).cpu().reshape(-1) for p in params])
    if stored.constant(group["constraint"]).contains(
        x.to(torch.promote_types(x.dtype, torch.float32))
    ):
        return str(error)
    return (
        "the weights are outside the constraint, and no step of this radius reaches it. Project "
        "them first: vector_to_parameters(disfom.torch.project(parameters_to_vector(params), "
        "constraint).detach(), params), with those two functions from torch.nn.utils"
    )
