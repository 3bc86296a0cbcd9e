"""Reads a column of labels of any kind, and gives each position the number of its part."""

import numbers
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from disfom._checks import checks, frameworks
from disfom._checks.arguments import frozen
from disfom._checks.labels import as_column, factorised
from disfom._checks.types import Array
from disfom._problem import counting

# Integers from 0 number the parts if that makes at most this many, or this many for each position.
# The empty parts then cost a millisecond, or about as much as the data do.
_FEW_PARTS, _PARTS_PER_POSITION = 2**16, 4
_EXACT_INTS = 2**53


class Numbering(NamedTuple):
    """A partition as the layers read it."""

    labels: Array  # The number of each position's part.
    n_parts: int
    is_sorted: bool
    names: Array | None = None  # Each part's label, unless that is its number.
    span: int = 0  # If the names are large integers from 0, one more than the largest.

    def named(self, names: Array) -> "Numbering":
        span = int(names.max(initial=0)) + 1 if names.dtype.kind in "iu" else 0
        is_sparse = span > max(_FEW_PARTS, len(names)) and names.min() >= 0
        return self._replace(names=names, span=span if is_sparse else 0)

    def suited_to(self, amounts: Iterable[object]) -> "Numbering":
        """The parts as their names number them, if an array has an entry for each such number."""
        if self.span and self.names is not None:  # `torch.compile` can read only integer names.
            for array in amounts:
                if self.span in getattr(array, "shape", ()):
                    return Numbering(self.names[self.labels].astype(np.intp), self.span, False)
        return self


def numbered(value: Any, name: str, count: int | None = None) -> Numbering:
    """Reads labels of any kind. With `count`, they must be the numbers of the parts."""
    repeats: Array | slice = slice(None)
    if hasattr(value, "factorize") and value.dtype.kind in "OM":
        # pandas finds the distinct strings or times, without an object for each position.
        repeats, value = value.factorize(use_na_sentinel=False)
    array = vector(value, name)
    if array.dtype.kind not in "biuf":
        names, codes = factorised(array, name)
        is_number = (isinstance(n, numbers.Number) and abs(n) < _EXACT_INTS for n in names)  # type: ignore[arg-type]
        if array.dtype != object or not all(is_number):
            if count is not None:
                raise TypeError(f"{name} must be numbers from 0 if count or names is given")
            names, codes = _in_order_of_categories(value, names, codes)
            return _by_names(names, codes[repeats])
    array = whole_numbers(array, name)[repeats]
    # The labels must be contiguous and aligned. `numpy.require` would add a tenth to a short call.
    labels = array if array.dtype == np.intp and array.flags.carray else array.astype(np.intp)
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
    return Numbering(labels, count, is_sorted)


def require_one_axis(shape: tuple[int, ...], name: str) -> None:
    if len(shape) != 1:
        raise ValueError(f"{name} must have one axis, but has shape {shape}")


def vector(value: object, name: str) -> Array:
    if frameworks.is_live(value):
        raise ValueError(
            f"{name} is traced or on a device, but must be a constant on the CPU here; use the "
            "layers in disfom.torch or disfom.jax"
        )
    array = as_column(value, name)
    require_one_axis(array.shape, name)
    return array


def whole_numbers(array: Array, name: str) -> Array:
    """Numbers as integers. Floats are taken if they are whole."""
    if array.dtype.kind in "biu":
        return array
    array = checks.real_array(array, name)
    for flaw in array[~(np.abs(array) < _EXACT_INTS) | (array != np.rint(array))][:1]:
        raise ValueError(f"{name} must hold whole numbers, but holds {flaw}")
    return array.astype(np.intp)


def _in_order_of_categories(column: object, names: Array, codes: Array) -> tuple[Array, Array]:
    """Puts the names in the order in which pandas or Polars sorts them, if they are categories."""
    dtype: Any = getattr(column, "dtype", None)
    if checks.is_a(dtype, "pandas", "CategoricalDtype") or checks.is_a(dtype, "polars", "Enum"):
        rank = {label: k for k, label in enumerate(np.asarray(dtype.categories))}
        order = np.argsort([rank[label] for label in names])
        return names[order], np.argsort(order)[codes]
    return names, codes


def _by_names(names: Array, codes: Array) -> Numbering:
    return Numbering(codes, len(names), counting.survey(codes)[2]).named(frozen(names))
