"""Least squares and quadratics on a set. This arranges the arguments for the active set in C."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from disfom import _prox
from disfom._array.rounding import default_slack
from disfom._checks import checks
from disfom._checks.arguments import amounts, thread_count, working_array
from disfom._checks.errors import InfeasibleError
from disfom._checks.labels import AxisIndex
from disfom._checks.types import Array, Matrix, Shape
from disfom._operators import PROJECT
from disfom._problem import alignment, matrices, record
from disfom._problem.axes import Axes
from disfom._problem.fields import FIELDS, Scope
from disfom._sets import Constraint, ConvexSet, as_set
from disfom._solvers.info import Info
from disfom._solvers.solve import solve as solve_prox

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

_FLOAT64 = np.dtype(np.float64)
_ACCEPTED = record.fields_of("Box", "Simplex", "L1Ball", "Polyhedron")
# The rows are made dense, and their basis has the square of this many entries.
_MOST_ROWS = 4096
_SHAPE_HINTS = {
    (): "; repeat a number with numpy.full",
    (1,): "; flatten a column with numpy.ravel",
}


def least_squares(
    A: ArrayLike | Matrix,
    b: ArrayLike,
    *,
    l1: ArrayLike = 0,
    l2: ArrayLike = 0,
    center: ArrayLike | None = None,
    constraint: Constraint = None,
    start: ArrayLike | None = None,
    workers: int = 1,
    return_info: bool = False,
) -> Any:
    """Least squares on a set, with an ℓ1 and a ridge penalty, solved exactly by an active set.

    It is the x in `constraint` that minimises ½‖Ax − b‖² + Σ l1ᵢ·|xᵢ − cᵢ| + ½Σ l2ᵢ·(xᵢ − cᵢ)²,
    where c is `center`. There is no tolerance: the optimality conditions are checked, and hold to
    rounding. A coordinate that rests has the bits of its center or bound. If many points are
    optimal, only independent columns end away from every bound, their center and their start.

    Parameters
    ----------
    A : array_like or SciPy sparse matrix
        Of shape (m, n). A dense one of shape (..., m, n) gives each vector of a batch its own.
    b : array_like
        Of shape (..., m). The last axis is the vector, and the others are a batch.
    l1, l2 : array_like
        At least 0. They broadcast to x, as `center`, `start` and the set do, and may add axes to
        the batch. So ``l1=penalties[:, None]`` is a path, each point of which starts from the last.
    center : array_like, optional
        The default is the origin.
    constraint : optional
        A Box, Simplex, L1Ball or Polyhedron, several joined by & with at most one Simplex and one
        L1Ball, or SciPy's Bounds or LinearConstraint.
    start : array_like, optional
        A guess, such as the answer to a similar problem. It need not be in the set.
    workers : int
        The most threads to use on a batch, or −1 for all cores. The answer does not depend on it.
    return_info : bool
        Also return the multipliers, as an `Info` whose `tau` is 1 for the weights `l1`. Minus the
        gradient of the squares takes the place of v − x there.

    Returns
    -------
    ndarray, or (ndarray, Info)
        x has shape (..., n). It is float32 if `A` and `b` are, but is computed in float64.

    Raises
    ------
    InfeasibleError
        If the set is empty.
    SolverError
        If the problem is too ill-conditioned for the optimality conditions to be met.
    ValueError
        If over 4,096 coordinates would be free, or a polyhedron has over 4,096 rows.
    OverflowError
        If the data's squares are beyond the range of float64, or x is beyond that of its dtype.

    Examples
    --------
    >>> from disfom import Simplex, prox
    >>> x = prox.least_squares([[1, 0, 2], [0, 1, 2]], [0.5, 0], constraint=Simplex())
    >>> x.round(12).tolist()
    [0.75, 0.25, 0.0]
    """
    own = {"l1": l1, "l2": l2, "center": center, "start": start}
    return solve({"A": A, "b": b}, own, as_set(constraint), workers, return_info)


def quadratic(
    H: ArrayLike | Matrix,
    g: ArrayLike,
    *,
    l1: ArrayLike = 0,
    center: ArrayLike | None = None,
    constraint: Constraint = None,
    start: ArrayLike | None = None,
    workers: int = 1,
    return_info: bool = False,
) -> Any:
    """The x in `constraint` that minimises ½xᵀHx + gᵀx + Σ l1ᵢ·|xᵢ − centerᵢ|, solved exactly.

    That is the proximal step in a full metric. The other arguments, the result and the errors are
    those of `disfom.prox.least_squares`, which is more accurate where H is AᵀA. It also raises
    ValueError if the objective is unbounded below on the set, or `H` is not as below.

    Parameters
    ----------
    H : array_like or SciPy sparse matrix
        Symmetric and positive semidefinite, but for the rounding of its dtype. It has shape (n, n),
        or is dense and of shape (..., n, n).
    g : array_like
        Of shape (..., n).

    Examples
    --------
    >>> from disfom import prox
    >>> prox.quadratic([[4, 1], [1, 2]], [-3, -1], l1=1).tolist()
    [0.5, 0.0]
    """
    own = {"l1": l1, "center": center, "start": start}
    return solve({"H": H, "g": g}, own, as_set(constraint), workers, return_info)


least_squares.__module__ = quadratic.__module__ = "disfom.prox"


@_prox.in_default_mode
def solve(
    data: dict[str, Any],
    own: dict[str, Any],
    region: ConvexSet | None,
    workers: int,
    return_info: bool,
    n_outside: int = 0,
    may_end: bool = False,
) -> Any:
    """`data` has A and b, or H and g, by name, and `own` the arguments that broadcast to x. The
    last `n_outside` columns, such as an intercept's, are left out of those and of the set.
    With `may_end`, a single path has NaN from the point that needs too many free coordinates."""
    (name, given), (b_name, b) = data.items()
    matrix, b = _matrix(given, name), working_array(b, b_name)
    if matrix.ndim < 2 or b.shape[-1:] != matrix.shape[-2:-1]:
        raise ValueError(
            f"{name} must be a matrix with a row for each entry on the last axis of {b_name}, but "
            f"their shapes are {matrix.shape} and {b.shape}" + _SHAPE_HINTS.get(b.shape[-1:], "")
        )
    dtype, width = np.result_type(matrix.dtype, b.dtype), matrix.shape[-1]
    of_set = checked_fields(region, "prox.quadratic" if name == "H" else "prox.least_squares")
    arrays = {k: _coordinates(a, k) for k, a in own.items() if a is not None or k in ("l1", "l2")}
    shapes = {name: matrix.shape[:-2], b_name: b.shape[:-1]}
    batch = _batch_shape(shapes | {k: a.shape[:-1] for k, a in arrays.items()}, of_set)
    axes = Axes((*batch, width - n_outside), -1)
    _check_alignment(data, own, region, axes)
    problem = _arranged(arrays, of_set, axes, default_slack(dtype))

    which = np.empty((2, *batch), np.intp)
    which[0], which[1] = (np.arange(math.prod(s)).reshape(s) for s in shapes.values())
    columns, allowance = _checked_hessian(matrix) if name == "H" else (matrix, None)
    columns = columns.astype(_FLOAT64, copy=False)
    if isinstance(columns, np.ndarray):
        columns = np.require(columns.swapaxes(-1, -2), requirements=["C", "A"])
    x, b = np.empty((axes.n_vectors, width)), np.require(b, _FLOAT64, ["C", "A"])
    try:
        y, steps = _prox.solve_quadratic(
            columns, allowance, b, which, problem, x, thread_count(workers), may_end
        )
    except InfeasibleError:  # The projection's own error names the cause.
        solve_prox(PROJECT, np.zeros(axes.shape), None, region, axis=-1)
        raise
    except OverflowError:  # C finds a NaN by its square, which saves a pass over the data here.
        checks.finite(matrix.data if checks.is_sparse(matrix) else matrix, name)
        checks.finite(b, b_name)
        raise
    answer = x if dtype == _FLOAT64 else checks.rounded(x, dtype)
    if answer is not x and not np.isfinite(answer).all():
        raise OverflowError("the answer is too large for float32")
    answer = answer.reshape(*batch, width)
    if not return_info:
        return answer
    balls = int("ball_radius" in of_set)
    found = {"tau": np.ones(len(x)), "mu": 0 - y[:, :balls].sum(axis=1), "iterations": steps}
    found |= {"y": y[:, balls:]} if "A" in of_set or "total" in of_set else {}
    return answer, Info(**{k: matrices.per_vector(a, axes) for k, a in found.items()})


def checked_fields(region: ConvexSet | None, solver: str) -> record.Fields:
    """The set's fields, or an error if the active set cannot take them."""
    of_set = {} if region is None else region._host_fields(_FLOAT64)
    record.require(of_set, _ACCEPTED, solver, "; use disfom.minimize")
    return of_set


