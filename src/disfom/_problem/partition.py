"""A division of the positions along one axis into parts."""

from __future__ import annotations

import numbers
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from disfom._checks import checks, frameworks
from disfom._checks.arguments import frozen
from disfom._checks.labels import Labelled, as_column, factorised, indexes_of
from disfom._checks.types import AnyArray, Array
from disfom._problem import counting

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

# Integers from 0 number the parts if that makes at most this many, or this many for each position.
# The empty parts then cost a millisecond, or about as much as the data do.
_FEW_PARTS, _PARTS_PER_POSITION = 2**16, 4
_EXACT_INTS = 2**53


class Sorting(NamedTuple):
    """A partition as the solvers on the host read it."""

    offsets: Array  # Where each part starts once the positions are sorted, and where the last ends.
    places: Array | None  # Where each position then is, or None if they are sorted already.
    names: Array | None = None  # Each part's label, unless that is its number.

    @property
    def n_parts(self) -> int:
        return len(self.offsets) - 1


class _Numbering(NamedTuple):
    """A partition as the layers read it."""

    labels: Array  # The number of each position's part.
    n_parts: int
    is_sorted: bool
    names: Array | None = None
    span: int = 0  # If the names are large integers from 0, one more than the largest.

    def suited_to(self, amounts: Iterable[object]) -> _Numbering:
        """The parts as their names number them, if an array has an entry for each such number."""
        if self.span and self.names is not None:  # `torch.compile` can read only integer names.
            for array in amounts:
                if self.span in getattr(array, "shape", ()):
                    return _Numbering(self.names[self.labels].astype(np.intp), self.span, False)
        return self

    def sorting(self) -> Sorting:
        if self.is_sorted:
            return Sorting(counting.offsets_of_sorted(self.labels, self.n_parts), None, self.names)
        return Sorting(*counting.counting_sort(self.labels, self.n_parts), self.names)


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
    _numbering: _Numbering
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
            self._names = frozen(_vector(names, "names"))
            _require_count(len(self._names), count, "names")
            count = len(self._names)
        self._read(labels, offsets, count, "offsets" if labels is None else "labels")

    def _read(self, labels: AnyArray, offsets: AnyArray, count: int | None, name: str) -> None:
        given, sorting = offsets if labels is None else labels, None
        if frameworks.is_compiling() or frameworks.is_live(given):
            count = _count_of_live(given, labels is None, count)
        else:
            count = None if count is None else checks.count(count, "count", least=0)
            if labels is None:
                offsets = frozen(_offsets(offsets, count))
                # The labels are made now, since `torch.compile` could not follow that later.
                count = len(offsets) - 1
                own = _Numbering(np.repeat(np.arange(count), np.diff(offsets)), count, True)
            else:
                own = _numbered(labels, name, count)
                if axes := indexes_of(labels):
                    self._indexes = [("labels", axes)]
                labels = frozen(own.labels)
                own = _Numbering(labels.base, *own[1:])
            own = own if self._names is None else _named(own, self._names)
            sorting = own.sorting() if offsets is None else Sorting(offsets, None, own.names)
            count = own.n_parts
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


def sorting_of(
    parts: object, length: int, name: str = "segments", amounts: Iterable[object] = ()
) -> Sorting:
    """The argument `name` on the host, for an axis of this length. `amounts` are the arguments that
    have an entry for each part."""
    if isinstance(parts, Sorting):
        sorting = parts
    elif not isinstance(parts, Partition):
        sorting = _numbered(parts, name).suited_to(amounts).sorting()
    elif parts._sorting is not None:
        own = parts._numbering.suited_to(amounts)
        sorting = parts._sorting if own is parts._numbering else own.sorting()
    elif parts.labels is None:
        sorting = Sorting(_offsets(parts.offsets, parts.count), None, parts._names)
    else:
        sorting = sorting_by_labels(parts.labels, parts.count, "labels")
    _require_length(sorting.offsets[-1], length, name)
    return sorting


def labels_of(
    parts: object, length: int, name: str = "segments", amounts: Iterable[object] = ()
) -> tuple[AnyArray, int]:
    """The same for a layer: the number of each position's part, and the count of parts."""
    if isinstance(parts, Partition) or frameworks.is_compiling() or frameworks.is_live(parts):
        parts = parts if isinstance(parts, Partition) else Partition(parts)  # type: ignore[arg-type]
        if parts._sorting is None:
            if parts.labels is None:
                return _labels_of_live(parts.offsets, length), parts.count
            _require_length(_shape_of(parts.labels)[0], length, name)
            return parts.labels, parts.count
        own = parts._numbering.suited_to(amounts)
    else:
        own = _numbered(parts, name).suited_to(amounts)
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
    _require_one_axis(shape, "offsets" if are_offsets else "labels")
    if are_offsets:
        _require_count(shape[0] - 1, count, "offsets")
        return shape[0] - 1
    if count is None:
        raise ValueError(
            "the labels are traced or on a device, so their count cannot be read; pass "
            "Partition(labels, count=...)"
        )
    return count


