"""Checks a SciPy sparse matrix, in time and memory that follow its stored entries."""

import numpy as np
import scipy.sparse

from disfom._checks import checks


def matrix(value: scipy.sparse.sparray, name: str) -> scipy.sparse.csr_array:
    """Returns a finite real matrix as CSR, in its own dtype unless that is wider than float64."""
    if value.ndim != 2:
        raise ValueError(f"{name} must be a matrix, but has shape {value.shape}")
    if value.dtype.kind == "c":
        raise TypeError(f"{name} must be real, but is complex")
    csr = scipy.sparse.csr_array(value)
    if csr.dtype.itemsize > 8:
        csr = csr.astype(np.float64)
    checks.finite(np.array([csr.data.min(initial=0), csr.data.max(initial=0)]), name)
    return csr
