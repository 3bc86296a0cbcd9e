"""Turns a layer's arguments into tensors, and sends them to the array form or to the host."""

from typing import Any, cast

import torch
from torch import Tensor
from torch.autograd import forward_ad

from disfom._autodiff.arguments import Axes, is_native, name_of, problem_of
from disfom._checks import frameworks
from disfom._problem.penalties import Penalty
from disfom._problem.record import CONSTANT, Problem
from disfom._sets import Constraint, as_set
from disfom._solvers.array import operators
from disfom.torch._backend import TorchBackend, by_sorting
from disfom.torch._layers import operations

Dim = int | tuple[int, ...] | None
_BACKEND = TorchBackend()
_is_exporting = getattr(torch.compiler, "is_exporting", lambda: False)  # from torch 2.7


def _is_differentiated(tensor: Tensor) -> bool:
    if tensor.requires_grad and torch.is_grad_enabled():
        return True
    return not torch.compiler.is_compiling() and forward_ad.unpack_dual(tensor).tangent is not None


def apply(
    penalty: Penalty,
    given: dict[str, Any],
    constraint: Constraint,
    dim: Dim,
    method: str,
    empty_rows: bool = False,
) -> Tensor:
    v = given["v"]
    if not isinstance(v, Tensor) or not v.is_floating_point() or v.layout != torch.strided:
        kind = f"a {v.layout} {v.dtype}" if isinstance(v, Tensor) else f"a {type(v).__name__}"
        raise TypeError(f"v must be a dense tensor of real floats, but is {kind}")
    region, axes = as_set(constraint), Axes(v.shape, dim, "dim")
    leaves_host = not v.is_cpu or _is_exporting() or torch.jit.is_tracing()  # type: ignore[attr-defined]
    native = is_native(method, leaves_host, penalty, region)
    dtype = torch.float64 if v.dtype == torch.float64 else torch.float32
    device = v.device if native or v.is_meta else torch.device("cpu")

    def convert(value: Any, role: str) -> Tensor:
        # The host takes a set's data and the parameter in float64, as `disfom.prox` does.
        wanted = dtype if native or role in ("v", "center", "weights") else torch.float64
        if isinstance(value, (float, int, torch.SymFloat, torch.SymInt)):
            return torch.full((), 1.0, dtype=wanted, device=device).mul(cast(float, value))
        tensor: Tensor = frameworks.as_tensor(value)
        if tensor.is_complex():
            raise TypeError(f"{name_of(role, penalty)} must be real, but is complex")
        if role in CONSTANT and _is_differentiated(tensor):
            raise ValueError(
                f"{name_of(role, penalty)} requires a gradient, but weights and A are constants; "
                "detach it"
            )
        exact = role in ("A_indices", "A_indptr") or (not native and tensor.dtype == dtype)
        return tensor.to(device, tensor.dtype if exact else wanted)

    p = problem_of(axes, penalty, given, region, convert)
    x = (
        _natively(penalty, p, empty_rows)
        if native
        else operations.solve(penalty.code, empty_rows, p)
    )
    result: Tensor = axes.restored(x).to(v.device, v.dtype)
    return result


def _natively(penalty: Penalty, p: Problem, empty_rows: bool) -> Any:
    if not torch.jit.is_tracing() and p.v.shape[-1] == 0:  # type: ignore[attr-defined]
        return p.v.clone()
    return operators.solve(_BACKEND, by_sorting, penalty, p, empty_rows)[0]
