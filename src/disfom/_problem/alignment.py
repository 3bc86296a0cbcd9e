"""Compares the labels of arguments, which line up by position.

The one exception is an argument with an entry for each segment or group. That is looked up by the
parts' names.
"""

import itertools
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from disfom._checks import labels
from disfom._checks.labels import AxisIndex, Index
from disfom._checks.types import AnyArray, Array
from disfom._problem.axes import Axes
from disfom._problem.fields import FIELDS, Scope
from disfom._problem.operator import Operator
from disfom._problem.partition import Partition, partition_of

# For some fields by name, a function from the value to the one that takes its place.
Changes = Mapping[str, Callable[[AnyArray], AnyArray]]


class Indexed(NamedTuple):
    """An argument that has labels, by its name in errors."""

    name: str
    scope: Scope
    axes: tuple[AxisIndex, ...]
    field: str = ""  # The field of a problem that it fills.


def of_field(operator: Operator, field: str, axes: Iterable[AxisIndex]) -> Indexed:
    return Indexed(FIELDS[field].title_under(operator), FIELDS[field].scope, tuple(axes), field)


def of_fields(operator: Operator, given: Mapping[str, object]) -> list[Indexed]:
    """Those that have labels among the fields of a problem, as the user passed them."""
    return [of_field(operator, k, own) for k, a in given.items() if (own := labels.indexes_of(a))]


def of_points(points: Mapping[str, object]) -> list[Indexed]:
    """Those that have labels among these arguments of the shape of x."""
    found = {name: labels.indexes_of(value) for name, value in points.items()}
    return [Indexed(name, Scope.COORDINATE, axes) for name, axes in found.items() if axes]


def without_rows(argument: Indexed) -> Indexed:
    """The same argument with no labels on a polyhedron's rows."""
    pairs = zip(_places(argument, None), argument.axes, strict=True)
    return argument._replace(axes=tuple([AxisIndex() if p[0] == "rows" else a for p, a in pairs]))


def check_aligned(arguments: Sequence[Indexed], axes: Axes | None = None) -> None:
    """Raises ValueError if two have different labels on one axis.

    Without `axes`, only what lines up whatever the shape of v is compared.
    """
    placed = [(a.name, dict(zip(_places(a, axes), a.axes, strict=True))) for a in arguments]
    for (first, ours), (second, theirs) in itertools.combinations(placed, 2):
        if _are_transposed(ours, theirs):
            raise ValueError(
                f"{first} and {second} have the same axes in other places, but arguments line up "
                "by position; align them first, with `transpose` or `xarray.broadcast`"
            )
        for place in sorted(ours.keys() & theirs.keys()):
            if conflict := _conflict(ours[place].labels, theirs[place].labels):
                raise ValueError(
                    f"{first} and {second} have {conflict}, but arguments line up by position; "
                    "align them first, as `reindex` does, or drop the labels with `numpy.asarray`"
                )


def _conflict(a: Index | None, b: Index | None) -> str | None:
    """How two indexes disagree. A default index disagrees only with its own labels shuffled."""
    if a is None or b is None or len(a) != len(b) or (k := labels.first_difference(a, b)) is None:
        return None
    if _have_same_entries(a, b):
        return "the same labels in another order"
    if labels.is_default(a) or labels.is_default(b):
        return None
    return f"different labels, {labels.shown(a[k])} and {labels.shown(b[k])} at position {k}"


def _have_same_entries(a: Index | None, b: Index | None) -> bool:
    if a is None or b is None or len(a) != len(b):
        return False
    a, b = labels.as_array(a), labels.as_array(b)
    # The first test is much quicker than the second, and settles most cases.
    return bool((a[:1] == b).any()) and Counter(a.tolist()) == Counter(b.tolist())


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


