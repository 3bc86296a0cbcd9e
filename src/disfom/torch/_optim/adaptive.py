"""`Adaptive` as a PyTorch optimiser."""

from __future__ import annotations

import dataclasses
import math
import warnings
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT, StateDict

from disfom._adaptive.array_form import STATE, Block
from disfom._adaptive.driver import AdaptiveStep
from disfom._adaptive.state import ScalarState, Settings, checked_selectivity
from disfom._adaptive.vector import Vector
from disfom._checks.types import AnyArray
from disfom._compat import torch_states as old_formats
from disfom._sets import Constraint, as_set
from disfom.torch._optim import parameters, projection, shards, transfers
from disfom.torch._optim.optimizer import Commit, GroupOptimizer, require_range
from disfom.torch._optim.parameters import Group
from disfom.torch._optim.pieces import GroupLayout, Piece, with_decay

# An lr up to this is far more likely to be Adam's than to be meant.
_ADAMS_LR = 0.01
_FRESH = tuple(vars(ScalarState()).items())


class Adaptive(GroupOptimizer):
    """An optimiser that finds its own stepsize, and moves only what stands out from the noise.

    It sums each weight's gradients, and leaves the weight at its start until that sum is large
    beside its own noise. It does not know the length of the run, so give it a schedule that falls
    to zero, such as `LinearLR(optimizer, 1, 0, total_iters)`. A weight whose gradient is exactly
    zero stays where it is, unless weight decay or a set that is no box moves it.

    Parameters
    ----------
    params : iterable of parameters, or of dicts that define groups
        Each group is one vector, and may set any of the arguments below. Parameters may be sharded
        DTensors, on any device, or in half precision, and gradients may be sparse.
    lr : float
        A factor on the stepsize that it finds. Leave it at 1, and let the schedule lower it.
    selectivity : float
        In [0, 1). Higher moves fewer weights, and 0 thresholds nothing.
    constraint : optional
        A set for the group's vector, in the order of `torch.nn.utils.parameters_to_vector`.
    weight_decay, maximize
        As in `torch.optim.SGD`.
    decoupled_weight_decay : bool
        Whether `weight_decay` shrinks the weights as in AdamW, and stays out of the gradient. The
        usual step of one weight then stands for AdamW's `lr`, so AdamW's values carry over.

    Raises
    ------
    ValueError
        From `step`, if a gradient or a weight is not finite. Nothing has then changed.

    Warns
    -----
    UserWarning
        If `lr` is 0.01 or less, which is most likely Adam's.

    Examples
    --------
    >>> import torch
    >>> w = torch.zeros(2, requires_grad=True)
    >>> optimizer = Adaptive([w])
    >>> for _ in range(200):
    ...     w.grad = w.detach() - torch.tensor([3.0, 0.0])
    ...     optimizer.step()
    >>> w.round(decimals=2).tolist()
    [3.0, 0.0]
    """

    __module__ = "disfom.torch"
    _settings: ClassVar = {"selectivity": lambda value, _: checked_selectivity(value)}
    _can_decouple = True

    def __init__(
        self,
        params: ParamsT,
        lr: float | torch.Tensor = 1.0,
        *,
        selectivity: float = 0.8,
        constraint: Constraint = None,
        weight_decay: float = 0.0,
        maximize: bool = False,
        decoupled_weight_decay: bool = False,
    ) -> None:
        own = {"lr": lr, "selectivity": selectivity, "constraint": constraint}
        decay = {"weight_decay": weight_decay, "decoupled_weight_decay": decoupled_weight_decay}
        super().__init__(params, **own, **decay, maximize=maximize)

    def add_param_group(self, param_group: Group) -> None:
        super().add_param_group(param_group)
        self.param_groups[-1]["numbers"] = _FRESH
        if 0 < (lr := float(self.param_groups[-1]["lr"])) <= _ADAMS_LR:
            warnings.warn(
                f"lr is {lr:g}, but for Adaptive that is a factor on a stepsize that it finds, "
                "so it will hardly learn; leave lr at 1 and let a schedule lower it",
                stacklevel=5,
            )

    def __setstate__(self, state: StateDict) -> None:
        super().__setstate__(state)
        if "defaults" in state:  # It comes from a pickle, and not from `load_state_dict`.
            self._upgrade()

    def _live_group(self, group: Group, layout: GroupLayout) -> Group:
        """The group that this is a copy of. Its numbers start afresh if its state was cleared."""
        live = next(g for g in self.param_groups if g["params"] is group["params"])
        if not any("start" in self.state.get(p, {}) for p in layout.params):
            live["numbers"] = _FRESH
        return live

    def _create_state(self, group: Group, layout: GroupLayout) -> None:
        super()._create_state(group, layout)
        self._live_group(group, layout)
        for p in layout.params:
            if p.requires_grad:
                self._complete(p, layout)

    def _complete(self, p: Tensor, layout: GroupLayout) -> list[Tensor]:
        """The tensors of a parameter's state, which are made if need be."""
        names = STATE if layout.separable else (*STATE, "push")
        return [self._stored(p, name, layout.dtype) for name in names]

    def _plan(self, group: Group, layout: GroupLayout) -> Commit:
        layout.prepare(pieces := layout.pieces(group), self.state)
        for c in pieces:
            c.gradient = None if c.gradient is None else with_decay(group, c.gradient, c.x)
        live = self._live_group(group, layout)
        numbers = ScalarState(**dict(live["numbers"]))
        # Work on copies if the step can fail after it has written.
        may_fail = not layout.separable or any(
            torch.finfo(c.p.dtype).max < torch.finfo(layout.dtype).max / 2 for c in pieces
        )
        if may_fail:
            pieces = [dataclasses.replace(c, x=c.x.clone()) for c in pieces]
        moving = [c for c in pieces if c.gradient is not None]
        stored = [self._complete(c.p, layout) for c in moving]
        states = [[c.pick(t) for t in own] for c, own in zip(moving, stored, strict=True)]
        states = [[t.clone() for t in state] for state in states] if may_fail else states

        vector = _GroupVector(layout, pieces, states)
        if not layout.separable and numbers.steps == 0 and group["lr"] > 0:
            vector.project()
        decay = group.get("weight_decay", 0.0) if group.get("decoupled_weight_decay") else 0.0
        settings = Settings(group["lr"], group["selectivity"], decoupled_decay=decay)
        step = AdaptiveStep(numbers, vector, settings)
        if group["lr"] == 0:
            return lambda: None

        def advance() -> None:
            for c in moving:
                if layout.separable and c.bounds and c.p not in layout.inside:
                    c.x.clamp_(*c.bounds)
            step.take()

        if may_fail:
            advance()
            require_range(layout, pieces)

        def commit() -> None:
            if not may_fail:
                advance()
            self._write(layout, moving)
            live["numbers"] = tuple(vars(step.numbers).items())
            for c, own, state in zip(moving, stored, states, strict=True):
                if may_fail or c.index is not None:
                    for tensor, values in zip(own, state, strict=True):
                        c.put(tensor, values)

        return commit

    def _upgrade(self) -> None:
        for group in self.param_groups:
            group.setdefault("numbers", _FRESH)
            params = parameters.distinct(group)
            if old_formats.is_format_3(group):
                layout = GroupLayout(params, as_set(group["constraint"]))
                started = [p for p in params if "start" in self.state.get(p, {})]
                own = {p: {k: shards.local(self.state[p][k]) for k in STATE} for p in started}
                old_formats.from_format_3(group, own, layout.separable, layout.processes)
            old_formats.from_format_2(group, params, self.state, shards.spread_like)


