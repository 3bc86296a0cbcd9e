"""Turns what users pass into arrays and numbers, or into an error that names the argument."""

import math
import numbers
import sys
from typing import TYPE_CHECKING, TypeGuard

import numpy as np

from disfom._checks.types import AnyArray, Array, SparseMatrix

if TYPE_CHECKING:
    from numpy.typing import DTypeLike

# The most entries that an argument may stand for without storing them. So many take 16 GiB in
# float32, and a pass over them takes seconds.
MOST_UNSTORED = 2**32


def is_a(value: object, module: str, name: str) -> bool:
    """`isinstance` without the import: a module that is not loaded has no instances."""
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def is_sparse(value: object) -> TypeGuard[SparseMatrix]:
    return is_a(value, "scipy.sparse", "sparray") or is_a(value, "scipy.sparse", "spmatrix")


def refuse_masked(value: object, name: str) -> None:
    """`numpy.asarray` would drop a mask in silence, also that of a list's rows. It would also put
    one of a column's categories in the place of Arrow's null."""
    if type(value) is np.ndarray:
        return
    columns = getattr(value, "columns", [value]) if type(value).__module__ == "pyarrow.lib" else ()
    for column in columns:
        if getattr(column, "null_count", 0):
            raise ValueError(f"{name} holds a missing value; fill or remove the nulls first")
    rows = value if isinstance(value, list | tuple) else [value]
    one_of_each_type = dict(zip(map(type, rows), rows, strict=True)).values()
    if any(is_a(row, "numpy.ma", "MaskedArray") for row in one_of_each_type):
        raise TypeError(f"{name} is a masked array; fill or remove the masked entries first")


def within_limits(array: Array, name: str) -> Array:
    """Refuses a broadcast view or an empty array that is too large to loop over."""
    if not 0 < array.size <= MOST_UNSTORED:
        reach = sum((n - 1) * abs(step) for n, step in zip(array.shape, array.strides, strict=True))
        stored = reach // array.itemsize + 1 if array.size else 0
        if math.prod(filter(None, array.shape)) > max(stored, MOST_UNSTORED):
            raise ValueError(
                f"{name} has shape {array.shape}, but a broadcast or empty array may stand for at "
                f"most {MOST_UNSTORED:,} entries"
            )
    return array


def without_repeats(array: Array) -> Array:
    """A view in which each axis that is broadcast has length 1."""
    if 0 not in array.strides:
        return array
    return array[tuple([slice(None if step else 1) for step in array.strides])]


def _require_dense(value: object, name: str) -> None:
    refuse_masked(value, name)
    if is_sparse(value):
        raise TypeError(f"{name} is a sparse matrix; pass {name}.toarray()")


def real_array(value: object, name: str) -> Array:
    """`value` as an array of floats: its own kind if it has one, and otherwise float64."""
    if type(value) is not np.ndarray:
        _require_dense(value, name)
    try:
        array: Array = without_bfloat16(np.asarray(without_bfloat16(value)))
    except (TypeError, ValueError, RuntimeError) as error:
        if getattr(value, "requires_grad", False) or is_a(value, "jax.core", "Tracer"):
            raise ValueError(
                f"{name} is being differentiated or traced, but must be a constant here; use the "
                "layers in disfom.torch or disfom.jax"
            ) from error
        raise ValueError(f"{name} cannot be read as an array of numbers: {error}") from error
    kind = within_limits(array, name).dtype.kind
    if kind == "f" and (array is value or not isinstance(value, list | tuple)):
        return array
    if kind == "c":
        raise TypeError(f"{name} must be real, but is complex")
    if kind == "O":
        for item in array.flat:
            if not (isinstance(item, numbers.Real | np.bool_) or is_a(item, "decimal", "Decimal")):
                raise TypeError(f"{name} must hold real numbers, but holds {item!r}")
    elif kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, but has dtype {array.dtype}")
    try:
        return rounded(array, np.float64)
    except OverflowError as error:
        raise ValueError(f"{name} holds a number too large for float64") from error


