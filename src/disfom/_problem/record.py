"""A subproblem as a flat tuple of arrays, which is what a framework can trace."""

from typing import Any, NamedTuple


class Problem(NamedTuple):
    """None stands for what is absent. The last axis is the vector's, and the others broadcast."""

    v: Any
    parameter: Any = None  # the penalty's; its last axis has length 1, as for `radius` and `total`
    center: Any = None
    weights: Any = None
    lower: Any = None
    upper: Any = None
    radius: Any = None  # an L1Ball's
    ball_center: Any = None
    ball_weights: Any = None
    total: Any = None  # a Simplex's
    row_lower: Any = None  # a Polyhedron's, with an entry for each row on the last axis
    row_upper: Any = None
    A: Any = None  # dense, with one axis more; or with the next two, the arrays of a CSR matrix
    A_indices: Any = None
    A_indptr: Any = None


PER_COORDINATE = ("v", "center", "weights", "lower", "upper", "ball_center", "ball_weights")
PER_VECTOR = ("parameter", "radius", "total")
CONSTANT = ("weights", "ball_weights", "A", "A_indices", "A_indptr")
