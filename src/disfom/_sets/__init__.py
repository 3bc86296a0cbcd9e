"""The feasible sets."""

import functools
import math
from abc import abstractmethod
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.optimize
import scipy.sparse
from numpy.typing import ArrayLike

from disfom._base import checks, tables
from disfom._base.checks import Array
from disfom._base.errors import InfeasibleError
from disfom._base.layout import Axis, Layout, broadcast
from disfom._base.value import Value

# Twice the kernels' promised error, so that every answer passes `contains`.
_SLACK_IN_EPS = 64
# Rows that depend on one another pass on rounding errors, multiplied by their condition number.
_POLYHEDRON_SLACK = 1e-10


def default_slack(dtype: np.dtype[Any]) -> float:
    return _SLACK_IN_EPS * float(np.finfo(dtype).eps)


class Parts(NamedTuple):
    """A set taken apart for one dtype, with None for what it lacks."""

    lower: Array | None = None
    upper: Array | None = None
    ball_center: Array | None = None
    ball_radius: Array | None = None
    slack: float = 0.0
    polyhedron: "Polyhedron | None" = None

    def arranged(self, layout: Layout) -> "Parts":
        """The same parts, as matrices that broadcast against the layout's rows."""
        if self.polyhedron is not None and self.polyhedron.A.shape[1] != layout.length:
            raise ValueError(
                f"constraint's A has {self.polyhedron.A.shape[1]} columns, "
                f"but the vector has {layout.length} coordinates"
            )
        radius = self.ball_radius
        return Parts(
            layout.operand(self.lower, "constraint's lower"),
            layout.operand(self.upper, "constraint's upper"),
            layout.operand(self.ball_center, "constraint's center"),
            None if radius is None else layout.parameter(radius, "constraint's radius"),
            self.slack,
            self.polyhedron,
        )


class ConvexSet(Value):
    """What the sets share. Each keeps its own read-only copy of its data.

    It is no ABC, because that would slow the `isinstance` in each call of `disfom.prox`.
    """

    @functools.cached_property
    def _parts_by_dtype(self) -> dict[np.dtype[Any], Parts]:
        return {}

    @abstractmethod
    def _take_apart(self, dtype: np.dtype[Any]) -> dict[str, Any]:
        """The fields of `Parts` that this set fills."""

    @abstractmethod
    def _holds(self, x: Array, parts: Parts, tol: float | None) -> Any:
        """Whether each row of the finite matrix `x` is in the set."""

    def _parts(self, dtype: np.dtype[Any]) -> Parts:
        parts = self._parts_by_dtype.get(dtype)
        if parts is None:
            parts = Parts(**self._take_apart(dtype), slack=default_slack(dtype))
            self._parts_by_dtype[dtype] = parts
        return parts

    def contains(self, x: ArrayLike, *, axis: Axis = None, tol: float | None = None) -> Any:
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
        array = checks.working_array(x, "x")
        tol = None if tol is None else checks.nonnegative(tol, "tol")
        layout = Layout(array.shape, axis)
        rows = layout.as_rows(array)
        parts = self._parts(array.dtype).arranged(layout)
        with np.errstate(all="ignore"):
            inside = self._holds(rows, parts, tol) & np.isfinite(rows).all(axis=1)
        return layout.per_vector(inside) if layout.batch_shape else bool(inside[0])

    def __and__(self, other: "Constraint") -> "ConvexSet":
        second = as_set(other)
        return self if second is None else _intersect(self, second)

    __rand__ = __and__


Constraint: TypeAlias = "ConvexSet | scipy.optimize.Bounds | scipy.optimize.LinearConstraint | None"


def _frozen(array: Array) -> Array:
    copy = np.array(array, order="C")
    copy.flags.writeable = False
    return copy


def _stored(value: object, name: str) -> Array:
    array = checks.real_array(value, name)
    return _frozen(checks.rounded(array, np.float32 if array.dtype.char == "f" else np.float64))


