from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

from disfom._checks.types import AnyArray, Array, DType, Matrix
from disfom._problem.operator import Operator
from disfom._problem.record import Fields, Problem

_Function = TypeVar("_Function", bound=Callable[..., Any])

SLACK_IN_EPS: int
ROW_SLACK: float
# Two of the polyhedral solver's reasons to stop, and the words for a run that gave up.
SOLVED: int
GAP: int
PHASES: dict[int, str]
REASONS: dict[int, str]

def isa() -> str: ...
def in_default_mode(function: _Function) -> _Function:
    """Makes a function of positional arguments round as IEEE 754 does by default."""

def require_solver(operator: Operator, fields: Fields, method: str = "auto") -> None:
    """Raises ValueError, naming the first field that C has no solver for under this method."""

class Rows:
    """What fills a `disfom_polyhedron`, with room for each vector's multipliers and outcome."""

    ends_with_sum: bool
    y: Array
    outcomes: Array
    def __init__(
        self, matrix: NamedTuple, lower: Array, upper: Array, ends_with_sum: bool, n_vectors: int
    ) -> None: ...

def solve(
    problem: Problem,
    x: Array,
    workers: int,
    with_info: bool,
    options: Mapping[str, object] | None = None,
    rows: Rows | None = None,
) -> Array:
    """Solves each vector of a problem that is arranged for the host into `x`.

    It returns an array of records, each a `disfom_info`, or None without `with_info`. `options`
    select one of the paper's methods. A polyhedron comes as `rows`.
    """

class Step:
    """Plans the paper's step, in place, on a vector that lies in many arrays. See csrc/step/step.h.

    Each part is (x, gradient, lower, upper, is_replica). Its arrays are contiguous, aligned and of
    `dtype`, and a bound is None, one number, or like x. `stepsize` may be negative.

    `processes` is (count, all_gather, most_ramps), where `all_gather` takes this process's bytes
    and returns those of all as one array of uint8. All processes raise together: OverflowError if a
    value is not finite or overflows, and InfeasibleError if the box is empty or out of reach.
    """

    threshold: float  # A move is stepsize·|gradient| less this, as far as the box allows.
    def __init__(
        self,
        operator: Operator,
        parameter: float,
        stepsize: float,
        parts: Sequence[tuple[Array, Array, Array | None, Array | None, bool]],
        dtype: DType,
        *,
        decay: float = 0,
        has_box: bool = False,
        workers: int = 1,
        processes: tuple[int, Callable[[bytearray], Array], int] | None = None,
    ) -> None: ...
    def write(self) -> None:
        """Takes the step. Call it once."""

def mirror_step(
    x: Array,
    gradient: Array,
    stepsize: float,
    p: float,
    lower: Array | None,
    upper: Array | None,
) -> Array:
    """The mirror step for finite float64 vectors. The bounds are matrices of one row."""

def distance(a: Array, b: Array | None = None) -> float:
    """The ℓ∞ distance to an array like `a`, or to the origin. It is NaN if an entry is."""

# The dtypes of `disfom_info` and `disfom_located`.
MULTIPLIERS: DType
LOCATED: DType

def total_like(terms: Array, like: Array) -> Array:
    """The sum of some float64, in an array like another of one entry."""

class Answers:
    """`disfom_answers`, for a problem that is arranged for the host, and a matrix of its answers.

    `rows` is a matrix with a row for each `disfom_row`.
    """

    def __init__(
        self,
        problem: Problem,
        x: Array,
        info: Array | None = None,
        row_normal: Array | None = None,
        rows: Array | None = None,
        workers: int = 1,
    ) -> None: ...
    def locate(self) -> tuple[Array, Array, Array | None, Array | None]:
        """The faces, the positions, and the normals of those ℓ1 norms that the problem has."""
    def pull_back(
        self, g: Array, has_level: bool, layouts: Sequence[int]
    ) -> tuple[Array, AnyArray, list[AnyArray]] | None:
        """The gradients in v, in the level, and in the lower bound, the upper one and the center.

        Each of those three has its layout, or −1 if it is not wanted, and is then None. It locates
        the faces if there is `info`, and returns None if a sum is out of range.
        """
    def project(
        self,
        faces: Array,
        position: Array | None,
        force: Array,
        pins: Array | None,
        targets: Array | None,
    ) -> tuple[Array, Array | None, Array]:
        """The move, and the multipliers of the pins and of the constraint."""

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
def sweep_columns(
    A: Matrix,
    r: Array,
    x: Array,
    l1: Array,
    l2: Array,
    lower: Array,
    upper: Array,
    sweeps: int,
    share: float,
    floor: float,
    /,
) -> bool:
    """Moves `x` and `r` = b − Ax by coordinate descent on `least_squares`, for a CSC `A` and a box.

    It returns whether, within so many sweeps, the gain fell to `floor` plus `share` of all.
    """

def solve_quadratic(
    matrix: Matrix,
    allowance: float | None,
    b: Array,
    which: Array,
    problem: Problem,
    x: Array,
    workers: int,
    may_end: bool,
) -> tuple[Array, Array]:
    """Writes the answers of `disfom_solve_quadratic`, and returns its multipliers and iterations.

    `matrix` is CSC, or dense and transposed. `which` has each vector's index of a matrix, and then
    its index of a b. The problem has that function's operands as further fields. `allowance` is
    None for an A. With `may_end`, too many free coordinates are no error, and x is NaN from there.
    """
