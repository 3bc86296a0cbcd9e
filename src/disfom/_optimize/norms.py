"""Measures vectors of any shape and scale, without overflow or underflow."""

import numpy as np

from disfom._checks.types import Array


def largest(a: Array) -> float:
    """Returns the ℓ∞ norm, which is NaN if an entry is."""
    return max(float(a.max(initial=0)), -float(a.min(initial=0)))


def distance(a: Array, b: Array) -> float:
    """Returns the ℓ∞ distance."""
    with np.errstate(over="ignore"):
        return largest(a - b)


def same_direction(a: Array, b: Array) -> bool:
    """Whether ⟨a, b⟩ ≥ 0."""
    return bool(np.vdot(a, b / (largest(b) or 1.0)) >= 0)
