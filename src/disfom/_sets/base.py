"""What the sets share."""

from abc import abstractmethod
from typing import TYPE_CHECKING, Any

import numpy as np

from disfom._base import checks
from disfom._base.arguments import frozen, plain_number, working_array
from disfom._base.checks import Array, Axis
from disfom._base.layout import Layout
from disfom._base.value import Value
from disfom._sets.parts import Parts, parts_of

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from disfom._sets.intersection import Constraint


class ConvexSet(Value):
    """Each set keeps its own read-only copy of its data.

    It is no ABC, because that would slow the `isinstance` in each call of `disfom.prox`.
    """

    _parts_by_dtype: dict[np.dtype[Any], tuple[Parts, bool]]

    def _set(self, **attributes: object) -> None:
        self.__dict__.update(attributes, _parts_by_dtype={})

    @abstractmethod
    def _take_apart(self, dtype: np.dtype[Any]) -> dict[str, Any]:
        """The fields of `Parts` that this set fills."""

    @staticmethod
    @abstractmethod
    def _holds(x: Array, parts: Parts, tol: float | None) -> Any:
        """Whether each row of the finite matrix `x` is in the set."""

    def _members(self) -> tuple["ConvexSet", ...]:
        """The sets that this is the intersection of."""
        return (self,)

    def contains(self, x: "ArrayLike", *, axis: Axis = None, tol: float | None = None) -> Any:
        """Whether `x` is in the set, give or take rounding: one bool for each vector.

        Parameters
        ----------
        x : array_like
            A vector with a NaN or an infinity is in no set.
        axis : int or tuple of int, optional
            The axes of one vector. By default the whole array is one vector.
        tol : float, optional
            The slack, relative to the sizes of `x` and the set. The default is 64 times the
            machine epsilon of `x`, and at least 1e-10 for the rows of a polyhedron.
        """
        array = working_array(x, "x")
        tol = None if tol is None else checks.nonnegative(tol, "tol")
        layout = Layout(array.shape, axis)
        rows = layout.as_rows(array)
        parts = parts_of(self, array.dtype, layout)
        with np.errstate(all="ignore"):
            inside = self._holds(rows, parts, tol) & np.isfinite(rows).all(axis=1)
        return layout.per_vector(inside) if layout.batch_shape else bool(inside[0])

    def __and__(self, other: "Constraint") -> "ConvexSet":
        from disfom._sets.intersection import intersect  # which needs the subclasses

        return intersect(self, other)

    def __rand__(self, other: "Constraint") -> "ConvexSet":
        from disfom._sets.intersection import intersect

        return intersect(other, self)


def stored(value: object, name: str) -> Array:
    """A read-only copy in float32 or float64."""
    number = plain_number(value)
    if number is not None:
        return frozen(number)
    array = checks.real_array(value, name)
    return frozen(checks.rounded(array, np.float32 if array.dtype.char == "f" else np.float64))


def unwrapped(array: Array) -> Any:
    """A scalar array as a float, which is far quicker to compare and is never rounded for it."""
    return array if array.ndim else array.item()
