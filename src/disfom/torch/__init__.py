"""DISFOM as a PyTorch optimiser."""

from disfom.torch._disfom import DISFOM

__all__ = ["DISFOM"]
