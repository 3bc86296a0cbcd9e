"""Turns a layer's arguments into arrays, and sends them to the array form or to the host."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from disfom._autodiff import host
from disfom._autodiff.arguments import Axes, is_native, name_of, problem_of
from disfom._checks import checks, frameworks
from disfom._checks.types import Axis
from disfom._problem.penalties import Penalty
from disfom._problem.record import CONSTANT, Problem
from disfom._sets import Constraint, as_set
from disfom._solvers.array import operators, search
from disfom._solvers.array.backend import Backend, State
from disfom.jax import _callbacks

# Up to this length, comparing all pairs of breakpoints is quicker than a loop.
_SHORT = 32


class _JaxBackend(Backend):
    xp = jnp

    def constant(self, array: Any) -> Any:
        return jax.lax.stop_gradient(array)

    def repeat(
        self, step: Callable[[State], State], state: State, is_done: Callable[[State], Any]
    ) -> State:
        # One step gives the state its final shapes, and its sharding.
        state = step(state)
        leaves = jax.tree.leaves(state)
        state = jax.tree.map(lambda a: _callbacks.varying_like(a, *leaves), state)
        return jax.lax.while_loop(lambda s: ~is_done(s).all(), step, state)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _natively(penalty: Penalty, empty_rows: bool, p: Problem) -> Any:
    length = p.v.shape[-1]
    if length == 0:
        return p.v
    p = jax.tree.map(lambda a: a.astype(p.v.dtype), p)
    short = isinstance(length, int) and length <= _SHORT
    find = search.by_all_pairs if short else search.by_newton
    return operators.solve(_JaxBackend(), find, penalty, p, empty_rows)[0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _as_constant(name: str, array: Any) -> Any:
    return array


@_as_constant.defjvp
def _refuse_tangent(name: str, primals: Any, tangents: Any) -> Any:
    raise ValueError(f"{name} is being differentiated, but weights and A are constants")


def _is_on_host(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(type(item) is float or _is_on_host(item) for item in value)
    return not isinstance(value, jax.Array) or (
        not frameworks.is_live(value) and len(value.devices()) == 1
    )


def apply(
    penalty: Penalty,
    given: dict[str, Any],
    constraint: Constraint,
    axis: Axis,
    method: str,
    empty_rows: bool = False,
) -> jax.Array:
    v = frameworks.joined(given["v"])
    if not isinstance(v, jax.Array):
        is_array = isinstance(v, np.ndarray) and jnp.issubdtype(v.dtype, jnp.number)
        v = jnp.asarray(v if is_array else checks.real_array(v, "v"))
    v = v if jnp.issubdtype(v.dtype, jnp.inexact) else v.astype(float)
    given, region, axes = given | {"v": v}, as_set(constraint), Axes(v.shape, axis, "axis")
    values = [*given.values(), *(() if region is None else region._data.values())]
    on_host = all(map(_is_on_host, values))
    native = is_native(method, not on_host, penalty, region)
    dtype = np.dtype(np.float64 if v.dtype == np.float64 else np.float32)

    def convert(value: Any, role: str) -> Any:
        """Constants stay in NumPy, which keeps their float64 whatever JAX's mode."""
        if jnp.iscomplexobj(value):
            raise TypeError(f"{name_of(role, penalty)} must be real, but is complex")
        array = value if isinstance(value, jax.Array) and not on_host else np.asarray(value)
        if role in CONSTANT and isinstance(array, jax.core.Tracer):
            array = _as_constant(name_of(role, penalty), array)
        if role in ("A_indices", "A_indptr"):
            return array
        keeps = role not in ("v", "center", "weights") and array.dtype == np.float64
        return array if keeps else array.astype(dtype)

    p = problem_of(axes, penalty, given, region, convert)
    if native:
        x = axes.restored(_natively(penalty, empty_rows, p))
    elif on_host:
        x = axes.restored(host.solve(penalty, p, empty_rows, 1)[0])
        x = jax.device_put(x, v.sharding if v.committed else None)
    else:
        x = axes.restored(_callbacks.solve(penalty, empty_rows, p))
    result: jax.Array = x if x.dtype == v.dtype else x.astype(v.dtype)
    return result