class _GroupVector(Vector):
    """A group's pieces. Those that have a gradient are the blocks, and each has a state."""

    def __init__(
        self, layout: GroupLayout, pieces: list[Piece], states: list[list[Tensor]]
    ) -> None:
        self._layout, self._pieces = layout, pieces
        self._moving = [c for c in pieces if c.gradient is not None]
        in_simplex = layout.region is not None and "total" in layout.region._data
        blocks = [_block(c, own, in_simplex) for c, own in zip(self._moving, states, strict=True)]
        super().__init__(blocks, layout.region, torch.finfo(layout.dtype).max)

    def all_reduce(self, sums: list[float]) -> list[float]:
        totals: list[float] = self._layout.processes.sum(np.array(sums)).tolist()
        return totals

    def norm(self) -> float:
        """It covers the parameters that move, whole even where the gradient is sparse."""
        wholes = [c.x if c.index is None else shards.local(c.p) for c in self._moving]
        dtype = self._layout.dtype
        norms = transfers.read([torch.linalg.vector_norm(x, dtype=dtype) for x in wholes])
        squares = sum(c.share * n * n for c, n in zip(self._moving, norms, strict=True))
        return math.sqrt(self.all_reduce([squares])[0])

    def project(self) -> None:
        projection.project(self._layout, self._pieces)


def _block(piece: Piece, state: list[Tensor], in_simplex: bool) -> Block:
    bounds = piece.bounds
    if in_simplex:
        lower, upper = bounds or (piece.x.new_zeros(()), piece.x.new_full((), math.inf))
        bounds = lower.clamp(min=0), upper
    names = ("x", "gradient", *(*STATE, "push")[: len(state)], *("lower", "upper") * bool(bounds))
    arrays: list[AnyArray] = [piece.x, piece.gradient, *state, *(bounds or ())]
    if transfers.is_on_host(piece.x):
        arrays = [tensor.numpy().reshape(-1) for tensor in arrays]
    return Block(**dict(zip(names, arrays, strict=True)), share=piece.share)
