"""A division of the positions along one axis into parts."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from disfom._checks import checks, frameworks
from disfom._checks.arguments import frozen
from disfom._checks.labels import Labelled, indexes_of
from disfom._checks.types import AnyArray, Array
from disfom._problem import counting
from disfom._problem.numbering import Numbering, numbered, require_one_axis, vector, whole_numbers

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

_UNCOUNTED = (
    "the labels are traced or on a device, so their count cannot be read; pass "
    "Partition(labels, count=...)"
)


class Sorting(NamedTuple):
    """A partition as the solvers on the host read it."""

    offsets: Array  # Where each part starts once the positions are sorted, and where the last ends.
    places: Array | None  # Where each position then is, or None if they are sorted already.
    names: Array | None = None  # Each part's label, unless that is its number.

    @property
    def n_parts(self) -> int:
        return len(self.offsets) - 1


class Partition(Labelled):
    """A division of the positions along one axis into parts, for `segments` and `groups`.

    It checks its data once, and keeps what the solvers derive from them. So build it outside a
    loop. Wherever a `Partition` is taken, bare labels are too.

    Parameters
    ----------
    labels : array_like, optional
        Each position's part, in any order: strings, categories, dates or integers, from NumPy,
        pandas, Polars or Arrow. Integers from 0 are the parts' numbers, as in `scatter_add` and
        `segment_sum`, unless that would make over 65,536 parts and over 4 for each position. Other
        labels make one part for each distinct one. For the layers, numbers may be a tensor or a JAX
        array that is traced or on a device.
    offsets : array_like of int, optional
        In place of `labels`: part k runs from `offsets[k]` up to `offsets[k + 1]`, as the rows of a
        CSR matrix do by its `indptr`.
    count : int, optional
        The number of parts, some of which may be empty. The labels must then be their numbers. It
        is needed if the labels are traced or on a device.
    names : array_like, optional
        A name for each part, if `labels` or `offsets` give their numbers. It implies `count`.

    Attributes
    ----------
    names : ndarray
        Each part's label, in the order that a plain array with an entry for each part must have.
        That is sorted order, or the categories' own for pandas' `category` and Polars' `Enum`.
    labels : ndarray of int, or None
        Each position's index in `names`.

    Raises
    ------
    ValueError
        If a label is missing, fractional or not below `count`, or `offsets` do not rise from 0.

    Examples
    --------
    >>> from disfom import Simplex, prox
    >>> shops = Partition(["west", "east", "east", "west"])
    >>> shops.names.tolist()
    ['east', 'west']
    >>> prox.project([3, 1, 0.5, 7], Simplex([1, 2]), segments=shops).tolist()
    [0.0, 0.75, 0.25, 2.0]
    """

    __module__ = "disfom"
    _fields = ("labels", "offsets", "count", "names")
    labels: AnyArray
    offsets: AnyArray
    count: int
    _names: Array | None = None
    _numbering: Numbering
    _sorting: Sorting | None  # None for live data, which are kept as they are and unchecked.

    def __init__(
        self,
        labels: ArrayLike | None = None,
        *,
        offsets: ArrayLike | None = None,
        count: int | None = None,
        names: ArrayLike | None = None,
    ) -> None:
        if (labels is None) == (offsets is None):
            raise TypeError("a Partition takes either labels or offsets")
        if names is not None:
            self._names = frozen(vector(names, "names"))
            _require_count(len(self._names), count, "names")
            count = len(self._names)
        self._read(labels, offsets, count, "labels")

    def _read(self, labels: AnyArray, offsets: AnyArray, count: int | None, name: str) -> None:
        """`name` is what an error calls the labels."""
        given, sorting = offsets if labels is None else labels, None
        if frameworks.is_compiling() or frameworks.is_live(given):
            count = _count_of_live(given, labels is None, count)
        else:
            count = None if count is None else checks.count(count, "count", least=0)
            if labels is None:
                offsets = _offsets(offsets, count)
                # The labels are made now, since `torch.compile` could not follow that later.
                count = len(offsets) - 1
                own = Numbering(np.repeat(np.arange(count), np.diff(offsets)), count, True)
            else:
                own = numbered(labels, name, count)
                if axes := indexes_of(labels):
                    self._indexes = [("labels", axes)]
                labels, count = frozen(own.labels), own.n_parts
                own = Numbering(labels.base, *own[1:])
            own = own if self._names is None else own.named(self._names)
            sorting = _sorted(own) if offsets is None else Sorting(offsets, None, own.names)
            self._set(_numbering=own, _names=own.names)
        object.__setattr__(self, "labels", labels)
        object.__setattr__(self, "offsets", offsets)
        object.__setattr__(self, "count", count)
        object.__setattr__(self, "_sorting", sorting)

    @property
    def names(self) -> Array:
        return np.arange(self.count) if self._names is None else self._names

    @property
    def _labels(self) -> Array | None:
        """What `labels_of` returns, if that is the same in every call."""
        return None if self._sorting is None or self._numbering.span else self._numbering.labels

    def _is_filled(self) -> Array:
        """For each part, False if it is known to be empty."""
        if self._sorting is None:
            return np.ones(self.count, bool)
        return np.diff(self._sorting.offsets) > 0

    def __getstate__(self) -> dict[str, Any]:
        state = {"labels": self.labels, "offsets": self.offsets, "count": self.count}
        return state if self._names is None else state | {"names": self._names}


def partition_of(parts: object, name: str) -> Partition:
    """The argument `name`, which is `segments` or `groups`, as a `Partition`."""
    if isinstance(parts, Partition):
        return parts
    partition = object.__new__(Partition)
    partition._read(parts, None, None, name)
    return partition


def sorting_of(parts: object, length: int, name: str, amounts: Iterable[object]) -> Sorting:
    """The argument `name` on the host, for an axis of this length. `amounts` are the arguments that
    have an entry for each part."""
    if isinstance(parts, Sorting):
        sorting = parts
    elif not isinstance(parts, Partition):
        sorting = _sorted(numbered(parts, name).suited_to(amounts))
    elif parts._sorting is not None:
        own = parts._numbering.suited_to(amounts)
        sorting = parts._sorting if own is parts._numbering else _sorted(own)
    elif parts.labels is None:
        sorting = Sorting(_offsets(parts.offsets, parts.count), None, parts._names)
    else:
        sorting = sorting_by_labels(parts.labels, parts.count, "labels")
    _require_length(sorting.offsets[-1], length, name)
    return sorting


def sorting_by_labels(labels: Array, count: int, name: str) -> Sorting:
    return _sorted(numbered(labels, name, count))


def _sorted(own: Numbering) -> Sorting:
    if own.is_sorted:
        return Sorting(counting.offsets_of_sorted(own.labels, own.n_parts), None, own.names)
    return Sorting(*counting.counting_sort(own.labels, own.n_parts), own.names)


def labels_of(
    parts: object, length: int, name: str, amounts: Iterable[object]
) -> tuple[AnyArray, int]:
    """As `sorting_of`, for a layer: the number of each position's part, and the count of parts."""
    if not isinstance(parts, Partition):
        if frameworks.is_compiling() or frameworks.is_live(parts):
            raise ValueError(_UNCOUNTED)
        own = numbered(parts, name).suited_to(amounts)
    elif parts._sorting is not None:
        own = parts._numbering.suited_to(amounts)
    elif parts.labels is None:
        return _labels_of_live(parts.offsets, length), parts.count
    else:
        _require_length(_shape_of(parts.labels)[0], length, name)
        return parts.labels, parts.count
    _require_length(len(own.labels), length, name)
    return own.labels, own.n_parts