def _matrix(given: Any, name: str) -> Matrix:
    if not checks.is_sparse(given) or given.ndim != 2:
        return working_array(given, name)
    matrix = given.tocsc(copy=True)
    matrix.data = working_array(matrix.data, name)
    matrix.check_format()
    matrix.sum_duplicates()
    return matrix


def _coordinates(value: object, name: str) -> Array:
    if name in ("l1", "l2"):
        return np.asarray(amounts(value, name))
    return checks.finite(checks.rounded(checks.real_array(value, name), _FLOAT64), name)


def _batch_shape(shapes: dict[str, Shape], of_set: record.Fields) -> Shape:
    """What these arguments' batches and the set's broadcast to."""
    ndim = max(map(len, shapes.values()))
    for name, value in of_set.items():
        field, shape = FIELDS[name], getattr(value, "shape", ())
        # A number for each vector may have kept the vector's axis, with length 1.
        is_bare = field.scope is Scope.VECTOR and (shape[-1:] != (1,) or len(shape) <= ndim)
        shapes[f"{field.owner}'s {field.keyword}"] = shape if is_bare else shape[: -field.own_axes]
    try:
        return np.broadcast_shapes(*set(shapes.values()))
    except ValueError:
        listed = ", ".join(f"{shape} in {name}" for name, shape in shapes.items() if shape)
        raise ValueError(f"the batch shapes do not broadcast: {listed}") from None


