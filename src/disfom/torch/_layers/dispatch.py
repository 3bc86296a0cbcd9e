"""Turns a layer's arguments into tensors, and sends them to the array form or to the host."""

from typing import Any, cast

import torch
from torch import Tensor
from torch.autograd import forward_ad

from disfom._array import operators, rounding, search
from disfom._array.segments import solve_segments
from disfom._autodiff import groups as grouped
from disfom._autodiff.arguments import (
    CONSTANTS,
    INDICES,
    by_moreau,
    is_native,
    problem_of,
    read_call,
    real_or_complex,
)
from disfom._checks import frameworks
from disfom._checks.types import AnyArray
from disfom._operators import L1_BALL
from disfom._problem.fields import Field
from disfom._problem.operator import Operator
from disfom._problem.partition import Partition
from disfom._problem.record import Fields, Problem
from disfom._sets import Constraint, ConvexSet, as_set
from disfom.torch._backend import ExportBackend, LayerBackend, TorchSegments
from disfom.torch._layers import autograd, constants, modes

Dim = int | tuple[int, ...] | None
_BACKEND, _EXPORT_BACKEND = LayerBackend(), ExportBackend()


def _is_differentiated(tensor: Tensor) -> bool:
    if tensor.requires_grad and torch.is_grad_enabled():
        return True
    return not torch.compiler.is_compiling() and forward_ad.unpack_dual(tensor).tangent is not None


def apply(
    operator: Operator,
    given: Fields,
    constraint: Constraint,
    dim: Dim,
    segments: object,
    method: str,
    groups: object = None,
    group_dim: Dim = None,
    empty_vectors: bool = False,
) -> Tensor:
    v, region = _dense(given["v"]), as_set(constraint)
    if groups is None and group_dim is None and not v.is_complex():
        return _real(operator, given, region, dim, segments, method, empty_vectors)
    x = grouped.solve(_FRAMEWORK, operator, given, region, dim, segments, groups, group_dim, method)
    return (torch.complex(*x) if v.is_complex() else x[0]).to(v.dtype)


def apply_linf(v: Tensor, penalty: object, *others: Any) -> Tensor:
    """`others` are the arguments of `apply` from `dim` on."""
    wide = _dense(v).to(torch.promote_types(v.dtype, torch.float32))
    given = {"v": wide, "parameter": penalty}
    x: Tensor = by_moreau(wide, lambda: apply(L1_BALL, given, None, *others))
    return x.to(v.dtype)


def _dense(v: object) -> Tensor:
    is_inexact = isinstance(v, Tensor) and (v.is_floating_point() or v.is_complex())
    if not isinstance(v, Tensor) or not is_inexact or v.layout != torch.strided:
        kind = f"a {v.layout} {v.dtype}" if isinstance(v, Tensor) else f"a {type(v).__name__}"
        raise TypeError(f"v must be a dense tensor of real or complex floats, but is {kind}")
    return v


def _parts_of(value: AnyArray, name: str, like: Tensor) -> list[Tensor]:
    dtype = torch.float64 if like.dtype in (torch.float64, torch.complex128) else torch.float32
    if isinstance(value, (float, int, torch.SymFloat, torch.SymInt)):
        return [torch.full((), 1.0, dtype=dtype, device=like.device).mul(cast(float, value))]
    tensor = frameworks.as_tensor(real_or_complex(value, name))
    parts = [tensor.real, tensor.imag] if tensor.is_complex() else [tensor]
    return [part.to(like.device, dtype) for part in parts]


def _labels_on(labels: AnyArray, name: str, device: torch.device) -> Tensor:
    tensor: Tensor = frameworks.as_tensor(labels)
    if tensor.is_floating_point():
        raise TypeError(f"{name} must hold integers, but has dtype {tensor.dtype}")
    return tensor.to(device, torch.int64)


def _group_labels(groups: object, labels: AnyArray, like: Tensor) -> Tensor:
    kept = constants.labels_on_device(groups, like) if isinstance(groups, Partition) else {}
    return _labels_on(kept.get("labels", labels), "groups", like.device)


def _real(
    operator: Operator,
    given: Fields,
    region: ConvexSet | None,
    dim: Dim,
    segments: object,
    method: str,
    empty_vectors: bool = False,
) -> Tensor:
    v = given["v"]
    fields, axes = read_call(operator, given, region, dim, "dim", segments)
    leaves_host = not v.is_cpu or modes.is_exporting() or any(modes.functionalized())
    native = is_native(method, leaves_host, operator, fields)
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
            raise TypeError(f"{field.label(operator)} must be real, but is complex")
        if tensor.layout != torch.strided:
            raise TypeError(
                f"{field.label(operator)} must be dense, but is a {tensor.layout} tensor"
            )
        if not field.has_gradient and _is_differentiated(tensor):
            raise ValueError(
                f"{field.label(operator)} requires a gradient, but {CONSTANTS}; detach it"
            )
        if field.name == "labels":
            return _labels_on(tensor, "segments", device)
        exact = field.name in INDICES or (not native and tensor.dtype == dtype)
        return tensor.to(device, tensor.dtype if exact else wanted)

    p = problem_of(operator, fields, axes, convert)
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
    return operators.solve(backend, search.by_sorting, p, empty_vectors)[0]


_FRAMEWORK = grouped.Framework(_BACKEND, TorchSegments, "dim", _real, _parts_of, _group_labels)
