"""The coordinates that a step works on, with the two passes over them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np

from disfom import _prox
from disfom._adaptive import array_form
from disfom._adaptive.array_form import Block, Coefficients, Measured, Updated
from disfom._checks import frameworks
from disfom._checks.types import AnyArray, Namespace
from disfom._sets import ConvexSet
from disfom._sets.box import Box


def is_separable(region: ConvexSet | None) -> bool:
    """The passes keep x in such a set themselves. Any other needs a projection, and `push`."""
    return region is None or isinstance(region, Box)


def _has_equality(region: ConvexSet | None) -> bool:
    data = region._data if region else {}
    if "row_lower" not in data:
        return "total" in data
    equal = data["row_lower"] == data["row_upper"]
    return "total" in data or bool(equal if isinstance(equal, bool) else equal.any())


class Vector(ABC):
    """All that the driver knows of its caller. `largest` is the largest number of the dtype.

    A pass runs in C on the host, and elsewhere as an array form. It returns sums over all blocks.
    """

    def __init__(self, blocks: Sequence[Block], region: ConvexSet | None, largest: float) -> None:
        self.blocks, self.region, self.largest = blocks, region, largest
        self.separable = is_separable(region)
        # An equality shifts all coordinates, whatever they do. That is no evidence for any of them.
        self.has_equality = _has_equality(region)

    @abstractmethod
    def norm(self) -> float:
        """Returns ‖x‖. It is called only as a run opens."""

    @abstractmethod
    def project(self) -> None:
        """Brings the blocks' x into a set that is not separable, in place."""

    def inverse_curvature(self) -> float | None:
        """Returns a first stepsize, or None if the driver has to search for one."""
        return None

    def all_reduce(self, sums: list[float]) -> list[float]:
        """Adds up sums over the processes that share the vector."""
        return sums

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
        return self.all_reduce(totals)
