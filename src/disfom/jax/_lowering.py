"""Chooses between the kernel and the array form when JAX lowers a program.

Only then is it known whether the program is exported, how many devices it runs on, and how large a
batch `vmap` has made. The two forms are the branches of a `cond`, whose derivatives JAX knows. Its
condition is lowered to a constant, so XLA keeps one branch.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from disfom._checks.types import AnyArray
from disfom._problem.record import Fields, Problem

# From this many values, the kernel saves more than a callback costs. bench/layers.py times both.
LEAST_SIZE = 2**14


def may_choose(p: Problem) -> bool:
    """False if it is plain already that the array form will run."""
    arrays = [a for a in p.fields.values() if isinstance(a, jax.Array)]
    types = [jax.typeof(a) for a in arrays]
    if not (
        jax.default_backend() == "cpu"
        and jax.sharding.get_abstract_mesh().empty
        and all(t.sharding.mesh.empty and all(type(n) is int for n in t.shape) for t in types)
    ):
        return False
    # Values that are known, as in an eager `grad`, have no `vmap` around them.
    tracers = [a for a in arrays if isinstance(a, jax.core.Tracer)]
    is_known = all(a.to_concrete_value() is not None for a in tracers)
    return bool(p.v.size >= (LEAST_SIZE if is_known else 1))


def takes_kernel(fields: Fields) -> AnyArray:
    """The condition. `vmap` does not map it, so `cond` still runs one branch."""
    return _takes_kernel.bind(*jax.lax.stop_gradient(list(fields.values())), size=fields["v"].size)


def if_chosen(
    callback: Callable[[Fields], Fields], shapes: Fields, size: int, sent: Fields
) -> Fields:
    """A callback of the kernel's branch, for a v of this size. It is left out of a program that
    cannot take that branch, since `jax.export` and the compilation cache refuse any callback."""

    def flat(*arrays: AnyArray) -> list[AnyArray]:
        found = callback(dict(zip(sent, arrays, strict=True)))
        return [found[name] for name in shapes]

    types = tuple(jax.core.ShapedArray(own.shape, own.dtype) for own in shapes.values())
    found = _if_chosen.bind(*sent.values(), callback=flat, types=types, size=size)
    return dict(zip(shapes, found, strict=True))


def _may_call_back(context: Any, size: int) -> bool:
    module = context.module_context
    is_local = tuple(module.platforms) == ("cpu",) and not module.lowering_parameters.for_export
    return is_local and size >= LEAST_SIZE


def _lower_condition(context: Any, *_: Any, size: int) -> Any:
    is_alone = getattr(context.module_context.axis_context, "num_devices", None) == 1
    return [mlir.ir_constant(np.bool_(is_alone and _may_call_back(context, size)))]


def _lower_if_chosen(context: Any, *operands: Any, callback: Any, types: Any, size: int) -> Any:
    def nothing(*_: AnyArray) -> list[AnyArray]:
        return [jnp.full(t.shape, jnp.nan if t.dtype.kind == "f" else 0, t.dtype) for t in types]

    return mlir.lower_fun(callback if _may_call_back(context, size) else nothing)(
        context, *operands
    )


def _count(operands: Sequence[AnyArray], axes: Sequence[int | None]) -> Any:
    return next(a.shape[axis] for a, axis in zip(operands, axes, strict=True) if axis is not None)


def _map_condition(operands: Any, axes: Any, *, size: int) -> Any:
    return _takes_kernel.bind(*operands, size=size * _count(operands, axes)), None


def _map_if_chosen(operands: Any, axes: Any, *, callback: Any, types: Any, size: int) -> Any:
    count, mapped = _count(operands, axes), jax.vmap(callback, tuple(axes))
    types = tuple(jax.core.ShapedArray((count, *t.shape), t.dtype) for t in types)
    found = _if_chosen.bind(*operands, callback=mapped, types=types, size=size * count)
    return found, [0] * len(types)


_takes_kernel: Any = Primitive("disfom_takes_kernel")
_takes_kernel.def_impl(lambda *_, size: jnp.array(False))
_takes_kernel.def_abstract_eval(lambda *_, size: jax.core.ShapedArray((), bool))
mlir.register_lowering(_takes_kernel, _lower_condition)
batching.primitive_batchers[_takes_kernel] = _map_condition

_if_chosen: Any = Primitive("disfom_if_chosen")
_if_chosen.multiple_results = True
_if_chosen.def_abstract_eval(lambda *_, callback, types, size: types)
mlir.register_lowering(_if_chosen, _lower_if_chosen)
batching.primitive_batchers[_if_chosen] = _map_if_chosen
