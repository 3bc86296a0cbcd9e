"""Sparsemax in plain eager mode, where a small batch would spend its time in torch's dispatch."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from disfom import _prox
from disfom._problem.layout import Layout
from disfom._problem.penalties import NONE
from disfom._problem.record import Problem
from disfom._sets import Simplex
from disfom._solvers.solve import solve
from disfom.torch._layers import operations

_SIMPLEX = Simplex()


def _is_plain(tensor: Tensor) -> bool:
    """Whether it is in the host's memory, with no transform or tracer at work."""
    return (
        not torch.compiler.is_compiling()
        and type(tensor) is Tensor
        and tensor.is_cpu
        and tensor.dtype in (torch.float32, torch.float64)
        and tensor.layout == torch.strided
        and torch.autograd.forward_ad._current_level < 0
        and torch._C._functorch.maybe_current_level() is None
        and not torch._C._functorch.is_legacy_batchedtensor(tensor)
        and not torch._C._len_torch_dispatch_stack()
        and not torch._C._get_tracing_state()
    )


class _Sparsemax(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, v: Tensor) -> Tensor:
        threads = torch.get_num_threads()
        array = v.numpy(force=True)
        x = torch.from_numpy(
            solve(array, NONE, 0.0, None, None, _SIMPLEX, -1, None, "auto", None, threads, False)
        )
        ctx.save_for_backward(x)
        return x

    @staticmethod
    def backward(ctx: Any, g: Tensor) -> Any:
        (x,) = ctx.saved_tensors
        if torch.is_grad_enabled() or not _is_plain(g):
            p = Problem(x, total=x.new_ones((1,) * x.ndim))
            signs = x.new_zeros((*x.shape[:-1], 3), dtype=torch.int8)
            return operations.derivative(NONE.code, signs, p).pull_back(g, ["v"])["v"]
        answer, layout = x.numpy(force=True), Layout(tuple(x.shape), -1)
        zero, binds = np.zeros((1, 1), answer.dtype), np.ones(layout.rows, bool)
        arrays = layout.ordered(answer), layout.ordered(g.numpy(force=True))
        return torch.from_numpy(_prox.face_gradient(layout, *arrays, zero, None, None, binds))


def sparsemax(v: Any, dim: Any) -> Tensor | None:
    """None if the general way must be taken, which also deals with NaN and with bad arguments."""
    if not (type(dim) is int and _is_plain(v) and v.ndim and dim in (-1, v.ndim - 1)):
        return None
    try:
        x: Tensor = _Sparsemax.apply(v)
    except ValueError:
        return None
    return x
