"""Runs the two passes over a vector's blocks: in C on the host, and else as array forms."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from disfom import _prox
from disfom._adaptive import array_form
from disfom._adaptive.array_form import Block, Coefficients, Measured, Updated
from disfom._checks import frameworks
from disfom._checks.types import AnyArray, Array, Namespace


class Vector(NamedTuple):
    """The coordinates that a step works on. Each pass returns its sums over all of them."""

    blocks: Sequence[Block]
    largest: float  # The largest finite number of the blocks' dtype.
    # This adds up an array of sums over the processes that share the vector.
    all_reduce: Callable[[Array], Array] | None = None

    def measure(self, c: Coefficients) -> Measured:
        return Measured(*self._run(_prox.adaptive_measure, array_form.measure, c, Measured._fields))

    def update(self, c: Coefficients) -> Updated:
        return Updated(*self._run(_prox.adaptive_update, array_form.update, c, Updated._fields))

    def _run(
        self,
        on_host: Callable[[Block, Coefficients], dict[str, float]],
        on_device: Callable[[Namespace, Block, Coefficients], tuple[AnyArray, ...]],
        c: Coefficients,
        names: tuple[str, ...],
    ) -> list[float]:
        totals = [0.0] * len(names)
        by_device: dict[object, AnyArray] = {}  # The host then waits once for each device.
        for b in self.blocks:
            own = c if b.thresholded else c._replace(threshold=0.0)
            if isinstance(b.x, np.ndarray):
                sums = on_host(b, own)
                totals = [t + b.share * sums[name] for t, name in zip(totals, names, strict=True)]
            else:
                xp = frameworks.namespace(b.x)
                stacked = b.share * xp.stack(on_device(xp, b, own))
                by_device[b.x.device] = stacked + by_device.get(b.x.device, 0)
        for stacked in by_device.values():
            totals = [t + more for t, more in zip(totals, stacked.tolist(), strict=True)]
        return self.all_reduce(np.array(totals)).tolist() if self.all_reduce else totals
