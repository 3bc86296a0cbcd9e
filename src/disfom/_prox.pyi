from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

from disfom._checks.types import Array, DType
from disfom._problem.operator import Operator
from disfom._problem.record import Fields, Problem

_Function = TypeVar("_Function", bound=Callable[..., Any])

SLACK_IN_EPS: int
ROW_SLACK: float
# The dtype of `disfom_outcome`, two of its reasons to stop, and the words for a run that gave up.
OUTCOME: DType
SOLVED: int
GAP: int
PHASES: dict[int, str]
REASONS: dict[int, str]

def isa() -> str: ...
def in_default_mode(function: _Function) -> _Function:
    """Makes a function of positional arguments round as IEEE 754 does by default."""

def needs_doubles(operator: Operator, fields: Fields) -> bool:
    """True if C would choose a solver for these fields that works only in float64."""

def require_solver(operator: Operator, fields: Fields, method: str = "auto") -> None:
    """Raises ValueError, naming the first field that C has no solver for under this method."""

def solve(
    problem: Problem,
    x: Array,
    workers: int,
    with_info: bool,
    options: Mapping[str, object] | None = None,
    rows: NamedTuple | None = None,
) -> Array:
    """Solves each vector of a problem that is arranged for the host into `x`.

    It returns an array of records, each a `disfom_info`, or None without `with_info`. `options`
    select one of the paper's methods. A polyhedron comes as `rows`, which has the members of
    `disfom_polyhedron`.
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
    x: Array,
    g: Array,
    binds: Array,
    *,
    lower: Array | None = None,
    upper: Array | None = None,
    normal: Array | None = None,
    offsets: Array | None = None,
) -> Array:
    """`disfom_face_gradient`, for arrays that are arranged for the host."""

def group_pass(
    kind: str,
    grouping: NamedTuple,
    v: Array,
    center: Array | None,
    workers: int,
    *,
    x: Array | None = None,
    lengths: Array | None = None,
    new_lengths: Array | None = None,
    weights: Array | None = None,
    penalty: float = 0,
) -> bool:
    """`disfom_run_group_pass`, on contiguous arrays. A complex center is like `v`."""

# The passes of `Adaptive`, for a `Block` of contiguous arrays. They return their sums by name.
def adaptive_measure(block: NamedTuple, coefficients: NamedTuple) -> dict[str, float]: ...
def adaptive_update(block: NamedTuple, coefficients: NamedTuple) -> dict[str, float]: ...
def choose_order(matrix: NamedTuple, most_entries: float) -> Array | None: ...
def onto_face(
    matrix: NamedTuple, rates: Array, binds: Array, points: Array, targets: Array
) -> tuple[Array, Array]: ...
