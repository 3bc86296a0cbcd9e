"""Turns a layer's arguments into tensors, and sends them to the array form or to the host."""

from typing import cast

import torch
from torch import Tensor
from torch.autograd import forward_ad

from disfom._autodiff.arguments import INDICES, is_native, problem_of, read_call
from disfom._checks import frameworks
from disfom._checks.types import AnyArray
from disfom._problem.fields import Field
from disfom._problem.partition import Partition
from disfom._problem.penalties import Penalty
from disfom._problem.record import Fields, Problem
from disfom._sets import Constraint, as_set
from disfom._solvers.array import operators, rounding
from disfom._solvers.array.segments import solve_segments
from disfom.torch._backend import ExportBackend, LayerBackend, TorchSegments, by_sorting
from disfom.torch._layers import autograd, constants, modes

Dim = int | tuple[int, ...] | None
_BACKEND, _EXPORT_BACKEND = LayerBackend(), ExportBackend()


def _is_differentiated(tensor: Tensor) -> bool:
    if tensor.requires_grad and torch.is_grad_enabled():
        return True
    return not torch.compiler.is_compiling() and forward_ad.unpack_dual(tensor).tangent is not None


def apply(
    penalty: Penalty,
    given: Fields,
    constraint: Constraint,
    dim: Dim,
    segments: object,
    method: str,
    empty_vectors: bool = False,
) -> Tensor:
    v = given["v"]
    if not isinstance(v, Tensor) or not v.is_floating_point() or v.layout != torch.strided:
        kind = f"a {v.layout} {v.dtype}" if isinstance(v, Tensor) else f"a {type(v).__name__}"
        raise TypeError(f"v must be a dense tensor of real floats, but is {kind}")
    region = as_set(constraint)
    fields, axes = read_call(penalty, given, region, dim, "dim", segments)
    leaves_host = not v.is_cpu or modes.is_exporting() or any(modes.functionalized())
    native = is_native(method, leaves_host, penalty, fields)
    dtype = torch.float64 if v.dtype == torch.float64 else torch.float32
    device = v.device if native or v.is_meta else torch.device("cpu")
    kept = constants.on_device(region, v, dtype) if native else {}
    if native and isinstance(segments, Partition):
        kept |= constants.labels_on_device(segments, v)

    def convert(value: AnyArray, field: Field) -> Tensor:
        # The host takes a set's data and the parameter in float64, as `disfom.prox` does.
        wanted = dtype if native or (field.owner is None and field.is_rounded) else torch.float64
        if isinstance(value, (float, int, torch.SymFloat, torch.SymInt)):
            return torch.full((), 1.0, dtype=wanted, device=device).mul(cast(float, value))
        tensor: Tensor = frameworks.as_tensor(kept.get(field.name, value))
        if tensor.is_complex():
            raise TypeError(f"{field.label(penalty)} must be real, but is complex")
        if not field.has_gradient and _is_differentiated(tensor):
            raise ValueError(
                f"{field.label(penalty)} requires a gradient, but weights and A are constants; "
                "detach it"
            )
        if field.name == "labels":
            if tensor.is_floating_point():
                raise TypeError(f"segments must hold integers, but has dtype {tensor.dtype}")
            return tensor.to(device, torch.int64)
        exact = field.name in INDICES or (not native and tensor.dtype == dtype)
        return tensor.to(device, tensor.dtype if exact else wanted)

    p = problem_of(penalty, fields, axes, convert)
    x = _natively(p, empty_vectors) if native else autograd.solve(p, empty_vectors)[0]
    if v.dtype != dtype and (center := rounding.center_of_budget(p)) is not None:
        center = center.to(dtype) if isinstance(center, Tensor) else center
        x = rounding.narrowed(_BACKEND, x, center, torch.finfo(v.dtype))
    result: Tensor = axes.restored(x).to(v.device, v.dtype)
    return result


def _natively(p: Problem, empty_vectors: bool) -> AnyArray:
    if not torch.jit.is_tracing() and p.v.shape[-1] == 0:  # type: ignore[attr-defined]
        return p.v.clone()
    backend = _EXPORT_BACKEND if modes.is_exporting() else _BACKEND
    if p.labels is not None:
        return solve_segments(backend, TorchSegments, p, empty_vectors)
    return operators.solve(backend, by_sorting, p, empty_vectors)[0]
