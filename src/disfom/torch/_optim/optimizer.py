"""What the torch optimisers share: settings, a stored form, and an all-or-nothing step."""

from __future__ import annotations

import warnings
from abc import abstractmethod
from collections.abc import Callable
from typing import ClassVar, overload

import numpy as np
import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT, StateDict

from disfom._checks import checks
from disfom._checks.errors import InfeasibleError
from disfom._problem.fields import FIELDS, Scope
from disfom._problem.record import require
from disfom._problem.values import require_real
from disfom._sets import Constraint, ConvexSet, as_set
from disfom.torch._optim import parameters, precision, shards, stored, transfers, wrappers
from disfom.torch._optim.parameters import Group
from disfom.torch._optim.pieces import GroupLayout, Piece, dense

# A commit writes a group's step. No commit is called until every group has one.
Commit = Callable[[], None]

# The optimisers cut, pin and store these fields. They are spelt out, so that a field that a set
# gains is refused until the optimisers have learnt it.
_KNOWN_FIELDS = frozenset(
    {"lower", "upper", "total", "ball_radius", "ball_center", "ball_weights"}
    | {"l2_radius", "l2_center", "A", "row_lower", "row_upper"}
)


class GroupOptimizer(torch.optim.Optimizer):
    """A subclass names its settings, and plans the step of a group."""

    # The keys that a group has beside "params", "lr" and "constraint", with their checks.
    _settings: ClassVar[dict[str, Callable[[object, str], float | None]]]
    _can_decouple: ClassVar[bool] = False
    _n_given = 0  # The count of the weights that it was built with. A pickle does not keep it.

    def __init__(self, params: ParamsT, **settings: object) -> None:
        wrappers.check_caller(self)
        defaults = {k: value for k, value in settings.items() if k not in stored.OPTIONAL or value}
        self._layouts: dict[int, GroupLayout] = {}
        super().__init__(params, self._checked(defaults, new=True))
        self._n_given = wrappers.n_in_parameters(self.param_groups)

    @abstractmethod
    def _plan(self, group: Group, layout: GroupLayout) -> Commit:
        """Works out a step, and changes nothing. Raises OverflowError if a value is not finite."""

    def _create_state(self, group: Group, layout: GroupLayout) -> None:
        """Makes the tensors that a distributed checkpoint of this group must have."""
        for p in layout.params:
            if p.requires_grad and p.dtype != layout.dtype:
                self._stored(p, "master", layout.dtype)

    def __setstate__(self, state: StateDict) -> None:
        super().__setstate__(state)
        self._layouts = {}
        for group in self.param_groups:
            group["format"] = stored.FORMAT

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
        group["constraint"] = self._checked_set(group["constraint"])
        if "weight_decay" in group:
            group["weight_decay"] = checks.nonnegative(group["weight_decay"], "weight_decay")
        if group.get("decoupled_weight_decay") and not self._can_decouple:
            raise ValueError(
                f"{type(self).__name__} has no decoupled_weight_decay; its weight_decay is SGD's"
            )
        if group.get("momentum"):
            warnings.warn(f"{type(self).__name__} has no momentum, and ignores it", stacklevel=3)
        return group

    def _checked_set(self, constraint: Constraint) -> ConvexSet | None:
        region = stored.constant(as_set(constraint))
        fields = region._data if region else {}
        require(fields, _KNOWN_FIELDS, type(self).__name__)
        for name, value in fields.items():
            require_real(FIELDS[name], value)
            if FIELDS[name].scope is Scope.VECTOR and np.size(value) != 1:
                raise ValueError(
                    f"constraint's {FIELDS[name].keyword} has shape {np.shape(value)}, but must "
                    "be one number, since a group is one vector"
                )
        return region

    def add_param_group(self, param_group: Group) -> None:
        super().add_param_group(param_group)
        group = self.param_groups.pop()
        parameters.check_kinds([p for p in group["params"] if p.requires_grad or p.is_complex()])
        group["format"] = stored.FORMAT  # A flat checkpoint loads only the keys that are here.
        self.param_groups.append(self._checked(group, new=True))

    def state_dict(self) -> StateDict:
        """As for any optimiser. It holds only tensors and plain values, constraints included."""
        # torch.distributed loads into this state, so it must have every tensor before any step.
        params = [p for group in self.param_groups for p in group["params"]]
        for group in self.param_groups:
            region = group["constraint"] = self._checked_set(group["constraint"])
            with torch.inference_mode(False):
                self._create_state(group, GroupLayout(parameters.distinct(group), region))
        if self.state:  # torch.distributed wants an entry for every parameter, or for none.
            self.state.update({p: {} for p in params if p not in self.state})
        with self.register_state_dict_post_hook(lambda _, s: stored.encode(s), prepend=True):
            return super().state_dict()

    def load_state_dict(self, state_dict: StateDict) -> None:
        # The user's hooks see the stored form before it is read, and the whole result after.
        exact: dict[Tensor, dict[str, Tensor | None]] = {}

        def decode(_: object, state: StateDict) -> StateDict:
            state = {"state": {}} | state  # torch.distributed drops an empty dict.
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
        self._take_step()
        return loss

    @torch.compiler.disable  # type: ignore[untyped-decorator]
    def _take_step(self) -> None:
        groups = [self._checked(dict(group)) for group in self.param_groups]
        for live, group in zip(self.param_groups, groups, strict=True):
            parameters.check_kinds([p for p in group["params"] if p.grad is not None])
            live["constraint"] = group["constraint"]  # A newly assigned set is copied only once.
        parameters.check_separate(groups)
        # What is made here outlives the step, so it must be no inference tensor.
        with torch.inference_mode(False), torch.no_grad():
            commits = [
                self._plan_or_explain(index, group)
                for index, group in enumerate(groups)
                if any(p.grad is not None for p in group["params"])
            ]
            for commit in commits:
                commit()

    def _plan_or_explain(self, index: int, group: Group) -> Commit:
        params, region = parameters.distinct(group), group["constraint"]
        group["lr"] = max(float(group["lr"]), 0.0)
        layout = self._layouts.get(index)
        if layout is None or not layout.fits(params, region):
            wrappers.check_swapped(self.param_groups, self._n_given)
            layout = self._layouts[index] = GroupLayout(params, region)
        if group["lr"] == 0 and parameters.gradients_are_zero(params, layout.processes):
            # torch.distributed takes such a step to learn the state's keys, before it saves or
            # loads. The weights may then be outside the set, or not even initialised.
            return lambda: self._create_state(group, layout)
        try:
            return self._plan(group, layout)
        except InfeasibleError as error:
            raise InfeasibleError(
                f"in parameter group {index}, {_why_empty(error, group, params)}"
            ) from None
        except OverflowError as error:
            reason = parameters.why_not_finite(params, layout.processes, layout.separable)
            reason = reason or str(error) or "lr times the gradient overflows"
            raise ValueError(f"in parameter group {index}, {reason}") from None

    def _write(self, layout: GroupLayout, pieces: list[Piece]) -> None:
        """Writes each x that has a gradient to its parameter, and to the parameter's master."""
        moved = [c for c in pieces if c.gradient is not None]
        for c in moved:
            if c.p.dtype == layout.dtype:
                c.put(c.p, c.x)
            else:
                c.put(self._stored(c.p, "master", layout.dtype), c.x)
                c.put(c.p, precision.shown(c.x, c.p.dtype, c.bounds))
        torch.autograd.graph.increment_version([c.p for c in moved])
        layout.inside.update(c.p for c in moved if c.data)

    def _stored(self, p: Tensor, name: str, dtype: torch.dtype) -> Tensor:
        """A tensor of the state, shaped and placed like p. A new one is zeros, or a master is p."""
        found: Tensor | None = self.state[p].get(name)
        if found is None and name == "master":
            found = p.detach()
        if found is None:
            found = torch.zeros_like(p, dtype=dtype, memory_format=torch.contiguous_format)
        self.state[p][name] = found = dense(found.to(p.device), dtype)
        return found


