"""The differentiable operators. Pickles from release 0.3 look for them in this module."""

from disfom._compat import torch_graphs
from disfom.torch._layers import operations
from disfom.torch._layers.functions import l1, l1_ball, l1_squared, linf, project, sparsemax

__all__ = ["l1", "l1_ball", "l1_squared", "linf", "project", "sparsemax"]

torch_graphs.register(operations.LIBRARY)
