"""How & combines the sets. It knows each kind only through its methods."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from disfom._checks.types import AnyArray
from disfom._problem import alignment
from disfom._problem.record import Fields, Problem
from disfom._sets.base import Constraint, ConvexSet, as_set

# Up to this many regions are merged by each `&`. For more, that would take quadratic time.
_FEW_REGIONS = 16


class Intersection(ConvexSet):
    """The points common to several sets. Write it as `first & second & ...`.

    Parameters
    ----------
    region : a set or a tuple of sets
        The sets that are no boxes, in the order written: any number of polyhedra, and one of each
        other kind.
    box : Box, optional
        All the boxes, merged into one.

    Raises
    ------
    TypeError
        If a kind other than `Polyhedron` occurs twice.

    Examples
    --------
    >>> from disfom import Box, Simplex, prox
    >>> capped = Simplex() & Box(upper=0.5)
    >>> prox.project([9, 1, 1], capped).tolist()
    [0.5, 0.25, 0.25]
    """

    __module__ = "disfom"
    _fields = ("region", "box")
    region: Any
    box: Any
    _regions: tuple[ConvexSet, ...]

    def __init__(
        self, region: ConvexSet | Sequence[ConvexSet], box: ConvexSet | None = None
    ) -> None:
        regions = (region,) if not isinstance(region, (tuple, list)) else tuple(region)
        by_kind: dict[str, list[ConvexSet]] = {}
        for member in regions or (None,):
            if not isinstance(member, ConvexSet) or member._kind in ("Box", "Intersection"):
                raise TypeError(
                    "region must be a set that is no Box or Intersection, or a tuple of such sets, "
                    f"but is {region!r}"
                )
            by_kind.setdefault(member._kind, []).append(member)
        if box is not None and getattr(box, "_kind", None) != "Box":
            raise TypeError(f"box must be a Box or None, but is {box!r}")
        self._join(regions, [_merged(alike) for alike in by_kind.values()], box)

    def _join(
        self, regions: tuple[Any, ...], merged: list[ConvexSet], box: ConvexSet | None
    ) -> None:
        object.__setattr__(self, "region", regions if len(regions) > 1 else regions[0])
        object.__setattr__(self, "box", box)
        self._regions, self._merged = regions, tuple(merged if box is None else [*merged, box])
        self._data = {k: v for member in self._merged for k, v in member._data.items()}
        self._indexes = [found for member in self._merged for found in member._indexes]
        self._sources = self._members() if any(m._sources for m in self._merged) else ()
        self._is_checked, self._rounded = all(m._is_checked for m in self._merged), {}
        if len(regions) > _FEW_REGIONS and not self._sources:
            self._width = next(filter(None, [member._width for member in merged]), None)

    def _with_regions(self, regions: tuple[ConvexSet, ...]) -> Intersection:
        """The same with one more region of its width. They are merged when they are first used."""
        result = object.__new__(Intersection)
        result.__dict__.update(vars(self), region=regions, _regions=regions, _rounded={})
        for name in ("_merged", "_data"):
            vars(result).pop(name, None)
        return result

    @functools.cached_property
    def _merged(self) -> tuple[ConvexSet, ...]:
        """One set of each kind."""
        return Intersection(self._regions, self.box)._merged

    @functools.cached_property
    def _data(self) -> Fields:  # type: ignore[override]
        return {k: v for member in self._merged for k, v in member._data.items()}

    def __repr__(self) -> str:
        return " & ".join(map(repr, self._members()))

    def _members(self) -> tuple[ConvexSet, ...]:
        return self._regions if self.box is None else (*self._regions, self.box)

    def _changed(self, changes: alignment.Changes) -> ConvexSet:
        if self._data.keys().isdisjoint(changes):
            return self
        return functools.reduce(intersect, [m._changed(changes) for m in self._members()])

    def _with_box(self, box: ConvexSet) -> Intersection:
        """The same regions in another box. Their polyhedra are not stacked again."""
        result = object.__new__(Intersection)
        result._join(self._regions, [m for m in self._merged if m is not self.box], box)
        return result

    def _constant_data(self) -> Fields:
        return {k: v for member in self._merged for k, v in member._constant_data().items()}

    def _holds(self, p: Problem, tol: float | None) -> AnyArray:
        return np.all([member._holds(p, tol) for member in self._merged], axis=0)


def _merged(alike: list[ConvexSet]) -> ConvexSet:
    if len(alike) == 1:
        return alike[0]
    # Each polyhedron has rows of its own, so their indexes need not agree.
    found = [alignment.without_rows(own) for member in alike for own in member._indexed]
    alignment.check_aligned(found)
    merged = alike[0]._merged_with(alike[1:])
    if any(member._holds_tensors for member in alike):
        merged._sources, merged._holds_tensors = tuple(alike), True
    if found:
        merged._indexes = [(own.field, own.axes) for own in found]
    return merged


def intersect(first: Constraint, second: Constraint) -> ConvexSet:
    sets = [found for found in (as_set(first), as_set(second)) if found is not None]
    if len(sets) == 1:
        return sets[0]
    for many, one in (sets, sets[::-1]):
        fits = many._width and many._width == one._width and not isinstance(one, Intersection)
        if fits and isinstance(many, Intersection):
            own = many._regions
            return many._with_regions((*own, one) if many is sets[0] else (one, *own))
    members = [member for found in sets for member in found._members()]
    regions = tuple([member for member in members if member._kind != "Box"])
    boxes = [member for member in members if member._kind == "Box"]
    if not regions:
        return _merged(boxes)
    return Intersection(regions, _merged(boxes) if boxes else None)