def _bounds(lower: object, upper: object) -> tuple[Array, Array]:
    low, high = _stored(lower, "lower"), _stored(upper, "upper")
    for name, bound in (("lower", low), ("upper", high)):
        if np.isnan(bound).any():
            raise ValueError(f"{name} holds NaN; use an infinity where there is no bound")
    try:
        # NumPy 1 would round a scalar to the other bound's dtype.
        crossed = np.atleast_1d(low) > np.atleast_1d(high)
    except ValueError:
        raise ValueError(
            f"lower and upper have shapes {low.shape} and {high.shape}, which do not broadcast"
        ) from None
    if crossed.any():
        raise InfeasibleError("lower must not exceed upper")
    if (low == math.inf).any() or (high == -math.inf).any():
        raise InfeasibleError("lower must be below +inf and upper above -inf")
    return low, high


def _largest(x: Array) -> Any:
    return np.abs(x).max(axis=1, keepdims=True, initial=0).astype(np.float64)


def bound_slack(size: Any, bound: Any, tol: float) -> Any:
    """By how much a value may pass `bound`, in a vector of this size."""
    return tol * np.maximum(size, np.where(np.isfinite(bound), np.abs(bound), 0))


def _between(values: Array, lower: Any, upper: Any, size: Any, tol: float) -> Any:
    inside = (lower <= values) & (values <= upper)
    if not inside.all():
        inside = (lower - values <= bound_slack(size, lower, tol)) & (
            values - upper <= bound_slack(size, upper, tol)
        )
    return inside.all(axis=1)


class Box(ConvexSet):
    """lower ≤ x ≤ upper. The bounds broadcast to the shape of x, and may be infinite."""

    __module__ = "disfom"
    _fields = ("lower", "upper")
    lower: Array
    upper: Array

    def __init__(self, lower: ArrayLike = -math.inf, upper: ArrayLike = math.inf) -> None:
        low, high = _bounds(lower, upper)
        self._set(lower=low, upper=high)

    def _take_apart(self, dtype: np.dtype[Any]) -> dict[str, Any]:
        lower, upper = checks.rounded(self.lower, dtype), checks.rounded(self.upper, dtype)
        if (lower == math.inf).any() or (upper == -math.inf).any():
            raise InfeasibleError(f"constraint's lower or upper leaves no finite {dtype} value")
        return {"lower": lower, "upper": upper}

    def _holds(self, x: Array, parts: Parts, tol: float | None) -> Any:
        return _between(
            x, parts.lower, parts.upper, _largest(x), parts.slack if tol is None else tol
        )


class L1Ball(ConvexSet):
    """‖x − center‖₁ ≤ radius. `center` broadcasts to the shape of x, `radius` to the batch's."""

    __module__ = "disfom"
    _fields = ("radius", "center")
    radius: Array
    center: Array | None

    def __init__(self, radius: ArrayLike, center: ArrayLike | None = None) -> None:
        self._set(
            radius=_frozen(checks.nonnegative_array(radius, "radius", allow_inf=True)),
            center=None if center is None else checks.finite(_stored(center, "center"), "center"),
        )

    def _take_apart(self, dtype: np.dtype[Any]) -> dict[str, Any]:
        center = self.center
        if center is not None:
            center = checks.finite(checks.rounded(center, dtype), "constraint's center")
        return {"ball_center": center, "ball_radius": self.radius}

    def _holds(self, x: Array, parts: Parts, tol: float | None) -> Any:
        excess, slack = ball_excess(x, parts, parts.slack if tol is None else tol)
        return excess <= slack


def ball_excess(x: Array, parts: Parts, tol: float) -> tuple[Any, Any]:
    """By how much each row lies outside the ball, and how much rounding can account for.

    A coordinate that equals the center's was not rounded, and earns no slack.
    """
    assert parts.ball_radius is not None
    center = 0.0 if parts.ball_center is None else parts.ball_center.astype(np.float64)
    radius = parts.ball_radius[:, 0]
    subnormal = float(np.finfo(x.dtype).smallest_subnormal) if tol else 0.0
    x = x.astype(np.float64, copy=False)
    excess = np.abs(x - center).sum(axis=1) - radius
    if not np.isfinite(excess).all():
        unit = 2.0**64
        scaled = (np.abs(x / unit - center / unit).sum(axis=1) - radius / unit) * unit
        excess = np.where(np.isfinite(excess), excess, scaled)
    slack = np.where(x != center, tol * np.abs(x) + subnormal, 0).sum(axis=1)
    return excess, slack + tol * np.where(radius < math.inf, radius, 0)


