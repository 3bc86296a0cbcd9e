"""The untuned step as a PyTorch optimiser."""

from collections.abc import Iterable
from typing import Any, ClassVar

import numpy as np
import torch

from disfom._base.checks import Array
from disfom._optimize.adaptive_rule import take_step
from disfom._optimize.adaptive_state import State, checked_selectivity
from disfom._sets import Constraint, ConvexSet
from disfom.torch._optimizer import Group, GroupOptimizer


class Adaptive(GroupOptimizer):
    """`disfom.Adaptive`: it finds its own stepsize, and moves only what stands out from the noise.

    It does not know the length of the run, so give it a schedule that falls to zero, such as
    `LinearLR(optimizer, 1, 0, total_iters)`. Groups and the other keywords are as in `DISFOM`.

    Parameters
    ----------
    lr : float
        A factor on its own stepsize.
    selectivity : float
        In [0, 1). Higher moves fewer weights, and 0 thresholds nothing.
    """

    __module__ = "disfom.torch"
    _settings: ClassVar = {"selectivity": lambda value, _: checked_selectivity(value)}

    def __init__(
        self,
        params: Iterable[Any],
        lr: float | torch.Tensor = 1.0,
        *,
        selectivity: float = 0.8,
        constraint: Constraint = None,
        weight_decay: float = 0.0,
        maximize: bool = False,
    ) -> None:
        defaults = {"lr": lr, "selectivity": selectivity, "constraint": constraint}
        super().__init__(params, defaults, weight_decay, maximize)

    def _advance(
        self, group: Group, x: Array, gradient: Array, region: ConvexSet | None
    ) -> dict[str, Any]:
        if not (np.isfinite(gradient).all() and np.isfinite(x).all()):
            raise OverflowError
        stored = self.state.get(self._keeper(group["params"]), {})
        state = State.restored(stored, x.dtype) if "anchor" in stored else State.fresh(x, region)
        gradient[:], state = take_step(
            state,
            x,
            gradient,
            pace=group["lr"],
            selectivity=group["selectivity"],
            constraint=region,
            in_place=False,
        )
        return {
            name: torch.from_numpy(value) if isinstance(value, np.ndarray) else value
            for name, value in state.stored().items()
        }
