from typing import Any

from numpy.typing import NDArray

_Array = NDArray[Any]
# (lower, upper, ball_center, ball_radius, slack, polyhedron), with None for what is absent
_Parts = tuple[Any, Any, Any, Any, float, Any]

def isa() -> str: ...
def try_vector(
    v: _Array,
    parameter: object,
    squared: bool,
    center: object,
    parts: _Parts | None,
    out: object,
    workers: object,
) -> _Array | None:
    """Solve for one vector if C can take every argument as it is. Otherwise return None."""

def solve(
    v: _Array,
    parameter: _Array,
    squared: bool,
    center: _Array | None,
    parts: _Parts,
    x: _Array,
    *,
    method: str = ...,
    workers: int = ...,
    with_info: bool = ...,
    **options: Any,
) -> tuple[Any, bool]:
    """Solve each row of `v` into `x`. Return a record for each row, and whether all converged.

    Each operand is a contiguous matrix, with one row or v's number and one column or v's number.
    """

def mirror_step(
    x: _Array,
    gradient: _Array,
    stepsize: float,
    p: float,
    lower: _Array | None,
    upper: _Array | None,
) -> _Array:
    """The mirror step for finite float64 vectors. The bounds are matrices of one row."""