class Polyhedron(ConvexSet):
    """lower ≤ Ax ≤ upper, with A dense or SciPy sparse. Equal bounds make an equality."""

    __module__ = "disfom"
    _fields = ("A", "lower", "upper")
    A: Any
    lower: Array
    upper: Array
    _row_sizes: Array

    def __init__(self, A: Any, lower: ArrayLike = -math.inf, upper: ArrayLike = math.inf) -> None:
        if not scipy.sparse.issparse(A):
            A = np.atleast_2d(checks.real_array(A, "A"))
        A = tables.matrix(A, "A").astype(np.float64, copy=True)
        if scipy.sparse.issparse(A):
            A.sum_duplicates()
        else:
            A.flags.writeable = False
        for name, bound in zip(("lower", "upper"), _bounds(lower, upper), strict=True):
            per_row = broadcast(bound.astype(np.float64), A.shape[:1], name, "the rows of A,")
            self._set(**{name: _frozen(per_row)})
        self._set(A=A, _row_sizes=abs(A).sum(axis=1))

    def _take_apart(self, dtype: np.dtype[Any]) -> dict[str, Any]:
        return {"polyhedron": self}

    def _row_slack(self, parts: Parts) -> float:
        return max(parts.slack, _POLYHEDRON_SLACK)

    def _holds(self, x: Array, parts: Parts, tol: float | None) -> Any:
        values = (self.A @ x.T.astype(np.float64)).T
        tol = self._row_slack(parts) if tol is None else tol
        return _between(values, self.lower, self.upper, _largest(x) * self._row_sizes, tol)


class Intersection(ConvexSet):
    """An `L1Ball` or a `Polyhedron`, cut by a `Box`. Write it as `region & box`."""

    __module__ = "disfom"
    _fields = ("region", "box")
    region: L1Ball | Polyhedron
    box: Box

    def __init__(self, region: L1Ball | Polyhedron, box: Box) -> None:
        if not (isinstance(region, L1Ball | Polyhedron) and isinstance(box, Box)):
            raise TypeError(
                "only an L1Ball or a Polyhedron can be intersected with a Box, "
                f"not {type(region).__name__} with {type(box).__name__}"
            )
        self._set(region=region, box=box)

    def __repr__(self) -> str:
        return f"{self.region!r} & {self.box!r}"

    def _take_apart(self, dtype: np.dtype[Any]) -> dict[str, Any]:
        return self.region._take_apart(dtype) | self.box._take_apart(dtype)

    def _holds(self, x: Array, parts: Parts, tol: float | None) -> Any:
        return self.region._holds(x, parts, tol) & self.box._holds(x, parts, tol)


def _intersect(first: Any, second: Any) -> ConvexSet:
    if isinstance(first, Box):
        first, second = second, first
    if isinstance(first, Box):
        lower = np.maximum(first.lower, second.lower, dtype=np.float64)
        return Box(lower, np.minimum(first.upper, second.upper, dtype=np.float64))
    if isinstance(first, Intersection) and isinstance(second, Box):
        return _intersect(first.region, first.box & second)
    return Intersection(first, second)


def as_set(constraint: Any) -> ConvexSet | None:
    """The `constraint` argument as one of our sets."""
    if constraint is None or isinstance(constraint, ConvexSet):
        return constraint
    if isinstance(constraint, scipy.optimize.Bounds):
        # SciPy stores a scalar bound with shape (1,).
        return Box(*(b[0] if np.shape(b) == (1,) else b for b in (constraint.lb, constraint.ub)))
    if isinstance(constraint, scipy.optimize.LinearConstraint):
        return Polyhedron(constraint.A, constraint.lb, constraint.ub)
    raise TypeError(
        "constraint must be a Box, L1Ball, Polyhedron, an intersection made with &, or SciPy's "
        f"Bounds or LinearConstraint, but is a {type(constraint).__name__}"
    )


def parts_of(constraint: ConvexSet | None, dtype: np.dtype[Any], layout: Layout) -> Parts:
    return Parts() if constraint is None else constraint._parts(dtype).arranged(layout)
