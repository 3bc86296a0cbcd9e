"""The operators as differentiable functions of tensors."""

from typing import Any

import torch

from disfom._sets import Constraint, Simplex, as_set
from disfom._subproblem.derivative import Linearisation, Operator, from_the_end, pull_back
from disfom._subproblem.penalties import LINEAR, NONE, RADIUS, SQUARED, Penalty
from disfom.torch import _operations

Tensor = torch.Tensor
Dim = int | tuple[int, ...] | None
_UNIT_SIMPLEX = Simplex()


class _SimplexGradient(torch.autograd.Function):
    """`pull_back` for a simplex alone, in C. It is linear in g, and its own transpose."""

    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor, g: Tensor, axes: tuple[int, ...]) -> Any:
        return _operations.simplex_gradient(x, g, axes)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.save_for_backward(inputs[0])
        ctx.axes = inputs[2]

    @staticmethod
    def backward(ctx: Any, g: Tensor) -> Any:
        return None, _SimplexGradient.apply(ctx.saved_tensors[0], g, ctx.axes), None  # type: ignore[no-untyped-call]


class _Layer(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(v: Tensor, parameter: Tensor, center: Any, weights: Any, op: Operator) -> Any:
        return _operations.solve(v, parameter, center, weights, _operations.as_numbers(op))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.mark_non_differentiable(output[1])
        ctx.save_for_backward(*output, *inputs[1:4])
        ctx.op = inputs[4]

    @staticmethod
    def backward(ctx: Any, g: Tensor, _: Any) -> Any:
        x, binds, parameter, center, weights = ctx.saved_tensors
        op = ctx.op
        if op.is_onto_simplex:
            return _SimplexGradient.apply(x.detach(), g, op.axes), None, None, None, None  # type: ignore[no-untyped-call]
        fixed = None if center is None else center.detach()
        at = Linearisation(
            *_operations.linearise(x.detach(), binds, fixed, weights, _operations.as_numbers(op))
        )
        of_v, of_parameter, of_center = pull_back(
            op, torch.where, g, x, parameter.to(x.dtype), center, at
        )
        return of_v, None if of_parameter is None else of_parameter.double(), of_center, None, None


def _broadcast(value: Any, dtype: torch.dtype, shape: Any, name: str) -> Tensor:
    if not isinstance(value, Tensor):
        value = torch.tensor(value, dtype=dtype, device="cpu")
    if value.is_complex():
        raise TypeError(f"{name} must be real, but is complex")
    fits = all(n in (1, m) for n, m in zip(value.shape[::-1], shape[::-1], strict=False))
    if not fits or value.ndim > len(shape):
        raise ValueError(
            f"{name} has shape {tuple(value.shape)}, which does not broadcast to {tuple(shape)}"
        )
    result: Tensor = value.cpu().to(dtype).expand(shape)
    return result


def _apply(
    v: Tensor,
    penalty: Penalty,
    parameter: Any,
    center: Any,
    weights: Any,
    constraint: Constraint,
    dim: Dim,
    empty_rows: bool = False,
) -> Tensor:
    if not isinstance(v, Tensor) or not v.is_floating_point() or v.layout != torch.strided:
        kind = f"a {v.layout} {v.dtype}" if isinstance(v, Tensor) else f"a {type(v).__name__}"
        raise TypeError(f"v must be a dense tensor of real floats, but is {kind}")
    if isinstance(weights, Tensor) and weights.requires_grad and torch.is_grad_enabled():
        raise ValueError(
            "weights requires a gradient, but weights and sets are constants; detach it"
        )
    op = Operator(penalty, as_set(constraint), from_the_end(dim, v.ndim, "dim"), empty_rows)
    dtype = torch.float64 if v.dtype == torch.float64 else torch.float32
    parameter = _broadcast(parameter, torch.float64, op.batch_shape(v.shape), penalty.parameter)
    x, _ = _Layer.apply(  # type: ignore[no-untyped-call]
        v.cpu().to(dtype),
        parameter.reshape(op.kept_shape(v.shape)),
        None if center is None else _broadcast(center, dtype, v.shape, "center"),
        None if weights is None else _broadcast(weights, dtype, v.shape, "weights").detach(),
        op,
    )
    result: Tensor = x.to(v.device, v.dtype)
    return result


def l1(
    v: Tensor,
    penalty: Any,
    *,
    center: Any = None,
    weights: Any = None,
    constraint: Constraint = None,
    dim: Dim = None,
) -> Tensor:
    """`disfom.prox.l1`, differentiable in `v`, `penalty` and `center`. `dim` is its `axis`."""
    return _apply(v, LINEAR, penalty, center, weights, constraint, dim)


def l1_squared(
    v: Tensor,
    rho: Any,
    *,
    center: Any = None,
    weights: Any = None,
    constraint: Constraint = None,
    dim: Dim = None,
) -> Tensor:
    """`disfom.prox.l1_squared`, differentiable in `v`, `rho` and `center`."""
    return _apply(v, SQUARED, rho, center, weights, constraint, dim)


def l1_ball(
    v: Tensor,
    radius: Any,
    *,
    center: Any = None,
    weights: Any = None,
    constraint: Constraint = None,
    dim: Dim = None,
) -> Tensor:
    """`disfom.prox.l1_ball`, differentiable in `v`, `radius` and `center`."""
    return _apply(v, RADIUS, radius, center, weights, constraint, dim)


def project(v: Tensor, constraint: Constraint, *, dim: Dim = None) -> Tensor:
    """`disfom.prox.project`, differentiable in `v`."""
    return _apply(v, NONE, 0.0, None, None, constraint, dim)


def sparsemax(v: Tensor, dim: Dim = -1) -> Tensor:
    """The projection onto `Simplex()`. −inf is a mask; a vector that is all −inf gives zeros."""
    return _apply(v, NONE, 0.0, None, None, _UNIT_SIMPLEX, dim, empty_rows=True)
