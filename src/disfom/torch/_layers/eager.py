"""Sparsemax in plain eager mode, where a small batch would spend its time in torch's dispatch."""

import torch
from torch import Tensor

from disfom._operators import PROJECT
from disfom._problem.record import Problem
from disfom._sets.simplex import Simplex
from disfom._solvers.solve import solve
from disfom.torch._layers import autograd, modes

_SIMPLEX = Simplex()


def _is_plain(tensor: Tensor) -> bool:
    """True if it is in the host's memory, with no transform or tracer at work."""
    return (
        modes.is_plain(tensor)
        and tensor.is_cpu
        and tensor.dtype in (torch.float32, torch.float64)
        and tensor.layout == torch.strided
    )


class _Sparsemax(torch.autograd.Function):
    @staticmethod
    def forward(ctx: autograd.Context, v: Tensor) -> Tensor:
        array = v.numpy(force=True)
        x = torch.from_numpy(
            solve(PROJECT, array, None, _SIMPLEX, axis=-1, workers=torch.get_num_threads())
        )
        ctx.save_for_backward(x)
        return x

    @staticmethod
    def backward(ctx: autograd.Context, g: Tensor) -> Tensor:
        (x,) = ctx.saved_tensors
        p = Problem(PROJECT, {"v": x, "total": x.new_ones((1,) * x.ndim)})
        answer = {"x": x, "multipliers": x.new_zeros((*x.shape[:-1], 1))}
        found: Tensor = autograd.derivative(p, answer, ["v"]).pull_back({"x": g}, ["v"])["v"]
        return found


def sparsemax(v: Tensor, dim: object) -> Tensor | None:
    """Returns None if the call needs the general path, as NaN and bad arguments do."""
    if not (type(dim) is int and _is_plain(v) and v.ndim and dim in (-1, v.ndim - 1)):
        return None
    try:
        x: Tensor = _Sparsemax.apply(v)
    except ValueError:
        return None
    return x
