"""The way to the host, as torch operations that take a set's data as tensors.

Each piece of work is an opaque operation inside an `autograd.Function`, which has its derivatives
and its rule for vmap. A graph cannot hold a Function, so `disfom::solve` wraps that one in turn.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from disfom._autodiff import face, host
from disfom._autodiff.derivative import Derivative
from disfom._problem.penalties import BY_CODE
from disfom._problem.record import Problem

_FIELDS = Problem._fields
_PROBLEM = "Tensor v, " + ", ".join(f"Tensor? {name}" for name in _FIELDS[1:])
_LIBRARY = torch.library.Library("disfom", "DEF")


def _arrays(tensors: Sequence[Tensor | None]) -> list[Any]:
    return [None if t is None else t.numpy(force=True) for t in tensors]


def _solve(penalty: int, empty_rows: bool, *tensors: Any) -> tuple[Tensor, Tensor]:
    p = Problem(*_arrays(tensors))
    x, signs = host.solve(BY_CODE[penalty], p, empty_rows, torch.get_num_threads())
    return torch.from_numpy(x).contiguous(), torch.from_numpy(signs).contiguous()


def _solve_shapes(penalty: int, empty_rows: bool, *tensors: Any) -> tuple[Tensor, Tensor]:
    p = Problem(*tensors)
    signs = p.v.new_empty((*p.v.shape[:-1], host.multiplier_count(p)), dtype=torch.int8)
    return p.v.new_empty(p.v.shape), signs


def _project(*tensors: Any) -> list[Tensor]:
    force, pins, targets, signs, *problem = _arrays(tensors)
    results = face.project(Problem(*problem), signs, force, pins, targets)
    return [torch.from_numpy(result).contiguous() for result in results]


def _project_shapes(force: Tensor, pins: Any, targets: Any, *_: Any) -> list[Tensor]:
    return [t.new_empty(t.shape) for t in (force, pins, targets) if t is not None]


def _define(name: str, schema: str, work: Any, shapes: Any) -> Any:
    _LIBRARY.define(name + schema)
    _LIBRARY.impl(name, work, "CompositeExplicitAutograd")
    torch.library.register_fake(f"disfom::{name}", shapes, lib=_LIBRARY)
    return getattr(torch.ops.disfom, name).default


_SOLVE = f"(int penalty, bool empty_rows, {_PROBLEM}) -> (Tensor, Tensor)"
_PROJECT = f"(Tensor force, Tensor? pins, Tensor? targets, Tensor signs, {_PROBLEM}) -> Tensor[]"
_solve_operation = _define("solve_on_host", _SOLVE, _solve, _solve_shapes)
_project_operation = _define("project_onto_face", _PROJECT, _project, _project_shapes)


def _batched(size: int, tensors: Sequence[Any], dims: Sequence[Any], whole: int) -> list[Any]:
    """Under vmap the mapped axis goes first, where it is one more axis of the batch. The first
    `whole` tensors are those that may not broadcast."""
    moved = [
        None if t is None else t.unsqueeze(0) if dim is None else t.movedim(dim, 0)
        for t, dim in zip(tensors, dims, strict=True)
    ]
    return [t if t is None else t.expand(size, *t.shape[1:]) for t in moved[:whole]] + moved[whole:]


class _Project(torch.autograd.Function):
    """`face.project`. It is linear in its first three arguments, and is its own transpose."""

    @staticmethod
    def forward(*tensors: Any) -> Any:
        return tuple(_project_operation(*tensors))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.save_for_backward(*inputs[3:])
        ctx.save_for_forward(*inputs[3:])

    @staticmethod
    def backward(ctx: Any, *cotangents: Any) -> Any:
        found = _Project.apply(*(*cotangents, None, None)[:3], *ctx.saved_tensors)
        return (*found, *[None] * (len(_FIELDS) + 4 - len(found)))

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Any:
        return _Project.apply(*tangents[:3], *ctx.saved_tensors)

    @staticmethod
    def vmap(info: Any, in_dims: Sequence[Any], *tensors: Any) -> Any:
        found = _Project.apply(*_batched(info.batch_size, tensors, in_dims, 5))
        return found, (0,) * len(found)


def derivative(penalty: int, signs: Tensor, tensors: Sequence[Any]) -> Derivative:
    x, fixed = tensors[0], [None if t is None else t.detach() for t in tensors]

    def project(*vectors: Any) -> Any:
        return _Project.apply(*vectors, signs, *fixed)

    p = Problem(*(t if t is None else t.to(x.dtype) for t in tensors[: _FIELDS.index("A")]))
    return Derivative(torch, BY_CODE[penalty], p, signs, project)


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(*arguments: Any) -> Any:
        return _solve_operation(*arguments)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        x, signs = output
        ctx.penalty = inputs[0]
        ctx.set_materialize_grads(False)
        ctx.mark_non_differentiable(signs)
        ctx.save_for_backward(signs, x, *inputs[3:])
        ctx.save_for_forward(signs, x, *inputs[3:])

    @staticmethod
    def backward(ctx: Any, g: Tensor | None, _: Any) -> Any:
        signs, *tensors = ctx.saved_tensors
        wanted = [f for f, needed in zip(_FIELDS, ctx.needs_input_grad[2:], strict=True) if needed]
        found = {} if g is None else derivative(ctx.penalty, signs, tensors).pull_back(g, wanted)
        return None, None, *[found.get(field) if field in wanted else None for field in _FIELDS]

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Any:
        signs, *tensors = ctx.saved_tensors
        dtype = tensors[0].dtype
        given = {
            f: t.to(dtype) for f, t in zip(_FIELDS, tangents[2:], strict=True) if t is not None
        }
        # torch turns forward mode off here, which would hide this tangent from an outer `jvp`.
        with forward_ad._set_fwd_grad_enabled(True):
            primals = [t if t is None else forward_ad.unpack_dual(t).primal for t in tensors]
            return derivative(ctx.penalty, signs, primals).push_forward(given), None

    @staticmethod
    def vmap(info: Any, in_dims: Sequence[Any], *arguments: Any) -> Any:
        tensors = _batched(info.batch_size, arguments[2:], in_dims[2:], 1)
        return _Solve.apply(*arguments[:2], *tensors), (0, 0)


_define("solve", _SOLVE, _solve, _solve_shapes)
for _key in ("Autograd", "FuncTorchDynamicLayerFrontMode"):
    _LIBRARY.impl("solve", _Solve.apply, _key)


def solve(penalty: int, empty_rows: bool, p: Problem) -> Tensor:
    in_graph = torch.compiler.is_compiling() or torch.jit.is_tracing()  # type: ignore[attr-defined]
    x: Tensor = (torch.ops.disfom.solve if in_graph else _Solve.apply)(penalty, empty_rows, *p)[0]
    return x