def is_complex(value: AnyArray) -> bool:
    if type(value) is np.ndarray:
        return bool(value.dtype.kind == "c")
    if is_a(value, "torch", "Tensor"):
        return bool(value.is_complex())
    try:
        return np.iscomplexobj(value)
    except (TypeError, ValueError, RuntimeError):  # `real_array` says why it cannot be read.
        return False


def complex_array(value: AnyArray, name: str) -> Array:
    _require_dense(value, name)
    array = np.asarray(value.resolve_conj() if is_a(value, "torch", "Tensor") else value)
    return within_limits(array, name)


def number_array(value: object, name: str) -> Array:
    """`value` as an array of real or complex floats."""
    return complex_array(value, name) if is_complex(value) else real_array(value, name)


def is_bfloat16(value: object) -> bool:
    dtype = getattr(value, "dtype", None)
    return dtype is not None and getattr(dtype, "kind", "V") == "V" and "bfloat16" in str(dtype)


def without_bfloat16(value: AnyArray) -> AnyArray:
    """NumPy lacks that type, and float32 holds each of its values."""
    if not is_bfloat16(value):
        return value
    return value.float() if is_a(value, "torch", "Tensor") else value.astype(np.float32)


def rounded(array: Array, dtype: "DTypeLike") -> Array:
    """`array` in `dtype`. What overflows becomes infinite, for the caller's checks to find."""
    if array.dtype == dtype:
        return array
    with np.errstate(over="ignore", under="ignore"):
        return array.astype(dtype)


def finite(array: Array, name: str) -> Array:
    if not np.isfinite(without_repeats(array)).all():
        raise ValueError(f"{name} must be finite in {array.dtype}, but holds NaN or infinity")
    return array


def shaped_like(value: object, name: str, x: Array) -> Array:
    """A gradient at `x`, dense and in its own precision."""
    array = real_array(value.toarray() if is_sparse(value) else value, name)
    if array.shape != x.shape:
        raise ValueError(f"{name} has shape {array.shape}, but x has shape {x.shape}")
    return array


def broadcast(array: Array, shape: tuple[int, ...], name: str, target: str) -> Array:
    if array.shape == shape:
        return array
    try:
        return np.broadcast_to(array, shape)
    except ValueError:
        raise ValueError(
            f"{name} has shape {array.shape}, which does not broadcast to {target} {shape}"
        ) from None


def number(value: object, name: str) -> float:
    """One real number, which may be infinite but is no NaN."""
    if not isinstance(value, float):
        array = real_array(value, name)
        if array.ndim:
            raise TypeError(f"{name} must be one number, but has shape {array.shape}")
        value = float(array)
    if math.isnan(value):
        raise ValueError(f"{name} must be a number, but is NaN")
    return float(value)


def nonnegative(value: object, name: str) -> float:
    result = number(value, name)
    if not 0 <= result < math.inf:
        raise ValueError(f"{name} must be finite and at least 0, but is {result}")
    return result


def positive(value: object, name: str) -> float:
    result = number(value, name)
    if not 0 < result < math.inf:
        raise ValueError(f"{name} must be finite and positive, but is {result}")
    return result


def count(value: object, name: str, least: int = 1) -> int:
    """A whole number. A float such as 1e4 is one."""
    if isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be a whole number, but is {value}")
    if not isinstance(value, numbers.Integral) and not number(value, name).is_integer():
        raise ValueError(f"{name} must be a whole number, but is {value}")
    result: int = int(value)  # type: ignore[call-overload]
    if result < least:
        raise ValueError(f"{name} must be at least {least}, but is {result}")
    return result


def generator(
    rng: "int | np.random.SeedSequence | np.random.Generator | None",
) -> "np.random.Generator":
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise type(error)(f"rng must be a seed or a numpy.random.Generator: {error}") from error


def norm_order(value: object) -> float:
    p = number(value, "p")
    if not 1 < p <= 2:
        raise ValueError(f"p must be above 1 and at most 2, but is {p}")
    return p
