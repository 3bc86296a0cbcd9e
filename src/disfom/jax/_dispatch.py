"""Turns a layer's arguments into arrays, and sends them to the array form or to the host."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from disfom._array import operators, rounding, search
from disfom._array.backend import Backend, State
from disfom._array.segments import solve_segments
from disfom._autodiff import groups as grouped
from disfom._autodiff import host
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
from disfom._checks.types import AnyArray, Axis
from disfom._operators import L1_BALL
from disfom._problem.fields import Field
from disfom._problem.operator import Operator
from disfom._problem.record import Fields, Problem
from disfom._sets import Constraint, ConvexSet, as_set
from disfom.jax import _callbacks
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
    has_gradients = True

    def constant(self, array: AnyArray) -> AnyArray:
        return jax.lax.stop_gradient(array)

    def with_value(self, array: AnyArray, value: AnyArray) -> AnyArray:
        return _with_value(_callbacks.varying_like(array, value), self.constant(value))

    def repeat(
        self, step: Callable[[State], State], state: State, is_done: Callable[[State], AnyArray]
    ) -> State:
        # One step gives the state its final shapes, and its sharding.
        state = step(state)
        leaves = jax.tree.leaves(state)
        state = jax.tree.map(lambda a: _callbacks.varying_like(a, *leaves), state)
        return jax.lax.while_loop(lambda s: ~is_done(s).all(), step, state)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _natively(operator: Operator, empty_vectors: bool, fields: Fields) -> AnyArray:
    v, length = fields["v"], fields["v"].shape[-1]
    if length == 0:
        return v
    p = Problem(operator, {k: a if k in INDICES else a.astype(v.dtype) for k, a in fields.items()})
    if p.labels is not None:
        return solve_segments(_JaxBackend(), JaxSegments, p, empty_vectors)
    short = isinstance(length, int) and length <= _SHORT
    find = search.by_all_pairs if short else search.by_newton
    return operators.solve(_JaxBackend(), find, p, empty_vectors)[0]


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


def apply(
    operator: Operator,
    given: Fields,
    constraint: Constraint,
    axis: Axis,
    segments: object,
    method: str,
    groups: object = None,
    group_axis: Axis = None,
    empty_vectors: bool = False,
) -> jax.Array:
    v, region = _inexact(given["v"], "v"), as_set(constraint)
    given, is_complex = given | {"v": v}, v.dtype.kind == "c"
    if groups is None and group_axis is None and not is_complex:
        return _real(operator, given, region, axis, segments, method, empty_vectors)
    x = grouped.solve(
        _FRAMEWORK, operator, given, region, axis, segments, groups, group_axis, method
    )
    return (jax.lax.complex(*x) if is_complex else x[0]).astype(v.dtype)


def apply_linf(v: AnyArray, penalty: object, *others: Any) -> jax.Array:
    """`others` are the arguments of `apply` from `axis` on."""
    v = _inexact(v, "v")
    wide = v.astype(np.float32) if v.dtype.itemsize < 4 else v
    given = {"v": wide, "parameter": penalty}
    x: jax.Array = by_moreau(wide, lambda: apply(L1_BALL, given, None, *others))
    return x.astype(v.dtype)


def _inexact(value: AnyArray, name: str) -> jax.Array:
    value = frameworks.joined(value)
    if not isinstance(value, jax.Array):
        is_numpy = isinstance(value, np.ndarray | np.generic)
        is_array = is_numpy and jnp.issubdtype(value.dtype, jnp.number)
        value = jnp.asarray(value if is_array else real_or_complex(value, name))
    array: jax.Array = value if jnp.issubdtype(value.dtype, jnp.inexact) else value.astype(float)
    return array


def _parts_of(value: AnyArray, name: str, like: AnyArray) -> list[AnyArray]:
    dtype = np.float64 if like.dtype in (np.float64, np.complex128) else np.float32
    array = _inexact(value, name)
    return [
        a.astype(dtype) for a in ([array.real, array.imag] if jnp.iscomplexobj(array) else [array])
    ]


def _labels(array: AnyArray, name: str) -> AnyArray:
    if jnp.issubdtype(array.dtype, jnp.inexact):
        raise TypeError(f"{name} must hold integers, but has dtype {array.dtype}")
    return array if array.dtype.kind == "i" else array.astype(np.int32)


def _group_labels(groups: object, labels: AnyArray, like: AnyArray) -> AnyArray:
    return _labels(jnp.asarray(labels), "groups")


def _real(
    operator: Operator,
    given: Fields,
    region: ConvexSet | None,
    axis: Axis,
    segments: object,
    method: str,
    empty_vectors: bool = False,
) -> jax.Array:
    v = given["v"]
    fields, axes = read_call(operator, given, region, axis, "axis", segments)
    on_host = all(map(_is_on_host, fields.values()))
    native = is_native(method, not on_host, operator, fields)
    dtype = np.dtype(np.float64 if v.dtype == np.float64 else np.float32)

    def convert(value: AnyArray, field: Field) -> AnyArray:
        """Constants stay in NumPy, which keeps their float64 whatever JAX's mode."""
        if jnp.iscomplexobj(value):
            raise TypeError(f"{field.label(operator)} must be real, but is complex")
        array = value if isinstance(value, jax.Array) and not on_host else np.asarray(value)
        if field.name == "labels":
            return _labels(array, "segments")
        if not field.has_gradient and isinstance(array, jax.core.Tracer):
            array = _as_constant(field.label(operator), array)
        if field.name in INDICES:
            return array
        keeps = not (field.owner is None and field.is_rounded) and array.dtype == np.float64
        return array if keeps else array.astype(dtype)

    p = problem_of(operator, fields, axes, convert)
    if native:
        x = _natively(operator, empty_vectors, p.fields)
    else:
        x = host.solve(p, empty_vectors, 1)["x"] if on_host else _callbacks.solve(p, empty_vectors)
    if v.dtype != dtype and (center := rounding.center_of_budget(p)) is not None:
        x = _narrowed(x, center, v.dtype)
    x = axes.restored(x)
    if on_host and not native:
        x = jax.device_put(x, v.sharding if v.committed else None)
    result: jax.Array = x if x.dtype == v.dtype else x.astype(v.dtype)
    return result


_FRAMEWORK = grouped.Framework(_JaxBackend(), JaxSegments, "axis", _real, _parts_of, _group_labels)
