from typing import Any, overload

from disfom._checks.types import Array, Axis

class Layout:
    """Splits a shape into a batch of `rows` vectors of `length` coordinates."""

    shape: tuple[int, ...]
    batch_shape: tuple[int, ...]
    rows: int
    length: int

    def __init__(self, shape: tuple[int, ...], axis: Axis) -> None: ...
    def ordered(self, array: Array) -> Array:
        """An array of the full shape, contiguous and with the vector's axes last."""

    def restore(self, array: Array) -> Array:
        """A view of an ordered array, with its axes put back."""

    def as_rows(self, array: Array) -> Array:
        """An array of the full shape as a contiguous matrix; a view if possible."""

    def from_rows(self, rows: Array) -> Array:
        """A view of a matrix of rows in the original shape."""

    @overload
    def operand(self, array: Array, name: str) -> Array:
        """A center or bound as a scalar array or a matrix, which has one row if all rows agree,
        and likewise one column."""

    @overload
    def operand(self, array: Array | None, name: str) -> Array | None: ...
    def parameter(self, values: float | Array | None, name: str) -> Any:
        """A radius or the like: a float stays one, and an array becomes a column."""

    def per_vector(self, values: Array) -> Any:
        """One value for each row, in the batch's shape; a NumPy scalar for a single vector."""
