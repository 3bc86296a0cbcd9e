"""The kernels as torch operations, which autograd, vmap and the compiler treat as opaque."""

import weakref
from collections.abc import Callable, Sequence
from typing import Any

import torch

from disfom import _prox
from disfom._base.layout import Layout
from disfom._sets import ConvexSet
from disfom._subproblem import derivative
from disfom._subproblem.derivative import Operator
from disfom._subproblem.penalties import LINEAR, NONE, RADIUS, SQUARED

Tensor = torch.Tensor
_PENALTIES = {penalty.code: penalty for penalty in (NONE, LINEAR, SQUARED, RADIUS)}
# An operation takes only tensors and numbers, so a set goes by its id.
_SETS: weakref.WeakValueDictionary[int, ConvexSet] = weakref.WeakValueDictionary()


@torch.compiler.assume_constant_result  # type: ignore[untyped-decorator]
def _enrol(constraint: ConvexSet) -> bool:
    _SETS[id(constraint)] = constraint
    return True


def as_numbers(op: Operator) -> list[int]:
    key = 0 if op.constraint is None or not _enrol(op.constraint) else id(op.constraint)
    return [op.penalty.code, key, int(op.empty_rows), *op.axes]


def _operator(numbers: Sequence[int]) -> Operator:
    code, key, empty_rows, *axes = numbers
    return Operator(_PENALTIES[code], _SETS[key] if key else None, tuple(axes), bool(empty_rows))


def _array(tensor: Tensor | None) -> Any:
    return None if tensor is None else tensor.detach().resolve_neg().numpy()


@torch.library.custom_op("disfom::solve", mutates_args=())
def solve(
    v: Tensor, parameter: Tensor, center: Tensor | None, weights: Tensor | None, op: Sequence[int]
) -> tuple[Tensor, Tensor]:
    arrays = map(_array, (v, parameter, center, weights))
    x, binds = derivative.forward(_operator(op), *arrays, torch.get_num_threads())  # type: ignore[call-arg]
    return torch.from_numpy(x), torch.from_numpy(binds)


@solve.register_fake
def _(
    v: Tensor, parameter: Tensor, center: Any, weights: Any, op: Sequence[int]
) -> tuple[Tensor, Tensor]:
    shape = (*parameter.shape, _operator(op).multipliers())
    return v.new_empty(v.shape), v.new_empty(shape, dtype=torch.bool)


@torch.library.custom_op("disfom::linearise", mutates_args=())
def linearise(
    x: Tensor, binds: Tensor, center: Tensor | None, weights: Tensor | None, op: Sequence[int]
) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor, Tensor]:
    found = derivative.linearise(_operator(op), *map(_array, (x, binds, center, weights)))
    return tuple(map(torch.from_numpy, found))  # type: ignore[return-value]


@linearise.register_fake
def _(x: Tensor, binds: Tensor, center: Any, weights: Any, op: Sequence[int]) -> tuple[Tensor, ...]:
    flags = [x.new_empty(x.shape, dtype=torch.bool) for _ in range(2)]
    shapes = x.shape, x.shape, (*x.shape, _operator(op).directions(x.shape)), binds.shape[:-1]
    return *flags, *(x.new_empty(shape) for shape in shapes)


@torch.library.custom_op("disfom::simplex_gradient", mutates_args=())
def simplex_gradient(x: Tensor, g: Tensor, axes: Sequence[int]) -> Tensor:
    layout = Layout(tuple(x.shape), tuple(axes))
    result = _prox.simplex_gradient(layout, layout.ordered(_array(x)), layout.ordered(_array(g)))
    return torch.from_numpy(layout.restore(result)).contiguous()


@simplex_gradient.register_fake
def _(x: Tensor, g: Tensor, axes: Sequence[int]) -> Tensor:
    return x.new_empty(x.shape)


def _with_a_leading_batch(operation: Callable[..., Any]) -> Callable[..., Any]:
    """Under vmap the mapped axis goes first, where it is one more axis of the batch."""

    def rule(info: Any, in_dims: Sequence[Any], *arguments: Any) -> Any:
        tensors = [
            a
            if a is None
            else a.expand(info.batch_size, *a.shape)
            if dim is None
            else a.movedim(dim, 0)
            for a, dim in zip(arguments[:-1], in_dims, strict=False)
        ]
        result = operation(*tensors, arguments[-1])
        return result, 0 if isinstance(result, Tensor) else (0,) * len(result)

    return rule


for _operation in (solve, linearise, simplex_gradient):
    _operation.register_vmap(_with_a_leading_batch(_operation))
