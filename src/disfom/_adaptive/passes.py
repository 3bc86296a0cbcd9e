"""Runs the two passes over a vector's blocks: in C on the host, and else as array forms."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from disfom import _prox
from disfom._adaptive import array_form
from disfom._adaptive.array_form import Block, Coefficients, Measured, Updated
from disfom._checks import frameworks


class Vector(NamedTuple):
    blocks: Sequence[Block]
    largest: float  # the largest finite number of the blocks' dtype
    # Adds up an array of sums over the processes that share the vector.
    all_reduce: Callable[[Any], Any] | None = None

    def measure(self, c: Coefficients) -> Measured:
        return Measured(
            *self._run(_prox.untuned_measure, array_form.measure, c, len(Measured._fields))
        )

    def update(self, c: Coefficients) -> Updated:
        return Updated(*self._run(_prox.untuned_update, array_form.update, c, len(Updated._fields)))

    def _run(self, on_host: Any, elsewhere: Any, c: Coefficients, count: int) -> list[float]:
        totals = np.zeros(count)
        by_device: dict[Any, Any] = {}  # so that the host waits once for each device
        for b in self.blocks:
            own = c if b.thresholded else c._replace(threshold=0.0)
            if isinstance(b.x, np.ndarray):
                on_host(b, own, totals)
            else:
                xp = frameworks.namespace(b.x)
                sums = b.share * xp.stack(elsewhere(xp, b, own))
                by_device[b.x.device] = sums + by_device.get(b.x.device, 0)
        for sums in by_device.values():
            totals += sums.tolist()
        result: list[float] = (self.all_reduce(totals) if self.all_reduce else totals).tolist()
        return result
