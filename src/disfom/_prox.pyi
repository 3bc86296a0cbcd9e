from collections.abc import Callable
from typing import Any, TypeVar

from disfom._checks.types import Array
from disfom._problem.layout import Layout

_Function = TypeVar("_Function", bound=Callable[..., Any])

NONE: int
L1: int
L1_SQUARED: int
L1_BALL: int
LINF: int
ROW_SLACK: float

def isa() -> str: ...
def in_default_mode(function: _Function) -> _Function:
    """Makes a function of positional arguments round as IEEE 754 does by default."""

def solve(
    layout: Layout,
    v: Array,
    penalty: int,
    parameter: float | Array,
    center: Array | None,
    weights: Array | None,
    parts: tuple[Any, ...],
    x: Array,
    workers: int,
    with_info: bool,
    options: dict[str, Any] | None,
    polyhedron: tuple[Any, ...] | None = None,
) -> tuple[Any, bool]:
    """Solves each row of `v` into `x`, and returns the records and whether all rows converged.

    The arrays are as `layout` leaves them, and `parts` are a set's `Parts`, whose polyhedron has
    one row at most. The records are tau, mu, iterations and y, with a row for each row of `v`.

    `polyhedron` holds any further rows: the matrix, lower, upper, ends_with_sum, y and outcomes of
    `disfom_polyhedron`. A sparse matrix is its arrays by row, those by column, and long_column.
    """

def mirror_step(
    x: Array,
    gradient: Array,
    stepsize: float,
    p: float,
    lower: Array | None,
    upper: Array | None,
) -> Array:
    """The mirror step for finite float64 vectors. The bounds are matrices of one row."""

def face_gradient(
    layout: Layout,
    x: Array,
    g: Array,
    lower: Array | None,
    upper: Array | None,
    normal: Array | None,
    binds: Array,
) -> Array:
    """`disfom_face_gradient`, for arrays as `layout` leaves them."""

# The untuned step's passes, for a `Block` of contiguous arrays. They add to `totals`.
def untuned_measure(block: Any, coefficients: Any, totals: Array) -> None: ...
def untuned_update(block: Any, coefficients: Any, totals: Array) -> None: ...
