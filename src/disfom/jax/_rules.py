"""Keeps the rule of a `custom_jvp` function where JAX would drop it.

In reverse mode through `scan`, JAX replaces such a function by its body. A further derivative is
then that of the body, which is zero for a callback. So each body passes its result through a
primitive that compiles to nothing, and whose derivative calls the function again.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from disfom._checks.types import AnyArray

Result = TypeVar("Result")
# It maps the leaves of a function's arguments to those of its result.
Flat = Callable[..., list[AnyArray]]


def as_result_of(function: Callable[..., Result], *arguments: Any, result: Result) -> Result:
    """`result`, which must equal `function(*arguments)`, with the derivatives of that call."""
    (inputs, of_inputs), (outputs, of_outputs) = map(jax.tree.flatten, (arguments, result))

    def flat(*leaves: AnyArray) -> list[AnyArray]:
        return jax.tree.leaves(function(*jax.tree.unflatten(of_inputs, leaves)))

    marked = _result_of.bind(*outputs, *inputs, count=len(outputs), function=flat)
    same: Result = jax.tree.unflatten(of_outputs, marked)
    return same


def _outputs(*operands: AnyArray, count: int, function: Flat) -> Sequence[AnyArray]:
    """The operands are `count` outputs, and then the inputs."""
    return operands[:count]


def _push_forward(
    primals: Sequence[AnyArray], tangents: Sequence[AnyArray], *, count: int, function: Flat
) -> AnyArray:
    inputs = primals[count:]
    varied = {i: t for i, t in enumerate(tangents[count:]) if not isinstance(t, ad.Zero)}

    def of_varied(some: dict[int, AnyArray]) -> list[AnyArray]:
        return function(*(some.get(i, array) for i, array in enumerate(inputs)))

    return jax.jvp(of_varied, ({i: inputs[i] for i in varied},), (varied,))


def _batched(
    operands: Sequence[AnyArray], axes: Sequence[int | None], *, count: int, function: Flat
) -> tuple[AnyArray, list[int]]:
    size = next(a.shape[axis] for a, axis in zip(operands, axes, strict=True) if axis is not None)
    outputs = [
        jnp.broadcast_to(a, (size, *a.shape)) if axis is None else jnp.moveaxis(a, axis, 0)
        for a, axis in zip(operands[:count], axes[:count], strict=True)
    ]
    mapped = jax.vmap(function, tuple(axes[count:]), axis_size=size)
    return _result_of.bind(*outputs, *operands[count:], count=count, function=mapped), [0] * count


_result_of: Any = Primitive("disfom_result_of")
_result_of.multiple_results = True
_result_of.def_impl(_outputs)
_result_of.def_abstract_eval(_outputs)
mlir.register_lowering(_result_of, lambda _, *operands, **params: _outputs(*operands, **params))
ad.primitive_jvps[_result_of] = _push_forward
batching.primitive_batchers[_result_of] = _batched
