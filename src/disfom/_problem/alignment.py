"""Refuses arguments whose indexes say that they do not line up by position.

The indexes are those of pandas and xarray, neither of which is imported here.
"""

import itertools
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from disfom._checks.checks import is_a
from disfom._problem.axes import Axes
from disfom._problem.fields import FIELDS, Scope
from disfom._problem.operator import Operator
from disfom._problem.partition import Partition


class AxisIndex(NamedTuple):
    dimension: Hashable | None  # xarray's name for the axis.
    index: Any  # A `pandas.Index`, or None.


class Indexed(NamedTuple):
    """An argument that has an index, by its name in errors."""

    name: str
    scope: Scope
    axes: tuple[AxisIndex, ...]


def _indexed(arguments: Iterable[tuple[str, Scope, Any]]) -> list[Indexed]:
    """Those of the named arguments that have an index."""
    found = []
    for name, scope, value in arguments:
        if is_a(value, "pandas", "Series") or is_a(value, "pandas", "DataFrame"):
            found.append(Indexed(name, scope, tuple(AxisIndex(None, i) for i in value.axes)))
        elif is_a(value, "xarray", "DataArray"):
            axes = tuple(AxisIndex(d, value.indexes.get(d)) for d in value.dims)
            found.append(Indexed(name, scope, axes))
    return found


def of_fields(operator: Operator, given: Mapping[str, object]) -> list[Indexed]:
    """Those that have an index among the fields of a problem, as the user passed them."""
    return _indexed((FIELDS[k].title_under(operator), FIELDS[k].scope, a) for k, a in given.items())


def of_points(points: Mapping[str, object]) -> list[Indexed]:
    """Those that have an index among these arguments of the shape of x."""
    given = {k: a._as_given if isinstance(a, Partition) else a for k, a in points.items()}
    return _indexed((name, Scope.COORDINATE, value) for name, value in given.items())


def without_rows(argument: Indexed) -> Indexed:
    """The same argument with no index on a polyhedron's rows."""
    pairs = zip(_places(argument, None), argument.axes, strict=True)
    kept = [AxisIndex(None, None) if place[0] == "rows" else own for place, own in pairs]
    return argument._replace(axes=tuple(kept))


def check_aligned(
    arguments: Sequence[Indexed], axes: Axes | None = None, segments: object = None
) -> None:
    """Raises ValueError if two have the same labels in another order.

    Without `axes`, only what lines up whatever the shape of v is compared.
    """
    placed = [(a.name, dict(zip(_places(a, axes), a.axes, strict=True))) for a in arguments]
    if segments is not None and axes is not None and len(axes.vector_axes) == 1:
        cut = ("v", axes.vector_axes[0] - len(axes.shape))
        for argument, (name, own) in zip(arguments, placed, strict=True):
            if argument.scope is Scope.VECTOR and cut in own:
                _require_numbered(name, own.pop(cut).index)
        placed += [(a.name, {cut: a.axes[0]}) for a in of_points({"segments": segments})]
    for (first, ours), (second, theirs) in itertools.combinations(placed, 2):
        if _are_transposed(ours, theirs):
            raise ValueError(
                f"{first} and {second} have the same axes in other places, but arguments line up "
                "by position; align them first, with `transpose` or `xarray.broadcast`"
            )
        for place in ours.keys() & theirs.keys():
            a, b = ours[place].index, theirs[place].index
            if _have_same_entries(a, b) and not a.equals(b):
                raise ValueError(
                    f"{first} and {second} have the same labels in another order, but arguments "
                    "line up by position; align them first, with `reindex` or `reindex_like`"
                )


def _require_numbered(name: str, index: Any) -> None:
    """Refuses an index that has the segments' numbers 0, 1, 2 and so on in another order."""
    numbers = [] if index is None or index.dtype.kind not in "iu" else index.tolist()
    if numbers != sorted(numbers) == list(range(len(numbers))):
        raise ValueError(
            f"segments and {name} have the same labels in another order, but arguments line "
            "up by position; align them first, with `sort_index`"
        )


# What an axis stands for: one of v's counted from the end, or one that is not known to be v's.
_Place = tuple[str, int]


def _places(argument: Indexed, axes: Axes | None) -> list[_Place]:
    ndim = len(argument.axes)
    of_v = [("v", a - ndim) for a in range(ndim)]
    if argument.scope is Scope.COORDINATE:
        return of_v
    if argument.scope is Scope.VECTOR and axes is not None and ndim == len(axes.shape):
        return of_v  # It keeps the vector's axes.
    column, batch = ("columns", 0), [("batch", a - ndim) for a in range(ndim)]
    if axes is not None:
        own = [("v", a - len(axes.shape)) for a in axes.vector_axes]
        column = own[0] if len(own) == 1 else column
        batch += [("v", a - len(axes.shape)) for a in axes.batch_axes]
    tail = {Scope.ROW: [("rows", 0)], Scope.MATRIX: [("rows", 0), column]}.get(argument.scope, [])
    places = batch + tail
    return places[len(places) - ndim :]


def _have_same_entries(a: Any, b: Any) -> bool:
    if a is None or b is None or len(a) != len(b):
        return False
    return bool(a.equals(b) or (a[:1].isin(b).all() and Counter(a) == Counter(b)))


def _are_transposed(ours: Mapping[_Place, AxisIndex], theirs: Mapping[_Place, AxisIndex]) -> bool:
    for (here, a), (there, b) in itertools.product(ours.items(), theirs.items()):
        if here == there or here[0] != there[0]:
            continue
        if a.dimension is not None and a.dimension == b.dimension:
            return True
        # Two tables, each with the other's columns for its index.
        if here in theirs and there in ours and not _have_same_entries(a.index, theirs[here].index):
            crossed = _have_same_entries(ours[there].index, theirs[here].index)
            if crossed and _have_same_entries(a.index, b.index):
                return True
    return False