def _are_transposed(ours: Mapping[_Place, AxisIndex], theirs: Mapping[_Place, AxisIndex]) -> bool:
    for (here, a), (there, b) in itertools.product(ours.items(), theirs.items()):
        if here == there or here[0] != there[0]:
            continue
        if a.dimension is not None and a.dimension == b.dimension:
            return True
        # Two tables, each with the other's columns for its index.
        if here in theirs and there in ours and _have_same_entries(a.labels, b.labels):
            across = theirs[here].labels
            crossed = _have_same_entries(ours[there].labels, across)
            if crossed and not _have_same_entries(a.labels, across):
                return True
    return False


def line_up(
    arguments: Sequence[Indexed], axes: Axes, parts: object, name: str
) -> tuple[object, Changes]:
    """`check_aligned` for a call whose argument `name`, "segments" or "groups", is `parts`.

    It returns the parts, as a `Partition` if one was needed, and the changes that put in their
    order each field that has an entry for each part.
    """
    has_one_axis = len(axes.vector_axes) == 1
    cut = axes.vector_axes[0] - len(axes.shape) if has_one_axis else -1
    trailing = (AxisIndex(),) * (-1 - cut)
    if isinstance(parts, Partition):
        own = dict(parts._indexes).get("labels", ())
    else:
        own = labels.indexes_of(parts)
    # The groups follow the axes of the batch, as a polyhedron's rows do. The segments stand in the
    # place of the axis that they cut.
    at, scope = (-1, Scope.ROW) if name == "groups" else (cut, Scope.COORDINATE)
    compared, changes = [], {}
    for a in arguments:
        is_for_parts = a.field == "weights" if name == "groups" else a.scope is Scope.VECTOR
        if is_for_parts:
            parts, indexes = partition_of(parts, name), list(a.axes)
            if at < -1 and _is_column_of_parts(a, parts):
                indexes += trailing
            if len(indexes) >= -at:
                if (order := _order(indexes[at].labels, parts, a.name, name)) is not None:
                    changes[a.field] = partial(_taken, order, at, len(indexes))
                indexes[at] = AxisIndex()
            a = a._replace(scope=scope, axes=tuple(indexes))
        compared.append(a)
    if has_one_axis and len(own) == 1:
        compared.append(Indexed(name, Scope.COORDINATE, own + trailing))
    check_aligned(compared, axes)
    return parts, changes


def _is_column_of_parts(argument: Indexed, parts: Partition) -> bool:
    """True if it has one axis, whose labels name every part."""
    index = argument.axes[0].labels
    if len(argument.axes) > 1 or index is None or labels.is_default(index):
        return False
    found = labels.positions(index, parts.names, argument.name)
    return bool((found[parts._is_filled()] >= 0).all())


def _order(index: Index | None, parts: Partition, title: str, name: str) -> Array | None:
    """Where each part stands in the index of the argument `title`, or None to go by position."""
    if index is None or (len(index) in (1, parts.count) and labels.is_default(index)):
        return None
    if parts.labels is not None and len(index) == len(parts.labels) and labels.is_default(index):
        raise ValueError(
            f"{title} has an entry for each position, but needs one for each of {name}"
        )
    found, is_filled = labels.positions(index, parts.names, title), parts._is_filled()
    missing = parts.names[(found < 0) & is_filled]
    if not missing.size:
        return found  # An empty part may have −1, and so takes the last entry, which does no harm.
    # Parts that are just 0, 1, 2 and so on are a default index, as from `pandas.factorize`. An
    # index that has some of those numbers could mean either its labels or its positions.
    are_numbered = labels.is_default(parts.names) and (parts.labels is None or is_filled.all())
    if are_numbered and len(index) == parts.count and (found < 0).all():
        return None
    kinds = [type(np.asarray(own[:1]).tolist()[0]).__name__ for own in (missing, index) if len(own)]
    hint = f"; their labels are of the types {' and '.join(kinds)}" * (len(set(kinds)) > 1)
    raise ValueError(f"{name} has the label {labels.shown(missing[0])}, which {title} lacks{hint}")


def _taken(order: Array, axis: int, ndim: int, value: AnyArray) -> Array:
    array = np.asarray(value)
    return array.reshape(array.shape + (1,) * (ndim - array.ndim)).take(order, axis)
