"""Checks and rounds the values of the fields on the host, as the table of fields says."""

import math

import numpy as np

from disfom._checks import checks
from disfom._checks.arguments import amounts
from disfom._checks.errors import InfeasibleError
from disfom._checks.types import AnyArray, Array, DType
from disfom._problem.fields import AMOUNT, FIELDS, FINITE, Field, Scope
from disfom._problem.operator import Operator
from disfom._problem.record import Fields

_FLOAT64 = np.dtype(np.float64)


def check_range(limits: tuple[float, float], values: Array, name: str) -> None:
    """Raises ValueError if a value is out of a field's range. Bounds are checked in pairs."""
    if limits == FINITE:
        checks.finite(values, name)
    elif limits[0] >= 0:
        amounts(values, name, limits[1], limits[0])


def _leave_room(lower: Array, upper: Array) -> bool:
    """True if each pair of bounds has a finite number between them."""
    # Compare arrays or Python floats, and never NumPy's scalars. Those are slow, and NumPy 1 would
    # round one to the other bound's dtype.
    low, high = (
        np.atleast_1d(lower, upper) if lower.ndim or upper.ndim else (lower.item(), upper.item())
    )
    fine = (low <= high) & (low < math.inf) & (high > -math.inf)
    return fine is True or bool(np.all(fine))


def check_bounds(lower: Array, upper: Array) -> None:
    """Raises an error unless the bounds, on coordinates or on rows, leave room for a number."""
    try:
        if _leave_room(lower, upper):
            return
    except ValueError:
        raise ValueError(
            f"lower and upper have shapes {lower.shape} and {upper.shape}, which do not broadcast"
        ) from None
    for name, bound in (("lower", lower), ("upper", upper)):
        if np.isnan(bound).any():
            raise ValueError(f"{name} holds NaN; use an infinity where there is no bound")
    if (np.atleast_1d(lower) > np.atleast_1d(upper)).any():
        raise InfeasibleError("lower must not exceed upper")
    raise InfeasibleError("lower must be below +inf and upper above -inf")


def check_fields(operator: Operator, fields: Fields) -> None:
    """Checks a layer's parameter and sets. The kernels check the operator's other fields."""
    for name, value in fields.items():
        field = FIELDS[name]
        if name == "parameter" or (field.owner and field.scope is not Scope.BATCH):
            values = value.data if checks.is_sparse(value) else value
            check_range(field.limits_under(operator), values, field.title_under(operator))
    for lower, upper in (("lower", "upper"), ("row_lower", "row_upper")):
        if lower in fields:
            check_bounds(fields[lower], fields[upper])


def require_real(field: Field, value: AnyArray) -> None:
    """Refuses a ball's complex center, where the point is real."""
    if checks.is_complex(value):
        raise TypeError(f"{field.title} is complex, but the point is real")


def _narrowed(field: Field, value: Array | float, dtype: DType) -> Array:
    array = checks.rounded(np.asarray(value), dtype)
    return checks.finite(array, field.title) if field.limits in (FINITE, AMOUNT) else array


def rounded(fields: Fields, dtype: DType) -> Fields:
    """Checked fields, for a vector of this dtype. On a simplex, `lower` is at least 0."""
    result, narrows = dict(fields), dtype.itemsize < 8
    for name, value in fields.items():
        field = FIELDS[name]
        if field.may_be_complex:
            require_real(field, value)
        if field.is_rounded:
            may_overflow = narrows and field.owner is not None
            result[name] = (
                _narrowed(field, value, dtype) if may_overflow else np.asarray(value, dtype)
            )
        elif type(value) is np.ndarray:
            result[name] = checks.rounded(value, _FLOAT64)
    if "lower" in result:
        lower, upper = result["lower"], result["upper"]
        if narrows and not _leave_room(lower, upper):
            raise InfeasibleError(f"constraint's lower or upper leaves no finite {dtype} value")
        if "total" in result:
            if (upper < 0).any():
                raise InfeasibleError(
                    "the feasible set is empty: constraint's upper is below 0, on a Simplex"
                )
            result["lower"] = np.where(lower >= 0, lower, dtype.type(0))
    return result


def widened(fields: Fields) -> Fields:
    """The same rounded values, for a solver that works in float64."""
    return {
        name: value.astype(_FLOAT64, copy=False) if FIELDS[name].is_rounded else value
        for name, value in fields.items()
    }


def narrow(answer: Array, x: Array) -> None:
    """Writes an answer in float64 to `x`, unless it is too large for that dtype."""
    try:
        with np.errstate(over="raise", under="ignore"):
            x[...] = answer.astype(x.dtype)
    except FloatingPointError:
        raise OverflowError("the answer is too large for its dtype") from None
