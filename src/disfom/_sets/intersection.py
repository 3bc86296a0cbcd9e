"""Sets combined with &, and the `constraint` argument."""

import functools
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from disfom._base import checks
from disfom._base.checks import Array
from disfom._base.errors import InfeasibleError
from disfom._sets.ball import L1Ball
from disfom._sets.base import ConvexSet
from disfom._sets.box import Box
from disfom._sets.parts import Parts
from disfom._sets.polyhedron import Polyhedron, stacked
from disfom._sets.simplex import Simplex

if TYPE_CHECKING:
    import scipy.optimize

Constraint: TypeAlias = "ConvexSet | scipy.optimize.Bounds | scipy.optimize.LinearConstraint | None"
_Region: TypeAlias = L1Ball | Simplex | Polyhedron


class Intersection(ConvexSet):
    """The points common to several sets. Write it as `first & second & ...`.

    Attributes
    ----------
    region
        The one set that is no box, or a tuple of them in the order written. There may be any
        number of polyhedra, one `L1Ball` and one `Simplex`.
    box
        All the boxes merged, or None.
    """

    __module__ = "disfom"
    _fields = ("region", "box")
    region: Any
    box: Box | None
    _regions: tuple[_Region, ...]
    _merged: tuple[ConvexSet, ...]  # one set of each kind

    def __init__(self, region: _Region | tuple[_Region, ...], box: Box | None = None) -> None:
        regions = tuple(region) if isinstance(region, tuple | list) else (region,)
        if not regions or not all(isinstance(member, _Region) for member in regions):
            raise TypeError(
                "region must be an L1Ball, a Simplex, a Polyhedron or a tuple of them, "
                f"but is {region!r}"
            )
        if not isinstance(box, Box | None):
            raise TypeError(f"box must be a Box or None, but is {box!r}")
        for kind in (L1Ball, Simplex):
            if sum(isinstance(member, kind) for member in regions) > 1:
                raise TypeError(f"an intersection can hold only one {kind.__name__}")
        merged: list[ConvexSet] = [r for r in regions if not isinstance(r, Polyhedron)]
        polyhedra = [r for r in regions if isinstance(r, Polyhedron)]
        merged += [stacked(polyhedra)] if polyhedra else []
        merged += [] if box is None else [box]
        only = regions if len(regions) > 1 else regions[0]
        self._set(region=only, box=box, _regions=regions, _merged=tuple(merged))

    def __repr__(self) -> str:
        return " & ".join(map(repr, self._members()))

    def _members(self) -> tuple[ConvexSet, ...]:
        return self._regions if self.box is None else (*self._regions, self.box)

    def _with_box(self, box: Box) -> "Intersection":
        """The same regions in another box. Their polyhedra are not stacked again."""
        result = object.__new__(Intersection)
        regions = (member for member in self._merged if member is not self.box)
        result._set(region=self.region, box=box, _regions=self._regions, _merged=(*regions, box))
        return result

    def _take_apart(self, dtype: np.dtype[Any]) -> dict[str, Any]:
        parts = {k: v for member in self._merged for k, v in member._take_apart(dtype).items()}
        if "total" in parts and self.box is not None:
            if (parts["upper"] < 0).any():
                raise InfeasibleError(
                    "the feasible set is empty: constraint's upper is below 0, on a Simplex"
                )
            parts["lower"] = np.where(parts["lower"] >= 0, parts["lower"], dtype.type(0))
        return parts

    @staticmethod
    def _holds(x: Array, parts: Parts, tol: float | None) -> Any:
        signs: dict[type[ConvexSet], Any] = {
            Box: parts.lower,
            L1Ball: parts.radius,
            Simplex: parts.total,
            Polyhedron: parts.polyhedron,
        }
        kinds = [kind for kind, part in signs.items() if part is not None]
        return np.all([kind._holds(x, parts, tol) for kind in kinds], axis=0)


def _overlap(first: Box, second: Box) -> Box:
    lower = np.maximum(first.lower, second.lower, dtype=np.float64)
    return Box(lower, np.minimum(first.upper, second.upper, dtype=np.float64))


def intersect(*constraints: Constraint) -> ConvexSet:
    """Of sets of which at least one is not None."""
    sets = [found for found in map(as_set, constraints) if found is not None]
    if len(sets) == 1:
        return sets[0]
    members = [member for found in sets for member in found._members()]
    regions = tuple(member for member in members if isinstance(member, _Region))
    boxes = [member for member in members if isinstance(member, Box)]
    if not boxes:
        return Intersection(regions)
    box = functools.reduce(_overlap, boxes)
    return Intersection(regions, box) if regions else box


def as_set(constraint: Any) -> ConvexSet | None:
    """The `constraint` argument as one of our sets."""
    if constraint is None or isinstance(constraint, ConvexSet):
        return constraint
    if checks.is_a(constraint, "scipy.optimize", "Bounds"):
        # SciPy stores a scalar bound with shape (1,).
        return Box(*(b[0] if np.shape(b) == (1,) else b for b in (constraint.lb, constraint.ub)))
    if checks.is_a(constraint, "scipy.optimize", "LinearConstraint"):
        return Polyhedron(constraint.A, constraint.lb, constraint.ub)
    raise TypeError(
        "constraint must be a Box, L1Ball, Simplex, Polyhedron, an intersection made with &, or "
        f"SciPy's Bounds or LinearConstraint, but is a {type(constraint).__name__}"
    )
