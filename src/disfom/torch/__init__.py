"""The optimisers and the differentiable operators for PyTorch."""

from disfom._checks.errors import missing_package

try:
    import torch  # noqa: F401
except ImportError as error:
    raise missing_package("torch", "disfom.torch", "torch") from error

from disfom._compat.torch_checkpoints import load_old_checkpoint
from disfom.torch._layers.functions import (
    entmax,
    entmax_loss,
    l1,
    l1_ball,
    l1_squared,
    linf,
    project,
    sparsemax,
)
from disfom.torch._optim.adaptive import Adaptive
from disfom.torch._optim.proximal import DISFOM

__all__ = [
    "DISFOM",
    "Adaptive",
    "entmax",
    "entmax_loss",
    "l1",
    "l1_ball",
    "l1_squared",
    "linf",
    "load_old_checkpoint",
    "project",
    "sparsemax",
]

# A pickle names each function by its public home, so that its file can move.
for _name in __all__:
    globals()[_name].__module__ = __name__
