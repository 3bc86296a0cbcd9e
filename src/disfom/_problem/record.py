"""The one description of a problem, which is the only input of every solver."""

import math
from collections.abc import Callable, Collection, Iterator

import numpy as np

from disfom._checks.labels import shown
from disfom._checks.types import AnyArray, Array
from disfom._problem.fields import AMOUNT, FIELDS, LOWER, POSITIVE, RADIUS, UPPER, Field, Scope
from disfom._problem.operator import Operator

Fields = dict[str, AnyArray]


class Problem:
    """For each vector v of a batch: minimise ½Σ metric·(x − v)² + penalty(x − center) on the sets.

    `fields` holds only what is present. Once a problem is arranged, each array has the batch's axes
    and then its own, which for a number of each vector is one axis of length 1. The solvers on the
    host get at most one axis for the batch, and plain floats as they are.

    Exported torch graphs store the fields' names, so a name never changes.
    """

    v = Field(Scope.COORDINATE, None, "v")
    parameter = Field(Scope.VECTOR, None, "", AMOUNT, default=0.0)
    center = Field(Scope.COORDINATE, None, "center", default=0.0)
    weights = Field(Scope.COORDINATE, None, "weights", AMOUNT, default=1.0, has_gradient=False)
    metric = Field(Scope.COORDINATE, None, "metric", POSITIVE, default=1.0, has_gradient=False)
    # In a step, v − stepsize·gradient takes the place of v, and v that of the center.
    gradient = Field(Scope.COORDINATE, None, "gradient", has_gradient=False)
    stepsize = Field(Scope.VECTOR, None, "stepsize", AMOUNT, has_gradient=False)
    # On the host, where the segments of each row of v start, and where the last ends.
    offsets = Field(Scope.BATCH, None, "segments", has_gradient=False)
    # In the layers, each position's segment. A number of each vector then has one for each segment.
    labels = Field(Scope.BATCH, None, "segments", has_gradient=False)

    lower = Field(Scope.COORDINATE, "Box", "lower", LOWER, default=-math.inf)
    upper = Field(Scope.COORDINATE, "Box", "upper", UPPER, default=math.inf)

    total = Field(Scope.VECTOR, "Simplex", "total", AMOUNT)

    ball_radius = Field(Scope.VECTOR, "L1Ball", "radius", RADIUS, default=math.inf)
    ball_center = Field(Scope.COORDINATE, "L1Ball", "center", default=0.0, may_be_complex=True)
    ball_weights = Field(
        Scope.COORDINATE, "L1Ball", "weights", AMOUNT, default=1.0, has_gradient=False
    )

    l2_radius = Field(Scope.VECTOR, "L2Ball", "radius", RADIUS, default=math.inf)
    l2_center = Field(Scope.COORDINATE, "L2Ball", "center", default=0.0, may_be_complex=True)

    A = Field(Scope.MATRIX, "Polyhedron", "A")  # Dense, or SciPy's CSR.
    row_lower = Field(Scope.ROW, "Polyhedron", "lower", LOWER)
    row_upper = Field(Scope.ROW, "Polyhedron", "upper", UPPER)
    # In a framework, which cannot trace a SciPy matrix, these three take the place of a sparse A.
    A_data = Field(Scope.BATCH, "Polyhedron", "A.data", has_gradient=False)
    A_indices = Field(Scope.BATCH, "Polyhedron", "A.indices", has_gradient=False)
    A_indptr = Field(Scope.BATCH, "Polyhedron", "A.indptr", has_gradient=False)
    # A dict in which the set keeps what the solver derives from A.
    A_cache = Field(Scope.BATCH, "Polyhedron", "cache", has_gradient=False)

    # On the host: sets that miss each other by this share of their size count as touching.
    slack = 0.0
    # If these vectors were taken out of a larger problem, it gives that problem's `place` for each.
    namer: Callable[[int], str] | None = None

    def __init__(self, operator: Operator, fields: Fields) -> None:
        self.operator, self.fields = operator, fields

    def or_default(self, name: str) -> AnyArray:
        return self.fields.get(name, FIELDS[name].default)

    @property
    def n_segments(self) -> int:
        """In the layers, how many vectors the last axis holds."""
        numbers = list(of_each_vector(self.fields))
        count: int = numbers[0].shape[-1] if numbers else 1
        return count

    def with_fields(self, fields: Fields) -> "Problem":
        """The same problem with only these fields."""
        other = Problem(self.operator, fields)
        other.slack, other.namer = self.slack, self.namer
        return other

    def replace(self, **changes: AnyArray) -> "Problem":
        """A copy with some fields changed. None removes one."""
        merged = {**self.fields, **changes}
        return self.with_fields({k: value for k, value in merged.items() if value is not None})

    def bounds(self) -> tuple[AnyArray, AnyArray]:
        """On the host, the bounds on each coordinate, those of a simplex included."""
        if self.lower is None and self.total is not None:
            return 0.0, math.inf
        return self.or_default("lower"), self.or_default("upper")

    def vectors(self, chosen: Array) -> "Problem":
        """On the host, the problem for the vectors with these indices."""

        def taken(field: Field, value: AnyArray) -> AnyArray:
            has_batch = field.scope is not Scope.BATCH and np.ndim(value) > field.own_axes
            return value[chosen] if has_batch and len(value) > 1 else value

        other = self.with_fields({k: taken(FIELDS[k], a) for k, a in self.fields.items()})
        other.namer = lambda i: self.place(int(chosen[i]))
        return other

    def place(self, i: int) -> str:
        """On the host, the words with which an error names vector i."""
        return self.namer(i) if self.namer else place(i, len(self.v), self.offsets)


# The fields of an operator on the norm Σ weightsᵢ·|xᵢ − centerᵢ|.
WITH_L1_NORM = frozenset({"v", "parameter", "center", "weights", "metric"})


def place(i: int, n_rows: int, offsets: Array | None, names: Array | None = None) -> str:
    if offsets is None:
        return f" in vector {i} of the batch" if n_rows > 1 else ""
    row, segment = divmod(i, len(offsets) - 1)
    label = segment if names is None else shown(names[segment])
    return f" in segment {label}" + (f" of vector {row} of the batch" if n_rows > 1 else "")


def of_each_vector(fields: Fields) -> Iterator[AnyArray]:
    """The values of the fields that have a number for each vector."""
    return (value for name, value in fields.items() if FIELDS[name].scope is Scope.VECTOR)


def fields_of(*owners: str) -> frozenset[str]:
    """The names of the fields that these sets fill."""
    return frozenset(name for name, field in FIELDS.items() if field.owner in owners)


def require(
    names: Collection[str], accepted: Collection[str], solver: str, advice: str = ""
) -> None:
    """Refuses any field that the solver has not listed, since it would be ignored."""
    for name in names:
        if name not in accepted:
            field = FIELDS[name]
            what = field.keyword or "a penalty"
            if field.owner is not None:
                what = f"the constraint's {field.owner}"
                if any(FIELDS[other].owner == field.owner for other in accepted):
                    what += f" with {field.keyword}"
            raise ValueError(f"{solver} cannot take {what}{advice}")