def _require_count(parts: int, count: int | None, name: str) -> None:
    if count is not None and count != parts:
        raise ValueError(f"count is {count}, but {name} has {parts} parts")


def _require_one_axis(shape: tuple[int, ...], name: str) -> None:
    if len(shape) != 1:
        raise ValueError(f"{name} must have one axis, but has shape {shape}")


def _vector(value: object, name: str) -> Array:
    if frameworks.is_live(value):
        raise ValueError(
            f"{name} is traced or on a device, but must be a constant on the CPU here; use the "
            "layers in disfom.torch or disfom.jax"
        )
    array = as_column(value, name)
    _require_one_axis(array.shape, name)
    return array


def _whole(array: Array, name: str) -> Array:
    """Numbers as integers. Floats are taken if they are whole."""
    if array.dtype.kind in "biu":
        return array
    array = checks.real_array(array, name)
    for flaw in array[~(np.abs(array) < _EXACT_INTS) | (array != np.rint(array))][:1]:
        raise ValueError(f"{name} must hold whole numbers, but holds {flaw}")
    return array.astype(np.intp)


def _as_indices(array: Array) -> Array:
    """It is contiguous and aligned. `numpy.require` would add a tenth to a short call."""
    return array if array.dtype == np.intp and array.flags.carray else array.astype(np.intp)


def _numbered(value: Any, name: str, count: int | None = None) -> _Numbering:
    """Reads labels of any kind. With `count`, they must be the numbers of the parts."""
    repeats: Array | slice = slice(None)
    if hasattr(value, "factorize") and value.dtype.kind in "OM":
        # pandas finds the distinct strings or times, without an object for each position.
        repeats, value = value.factorize(use_na_sentinel=False)
    array = _vector(value, name)
    if array.dtype.kind not in "biuf":
        names, codes = factorised(array, name)
        is_number = (isinstance(n, numbers.Number) and abs(n) < _EXACT_INTS for n in names)  # type: ignore[arg-type]
        if array.dtype != object or not all(is_number):
            if count is not None:
                raise TypeError(f"{name} must be numbers from 0 if count or names is given")
            names, codes = _in_order_of_categories(value, names, codes)
            return _by_names(names, codes[repeats])
    array = _whole(array, name)[repeats]
    labels = _as_indices(array)
    least, greatest, is_sorted = counting.survey(labels)
    if count is None:
        count = int(greatest) + 1
        if least < 0 or count > max(_FEW_PARTS, _PARTS_PER_POSITION * len(labels)):
            return _by_names(*factorised(array, name))
    elif least < 0:
        raise ValueError(f"{name} must be at least 0, but holds {least}")
    elif greatest >= count:
        raise ValueError(f"{name} must be below count, which is {count}, but holds {greatest}")
    elif count > checks.MOST_UNSTORED:
        raise ValueError(f"count must be at most {checks.MOST_UNSTORED:,}, but is {count}")
    return _Numbering(labels, count, is_sorted)


def _in_order_of_categories(column: object, names: Array, codes: Array) -> tuple[Array, Array]:
    """Puts the names in the order in which pandas or Polars sorts them, if they are categories."""
    dtype: Any = getattr(column, "dtype", None)
    if checks.is_a(dtype, "pandas", "CategoricalDtype") or checks.is_a(dtype, "polars", "Enum"):
        rank = {label: k for k, label in enumerate(np.asarray(dtype.categories))}
        order = np.argsort([rank[label] for label in names])
        return names[order], np.argsort(order)[codes]
    return names, codes


def _by_names(names: Array, codes: Array) -> _Numbering:
    return _named(_Numbering(codes, len(names), counting.survey(codes)[2]), frozen(names))


def _named(numbering: _Numbering, names: Array) -> _Numbering:
    span = int(names.max(initial=0)) + 1 if names.dtype.kind in "iu" else 0
    is_sparse = span > max(_FEW_PARTS, len(names)) and names.min() >= 0
    return numbering._replace(names=names, span=span if is_sparse else 0)


def sorting_by_labels(labels: Array, count: int, name: str) -> Sorting:
    return _numbered(labels, name, count).sorting()


def _offsets(value: object, count: int | None) -> Array:
    offsets = _as_indices(_whole(_vector(value, "offsets"), "offsets"))
    if offsets[:1].tolist() != [0]:
        raise ValueError(f"offsets must start with 0, but starts with {offsets[:1].tolist()}")
    for k in np.flatnonzero(offsets[1:] < offsets[:-1])[:1]:
        raise ValueError(f"offsets must not fall, but has {offsets[k + 1]} after {offsets[k]}")
    _require_count(len(offsets) - 1, count, "offsets")
    return offsets
