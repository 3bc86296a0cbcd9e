"""The operators as differentiable functions for JAX."""

from disfom._checks.errors import missing_package

try:
    import jax  # noqa: F401
except ImportError as error:
    raise missing_package("jax", "disfom.jax", "jax") from error

from disfom.jax._layers import (
    entmax,
    entmax_loss,
    l1,
    l1_ball,
    l1_squared,
    linf,
    project,
    sparsemax,
)

__all__ = ["entmax", "entmax_loss", "l1", "l1_ball", "l1_squared", "linf", "project", "sparsemax"]

# A pickle names each function by its public home, so that its file can move.
for _name in __all__:
    globals()[_name].__module__ = __name__
