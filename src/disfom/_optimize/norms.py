"""Measures vectors of any shape and scale, without overflow or underflow."""

import numpy as np

from disfom import _prox
from disfom._checks.types import Array

# These are the ℓ∞ norm of one array and the ℓ∞ distance between two. Each is NaN if an entry is.
largest = distance = _prox.distance


def same_direction(a: Array, b: Array) -> bool:
    """Whether ⟨a, b⟩ ≥ 0."""
    return bool(np.vdot(a, b / (largest(b) or 1.0)) >= 0)
