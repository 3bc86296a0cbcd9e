"""The differentiable operators. Pickles from release 0.3 look for them in this module."""

from disfom.torch._layers import graph_format_1
from disfom.torch._layers.functions import l1, l1_ball, l1_squared, linf, project, sparsemax

__all__ = ["l1", "l1_ball", "l1_squared", "linf", "project", "sparsemax"]

graph_format_1.register()