def _check_alignment(
    data: dict[str, Any], own: dict[str, Any], region: ConvexSet | None, axes: Axes
) -> None:
    matrix, b = (alignment.of_points({name: value}) for name, value in data.items())
    rows = [a._replace(name=f"{a.name}'s rows", axes=a.axes[:-1]) for a in matrix] + b
    if "A" in data:  # Its rows line up with the last axis of b, but not with that of x.
        alignment.check_aligned(rows)
        rows = [a._replace(axes=(*a.axes[:-1], AxisIndex())) for a in b]
    columns = [
        a._replace(name=f"{a.name}'s columns", axes=a.axes[:-2] + a.axes[-1:]) for a in matrix
    ]
    others = [*alignment.of_points(own), *(region._indexed if region else ())]
    alignment.check_aligned(rows + columns + others, axes)


def _arranged(
    arrays: dict[str, Array], of_set: record.Fields, axes: Axes, slack: float
) -> record.Problem:
    """The set's fields and these arrays, each with at most an axis for the batch and one more."""
    if "A" in of_set and of_set["A"].shape[-2] > _MOST_ROWS:
        raise ValueError(f"constraint may have at most {_MOST_ROWS} rows; use disfom.minimize")
    problem = matrices.arranged(PROJECT, {"v": np.empty(axes.shape), **of_set}, axes, slack)
    for name, value in problem.fields.items():
        scope = FIELDS[name].scope
        if scope in (Scope.VECTOR, Scope.ROW, Scope.MATRIX):
            a = np.array(value.toarray() if checks.is_sparse(value) else value, order="C", ndmin=2)
            if scope is Scope.MATRIX:
                a = a.reshape(math.prod(a.shape[:-2]), math.prod(a.shape[-2:]))
            problem.fields[name] = a
    for name, array in arrays.items():
        checks.broadcast(array, axes.shape, name, "the shape of x,")
        if name == "start" or array.any():
            problem.fields[name] = matrices.of_coordinates(array, axes, FIELDS["center"], PROJECT)
    return problem


def _checked_hessian(given: Matrix) -> tuple[Matrix, float]:
    """The symmetric part of H, and an allowance for the rounding of its dtype. With its diagonal
    scaled to 1 and raised by that allowance, H must have only positive pivots."""
    n, eps, is_sparse = given.shape[-1], np.finfo(given.dtype).eps, checks.is_sparse(given)
    if given.shape[-2] != n:
        raise ValueError(f"H must be square, but has shape {given.shape}")
    checks.finite(given.data if checks.is_sparse(given) else given, "H")
    H: Any = given.astype(_FLOAT64, copy=False)
    diagonal = H.diagonal() if is_sparse else H.diagonal(0, -2, -1)
    scale = np.maximum(np.abs(diagonal), np.finfo(_FLOAT64).tiny) ** -0.5
    shift = 16 * (math.sqrt(n) * float(eps) + n * math.ulp(1))
    with np.errstate(all="ignore"):
        if is_sparse:
            import scipy.sparse.linalg

            unit = scipy.sparse.diags(scale) @ H @ scipy.sparse.diags(scale)
            skew, H = (unit - unit.T).data, (H / 2 + H.T / 2).tocsc()
        else:
            unit = scale[..., None] * H * scale[..., None, :]
            skew, H = unit - unit.swapaxes(-1, -2), H / 2 + H.swapaxes(-1, -2) / 2
        # An inverse is symmetric only to an epsilon times its condition number.
        if (np.abs(skew) > math.sqrt(eps)).any():
            raise ValueError("H must be symmetric, but differs from its transpose")
        try:
            if is_sparse:
                unit = ((unit + unit.T) / 2 + shift * scipy.sparse.identity(n)).tocsc()
                lu = scipy.sparse.linalg.splu(unit, "MMD_AT_PLUS_A", diag_pivot_thresh=0)
                pivots = lu.U.diagonal() * (lu.perm_r == lu.perm_c)
            else:
                unit = (unit + unit.swapaxes(-1, -2)) / 2 + shift * np.eye(n)
                pivots = np.linalg.cholesky(unit).diagonal(0, -2, -1)
        except (np.linalg.LinAlgError, RuntimeError):
            pivots = np.zeros(1)
    if not (pivots > 0).all():
        raise ValueError(
            "H must be positive semidefinite, but with its diagonal scaled to 1 it has an "
            f"eigenvalue below the {-shift:.0e} that {given.dtype} allows; if rounding is the "
            "cause, keep the dtype in which H was computed, or add a small share of its diagonal"
        )
    return H, shift
