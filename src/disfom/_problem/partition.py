"""A division of the positions along one axis into parts."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from disfom._checks import checks, frameworks
from disfom._checks.arguments import frozen
from disfom._checks.types import AnyArray, Array
from disfom._checks.value import Value
from disfom._problem import counting

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

_RENUMBER = (
    "number them with `codes, names = pandas.factorize(ids, sort=True)`, and put what belongs to "
    "each part in the order of `names`"
)


class Sorting(NamedTuple):
    """A partition as the solvers on the host read it."""

    offsets: Array  # Where each part starts once the positions are sorted, and where the last ends.
    places: Array | None  # Where each position then is, or None if they are sorted already.

    @property
    def n_parts(self) -> int:
        return len(self.offsets) - 1


class Partition(Value):
    """A division of the positions along one axis into parts, for `segments` and `groups`.

    It checks its data once, and keeps what the solvers derive from them. So build it outside a
    loop. Wherever a `Partition` is taken, bare labels are too.

    Parameters
    ----------
    labels : array_like of int, optional
        Each position's part, from 0 and in any order, as in `scatter_add` and `segment_sum`. For
        the layers they may be a tensor or a JAX array that is traced or on a device.
    offsets : array_like of int, optional
        In place of `labels`: part k runs from `offsets[k]` up to `offsets[k + 1]`, as the rows of a
        CSR matrix do by its `indptr`.
    count : int, optional
        The number of parts, some of which may be empty. The default is one more than the largest
        label. It is needed if the labels are traced or on a device.

    Raises
    ------
    ValueError
        If a label is negative, fractional or not below `count`, or `offsets` do not rise from 0.

    Examples
    --------
    >>> from disfom import Simplex, prox
    >>> prox.project([3, 1, 0.5, 7], Simplex(), segments=Partition([1, 0, 0, 1])).tolist()
    [0.0, 0.75, 0.25, 1.0]
    """

    __module__ = "disfom"
    _fields = ("labels", "offsets", "count")
    labels: AnyArray
    offsets: AnyArray
    count: int
    # The labels with their own index, if they came from pandas or xarray. It is not pickled.
    _as_given: object = None
    _length: int
    _labels: Array  # For the layers.
    _sorting: Sorting | None  # None for live data, which are kept as they are and unchecked.

    def __init__(
        self,
        labels: "ArrayLike | None" = None,
        *,
        offsets: "ArrayLike | None" = None,
        count: int | None = None,
    ) -> None:
        if (labels is None) == (offsets is None):
            raise TypeError("a Partition takes either labels or offsets")
        given, name = (offsets, "offsets") if labels is None else (labels, "labels")
        data: AnyArray = given
        sorting = None
        if frameworks.is_compiling() or frameworks.is_live(given):
            count = _count_of_live(data, name, count)
        else:
            count = None if count is None else checks.count(count, "count", least=0)
            data = frozen(_integers(given, name))
            if name == "labels" and hasattr(given, "to_numpy"):
                self._as_given = given.copy()  # type: ignore[union-attr]
            sorting = (
                _by_offsets(data, count) if labels is None else sorting_by_labels(data, count, name)
            )
            count, self._length = sorting.n_parts, int(sorting.offsets[-1])
            # They are made now, since `torch.compile` could not follow that later.
            self._labels = (
                np.repeat(np.arange(count), np.diff(data)) if labels is None else data.base
            )
        object.__setattr__(self, "labels", None if labels is None else data)
        object.__setattr__(self, "offsets", None if offsets is None else data)
        object.__setattr__(self, "count", count)
        object.__setattr__(self, "_sorting", sorting)


def sorting_of(parts: object, length: int, name: str = "segments") -> Sorting:
    """The `segments` argument on the host, for an axis of this length."""
    if isinstance(parts, Sorting):
        sorting = parts
    elif not isinstance(parts, Partition):
        sorting = sorting_by_labels(_integers(parts, name), None, name)
    elif parts._sorting is not None:
        sorting = parts._sorting
    elif parts.labels is None:
        sorting = _by_offsets(_integers(parts.offsets, "offsets"), parts.count)
    else:
        sorting = sorting_by_labels(_integers(parts.labels, "labels"), parts.count, "labels")
    _require_length(sorting.offsets[-1], length, name)
    return sorting


def labels_of(parts: object, length: int, name: str = "segments") -> tuple[AnyArray, int]:
    """A layer's `segments` argument as a label for each position, and the count of segments."""
    if not isinstance(parts, Partition):
        if frameworks.is_compiling() or frameworks.is_live(parts):
            parts = Partition(parts)  # type: ignore[arg-type]
        else:
            labels = _integers(parts, name)
            _require_length(len(labels), length, name)
            return labels, _checked_count(labels, None, name)[0]
    if parts._sorting is not None:
        _require_length(parts._length, length, name)
        return parts._labels, parts.count
    if parts.labels is None:
        return _labels_of_live(parts.offsets, length), parts.count
    _require_length(_shape_of(parts.labels)[0], length, name)
    return parts.labels, parts.count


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


