"""The operators as differentiable functions for JAX. They run on the host, through a callback."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from disfom._base import checks
from disfom._base.checks import Axis
from disfom._base.errors import missing_package
from disfom._sets import Constraint, Simplex, as_set
from disfom._subproblem import derivative
from disfom._subproblem.derivative import Linearisation, Operator
from disfom._subproblem.penalties import LINEAR, NONE, RADIUS, SQUARED, Penalty

try:
    import jax
    import jax.numpy as jnp
except ImportError as error:
    raise missing_package("jax", "disfom.jax", "jax") from error

__all__ = ["l1", "l1_ball", "l1_squared", "project", "sparsemax"]

_UNIT_SIMPLEX = Simplex()


def _on_host(function: Callable[..., Any], results: list[tuple[Any, Any]], *arguments: Any) -> Any:
    """`function` of NumPy arrays. `results` has the shape and dtype of each that it returns."""

    if not any(isinstance(a, jax.core.Tracer) for a in arguments):  # an error keeps its type
        arrays = (None if a is None else np.asarray(a) for a in arguments)
        return [jnp.asarray(result) for result in function(*arrays)]

    # A float64 travels as two uint32. The callback's thread is outside any `jax.enable_x64` block,
    # and would round it.
    wide = [a is not None and a.dtype == np.float64 for a in arguments]

    def call(*sent: Any) -> list[Any]:
        arrays = (None if a is None else np.asarray(a) for a in sent)
        found = function(*(_joined(a) if w else a for a, w in zip(arrays, wide, strict=True)))
        return [r[..., None].view(np.uint32) if r.dtype == np.float64 else r for r in found]

    cast = jax.lax.bitcast_convert_type
    constants = zip(jax.lax.stop_gradient(arguments), wide, strict=True)
    packed = [((*s, 2), np.uint32) if dtype == np.float64 else (s, dtype) for s, dtype in results]
    returned = jax.pure_callback(
        call,
        [jax.ShapeDtypeStruct(*result) for result in packed],  # type: ignore[no-untyped-call]
        *(cast(a, np.uint32) if w else a for a, w in constants),
        vmap_method="broadcast_all",
    )
    return [cast(r, np.float64) if r.dtype == np.uint32 else r for r in returned]


def _joined(halves: Any) -> Any:
    return np.ascontiguousarray(halves).view(np.float64)[..., 0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _layer(op: Operator, v: Any, parameter: Any, center: Any, weights: Any) -> Any:
    """The answer, and which multipliers are not zero."""
    results = [(v.shape, v.dtype), ((*parameter.shape, op.multipliers()), bool)]
    solve = functools.partial(derivative.forward, op, workers=1)
    return tuple(_on_host(solve, results, v, parameter, center, weights))


def _linearise(op: Operator, x: Any, binds: Any, center: Any, weights: Any) -> Linearisation:
    if op.is_onto_simplex:  # the answer shows its face, so the host is not needed
        spoilt = jnp.isnan(x).any(op.axes, keepdims=True)
        free = (x > 0) | spoilt
        count = jnp.maximum(free.sum(op.axes, x.dtype, keepdims=True), 1)
        basis = jnp.broadcast_to(count**-0.5, x.shape)[..., None]
        health = jnp.where(spoilt, jnp.nan, 1).astype(x.dtype)
        return Linearisation(free, jnp.zeros_like(free), None, None, basis, health)
    shapes = x.shape, x.shape, (*x.shape, op.directions(x.shape)), binds.shape[:-1]
    results = [(x.shape, bool)] * 2 + [(shape, x.dtype) for shape in shapes]
    find = functools.partial(derivative.linearise, op)
    return Linearisation(*_on_host(find, results, x, binds, center, weights))


def _push_forward(op: Operator, primals: Any, tangents: Any) -> Any:
    _, parameter, center, weights = primals
    given = [
        t is not None and not isinstance(t, jax.custom_derivatives.SymbolicZero) for t in tangents
    ]
    if given[3]:
        raise ValueError("weights is being differentiated, but weights and sets are constants")
    x, binds = _layer(op, *primals)
    at = _linearise(op, x, binds, center, weights)
    varied = [i for i in range(3) if given[i]]

    def pull_back(g: Any) -> list[Any]:
        cotangents = derivative.pull_back(
            op, jnp.where, g, x, parameter.astype(x.dtype), center, at
        )
        return [cotangents[i] for i in varied]

    (tangent,) = jax.linear_transpose(pull_back, x)([tangents[i].astype(x.dtype) for i in varied])
    return (x, binds), (tangent, np.zeros(binds.shape, jax.dtypes.float0))


_layer.defjvp(_push_forward, symbolic_zeros=True)


def _broadcast(value: Any, dtype: Any, shape: tuple[int, ...], name: str) -> Any:
    array = jnp.asarray(value)
    if jnp.iscomplexobj(array):
        raise TypeError(f"{name} must be real, but is complex")
    checks.broadcast(np.broadcast_to(0, array.shape), shape, name, "the shape")
    return jnp.broadcast_to(array.astype(dtype), shape)


def _apply(
    v: Any,
    penalty: Penalty,
    parameter: Any,
    center: Any,
    weights: Any,
    constraint: Constraint,
    axis: Axis,
    empty_rows: bool = False,
) -> jax.Array:
    v = jnp.asarray(v)
    v = v if jnp.issubdtype(v.dtype, jnp.inexact) else v.astype(float)
    dtype = v.dtype if v.dtype == np.float64 else np.float32
    op = Operator(
        penalty, as_set(constraint), derivative.from_the_end(axis, v.ndim, "axis"), empty_rows
    )
    parameter = _broadcast(parameter, float, op.batch_shape(v.shape), penalty.parameter)
    x, _ = _layer(
        op,
        _broadcast(v, dtype, v.shape, "v"),
        parameter.reshape(op.kept_shape(v.shape)),
        None if center is None else _broadcast(center, dtype, v.shape, "center"),
        None if weights is None else _broadcast(weights, dtype, v.shape, "weights"),
    )
    result: jax.Array = x.astype(v.dtype)
    return result


def l1(
    v: Any,
    penalty: Any,
    *,
    center: Any = None,
    weights: Any = None,
    constraint: Constraint = None,
    axis: Axis = None,
) -> jax.Array:
    """`disfom.prox.l1`, differentiable in `v`, `penalty` and `center`."""
    return _apply(v, LINEAR, penalty, center, weights, constraint, axis)


def l1_squared(
    v: Any,
    rho: Any,
    *,
    center: Any = None,
    weights: Any = None,
    constraint: Constraint = None,
    axis: Axis = None,
) -> jax.Array:
    """`disfom.prox.l1_squared`, differentiable in `v`, `rho` and `center`."""
    return _apply(v, SQUARED, rho, center, weights, constraint, axis)


def l1_ball(
    v: Any,
    radius: Any,
    *,
    center: Any = None,
    weights: Any = None,
    constraint: Constraint = None,
    axis: Axis = None,
) -> jax.Array:
    """`disfom.prox.l1_ball`, differentiable in `v`, `radius` and `center`."""
    return _apply(v, RADIUS, radius, center, weights, constraint, axis)


def project(v: Any, constraint: Constraint, *, axis: Axis = None) -> jax.Array:
    """`disfom.prox.project`, differentiable in `v`."""
    return _apply(v, NONE, 0.0, None, None, constraint, axis)


def sparsemax(v: Any, axis: Axis = -1) -> jax.Array:
    """The projection onto `Simplex()`. −inf is a mask; a vector that is all −inf gives zeros."""
    return _apply(v, NONE, 0.0, None, None, _UNIT_SIMPLEX, axis, empty_rows=True)