def _labels_of_live(offsets: AnyArray, length: int) -> AnyArray:
    """The offsets cannot be read, so each label is −1 unless they rise from 0 to `length`."""
    xp = frameworks.namespace(offsets)
    offsets = offsets if frameworks.is_framework_array(offsets) else xp.asarray(offsets)
    on_device = {"device": offsets.device} if xp.__name__ == "torch" else {}
    labels = xp.searchsorted(offsets, xp.arange(length, **on_device), side="right") - 1
    fine = (offsets[0] == 0) & (offsets[-1] == length) & (offsets[1:] >= offsets[:-1]).all()
    return xp.where(fine, labels, -1)


def _require_length(covered: int, length: int, name: str) -> None:
    if covered != length:
        raise ValueError(
            f"{name} covers {covered} positions, but there are {length} to cut; check the axis"
        )


def _shape_of(data: AnyArray) -> tuple[int, ...]:
    return (len(data),) if isinstance(data, (list, tuple)) else tuple(data.shape)


def _count_of_live(data: AnyArray, are_offsets: bool, count: int | None) -> int:
    shape = _shape_of(data)
    require_one_axis(shape, "offsets" if are_offsets else "labels")
    if are_offsets:
        _require_count(shape[0] - 1, count, "offsets")
        return shape[0] - 1
    if count is None:
        raise ValueError(_UNCOUNTED)
    return count


def _require_count(parts: int, count: int | None, name: str) -> None:
    if count is not None and count != parts:
        raise ValueError(f"count is {count}, but {name} has {parts} parts")


def _offsets(value: object, count: int | None) -> Array:
    offsets = frozen(whole_numbers(vector(value, "offsets"), "offsets").astype(np.intp, copy=False))
    if offsets[:1].tolist() != [0]:
        raise ValueError(f"offsets must start with 0, but starts with {offsets[:1].tolist()}")
    for k in np.flatnonzero(offsets[1:] < offsets[:-1])[:1]:
        raise ValueError(f"offsets must not fall, but has {offsets[k + 1]} after {offsets[k]}")
    _require_count(len(offsets) - 1, count, "offsets")
    return offsets
