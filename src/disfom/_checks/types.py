"""The type aliases that all layers share."""

from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

if TYPE_CHECKING:
    import scipy.sparse

Array: TypeAlias = np.ndarray[Any, np.dtype[Any]]
DType: TypeAlias = np.dtype[Any]
Axis: TypeAlias = int | tuple[int, ...] | None
Shape: TypeAlias = tuple[int, ...]
SparseMatrix: TypeAlias = "scipy.sparse.sparray"
Matrix: TypeAlias = "Array | SparseMatrix"
# An array of NumPy, torch or JAX. The three have no type in common.
AnyArray: TypeAlias = Any
# The module that works on such an array: `numpy`, `torch` or `jax.numpy`.
Namespace: TypeAlias = Any
