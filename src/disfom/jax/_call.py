"""What is particular to JAX in a call of a layer."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from disfom._array import operators, rounding, search
from disfom._array.backend import Backend, State
from disfom._array.segments import solve_segments
from disfom._autodiff import host
from disfom._autodiff.arguments import real_or_complex
from disfom._autodiff.call import CONSTANTS, INDICES, Call
from disfom._checks import frameworks
from disfom._checks.types import AnyArray
from disfom._problem.fields import Field
from disfom._problem.operator import Operator
from disfom._problem.record import Fields, Problem
from disfom.jax import _kernel
from disfom.jax._lowering import may_choose
from disfom.jax._rules import as_result_of
from disfom.jax._segments import JaxSegments

# Up to this length, comparing all pairs of breakpoints is quicker than a loop.
_SHORT = 32


@jax.custom_jvp
def _with_value(array: AnyArray, value: AnyArray) -> AnyArray:
    return as_result_of(_with_value, array, value, result=value)


@_with_value.defjvp
def _tangent_of_array(primals: AnyArray, tangents: AnyArray) -> AnyArray:
    return _with_value(*primals), tangents[0]


class _JaxBackend(Backend):
    xp = jnp
    has_gradients = has_loops = True

    def constant(self, array: AnyArray) -> AnyArray:
        return jax.lax.stop_gradient(array)

    def with_value(self, array: AnyArray, value: AnyArray) -> AnyArray:
        return _with_value(_kernel.varying_like(array, value), self.constant(value))

    def repeat(
        self, step: Callable[[State], State], state: State, is_done: Callable[[State], AnyArray]
    ) -> State:
        # One step gives the state its final shapes, and its sharding.
        state = step(state)
        leaves = jax.tree.leaves(state)
        state = jax.tree.map(lambda a: _kernel.varying_like(a, *leaves), state)
        return jax.lax.while_loop(lambda s: ~is_done(s).all(), step, state)


@functools.partial(jax.jit, static_argnums=0)
def _natively(operator: Operator, fields: Fields) -> AnyArray:
    v, length = fields["v"], fields["v"].shape[-1]
    if length == 0:
        return v
    p = Problem(operator, {k: a if k in INDICES else a.astype(v.dtype) for k, a in fields.items()})
    if p.labels is not None:
        return solve_segments(_JaxBackend(), JaxSegments, p)
    short = isinstance(length, int) and length <= _SHORT
    find = search.by_all_pairs if short else search.by_newton
    return operators.solve(_JaxBackend(), find, p)[0]


@functools.partial(jax.jit, static_argnums=2)
def _narrowed(x: AnyArray, center: AnyArray, dtype: np.dtype) -> AnyArray:
    info = jnp.finfo(dtype)  # type: ignore[no-untyped-call]
    return rounding.narrowed(_JaxBackend(), x, jnp.asarray(center, x.dtype), info)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _as_constant(name: str, array: AnyArray) -> AnyArray:
    return as_result_of(functools.partial(_as_constant, name), array, result=array)


@_as_constant.defjvp
def _refuse_tangent(name: str, primals: AnyArray, tangents: AnyArray) -> AnyArray:
    raise ValueError(f"{name} is being differentiated, but {CONSTANTS}; stop its gradient")


def _is_on_host(value: AnyArray) -> bool:
    return not isinstance(value, jax.Array) or (
        not frameworks.is_live(value) and len(value.devices()) == 1
    )


def _inexact(value: AnyArray, name: str) -> jax.Array:
    value = frameworks.joined(value)
    if not isinstance(value, jax.Array):
        is_numpy = isinstance(value, np.ndarray | np.generic)
        is_array = is_numpy and jnp.issubdtype(value.dtype, jnp.number)
        value = jnp.asarray(value if is_array else real_or_complex(value, name))
    array: jax.Array = value if jnp.issubdtype(value.dtype, jnp.inexact) else value.astype(float)
    return array


class JaxCall(Call[jax.Array]):
    axis_name, backend, segment_type = "axis", _JaxBackend(), JaxSegments
    _on_host = False  # True once all the data are known to be concrete and on one CPU.

    def read(self, v: object) -> tuple[jax.Array, np.dtype]:
        array = _inexact(v, "v")
        return array, np.dtype(np.float64 if array.dtype.char in "dD" else np.float32)

    def prefers_native(self, fields: Fields) -> bool:
        self._on_host = all(map(_is_on_host, fields.values()))
        return not self._on_host

    def as_array(self, value: AnyArray) -> AnyArray:
        """Constants stay in NumPy, which keeps their float64 whatever JAX's mode."""
        return value if isinstance(value, jax.Array) and not self._on_host else np.asarray(value)

    def is_complex(self, array: AnyArray) -> bool:
        return bool(array.dtype.kind == "c")

    def as_labels(self, array: AnyArray, title: str) -> AnyArray:
        if jnp.issubdtype(array.dtype, jnp.inexact):
            raise TypeError(f"{title} must hold integers, but has dtype {array.dtype}")
        return array if array.dtype.kind == "i" else array.astype(np.int32)

    def as_operand(self, array: AnyArray, field: Field, title: str) -> AnyArray:
        if not field.has_gradient and isinstance(array, jax.core.Tracer):
            array = _as_constant(title, array)
        is_exact = not (field.owner is None and field.is_rounded) and array.dtype == np.float64
        return array if is_exact or field.name in INDICES else array.astype(self.dtype)

    def parts_of(self, value: AnyArray, title: str) -> list[AnyArray]:
        array = _inexact(value, title)
        parts = [array.real, array.imag] if self.is_complex(array) else [array]
        return [part.astype(self.dtype) for part in parts]

    def as_complex(self, real: AnyArray, imaginary: AnyArray) -> AnyArray:
        return jax.lax.complex(real, imaginary)

    def by_array_form(self, p: Problem) -> AnyArray:
        if self._method == "auto" and may_choose(p):
            return _kernel.solve(p, _natively)
        return _natively(p.operator, p.fields)

    def by_kernel(self, p: Problem) -> AnyArray:
        return host.solve(p)["x"] if self._on_host else _kernel.solve(p)

    def narrowed(self, x: AnyArray, center: AnyArray) -> AnyArray:
        return _narrowed(x, center, self.v.dtype)

    def like_v(self, x: AnyArray) -> jax.Array:
        if self._on_host and not self.is_native:
            x = jax.device_put(x, self.v.sharding if self.v.committed else None)
        result: jax.Array = x if x.dtype == self.v.dtype else x.astype(self.v.dtype)
        return result