def require_range(layout: GroupLayout, pieces: list[Piece]) -> None:
    """Raises OverflowError, on every process, if an x is too large for its parameter's dtype."""
    for dtype in dict.fromkeys(p.dtype for p in layout.params if p.grad is not None):
        if dtype != layout.dtype:
            own = [c.x for c in pieces if c.p.dtype == dtype and c.x.numel()]
            sizes = transfers.read([x.abs().max() for x in own])
            if layout.processes.any(any(size > torch.finfo(dtype).max for size in sizes)):
                raise OverflowError(f"the step overflows {dtype}")


def _why_empty(error: InfeasibleError, group: Group, params: list[Tensor]) -> str:
    region = group["constraint"]
    if group.get("radius") is None or region is None:
        return str(error)
    x = torch.cat([shards.whole(shards.local(p), p).cpu().reshape(-1) for p in params])
    if region.contains(x.to(torch.promote_types(x.dtype, torch.float32))):
        return str(error)
    # The advice below works only on plain tensors.
    when = "before the model is sharded" if any(map(shards.is_sharded, params)) else "first"
    return (
        "the weights are outside the constraint, and no step of this radius reaches it. Project "
        f"them {when}: vector_to_parameters(disfom.torch.project(parameters_to_vector(params), "
        "constraint).detach(), params), with those two functions from torch.nn.utils"
    )