def _count_of_live(data: AnyArray, name: str, count: int | None) -> int:
    shape = _shape_of(data)
    if len(shape) != 1:
        raise ValueError(f"{name} must have one axis, but has shape {shape}")
    if name == "offsets":
        parts: int = shape[0] - 1
        _require_count(parts, count)
        return parts
    if count is None:
        raise ValueError(
            "the labels are traced or on a device, so their count cannot be read; pass "
            "Partition(labels, count=...)"
        )
    return count


def _require_count(parts: int, count: int | None) -> None:
    if count is not None and count != parts:
        raise ValueError(f"count is {count}, but offsets has {parts} parts")


def _integers(value: object, name: str) -> Array:
    """A contiguous vector of indices. Floats are taken if they are whole."""
    if frameworks.is_live(value):
        raise ValueError(
            f"{name} is traced or on a device, but must be a constant on the CPU here; use the "
            "layers in disfom.torch or disfom.jax"
        )
    checks.refuse_masked(value, name)
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(
            f"{name} must be a flat array of integers, and not a list of each part's indices"
        ) from error
    if array.dtype.kind not in "biu":
        try:
            array = checks.real_array(array, name)
        except TypeError as error:
            raise TypeError(f"{error}; {_RENUMBER}") from None
        for flaw in array[~(np.abs(array) < 2**53) | (array != np.rint(array))][:1]:
            raise ValueError(f"{name} must hold whole numbers, but holds {flaw}")
    if array.ndim != 1:
        raise ValueError(f"{name} must have one axis, but has shape {array.shape}")
    return np.require(array, np.intp, ["C", "A"])


def _checked_count(labels: Array, count: int | None, name: str) -> tuple[int, bool]:
    """The count of parts, and True if the labels are in order."""
    least, greatest, is_sorted = counting.survey(labels)
    if least < 0:
        raise ValueError(f"{name} must be at least 0, but holds {least}")
    if count is None:
        count = int(greatest) + 1
    elif greatest >= count:
        raise ValueError(f"{name} must be below count, which is {count}, but holds {greatest}")
    return count, is_sorted


def sorting_by_labels(labels: Array, count: int | None, name: str) -> Sorting:
    count, is_sorted = _checked_count(labels, count, name)
    try:
        if is_sorted:
            return Sorting(counting.offsets_of_sorted(labels, count), None)
        return Sorting(*counting.counting_sort(labels, count))
    except MemoryError:
        raise MemoryError(f"{name} makes {count} parts, most of them empty; {_RENUMBER}") from None


def _by_offsets(offsets: Array, count: int | None) -> Sorting:
    if offsets[:1].tolist() != [0]:
        raise ValueError(f"offsets must start with 0, but starts with {offsets[:1].tolist()}")
    for k in np.flatnonzero(offsets[1:] < offsets[:-1])[:1]:
        raise ValueError(f"offsets must not fall, but has {offsets[k + 1]} after {offsets[k]}")
    _require_count(len(offsets) - 1, count)
    return Sorting(offsets, None)
