"""The way to the host from inside a transformation, for what the array form lacks."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from disfom._autodiff import face, host
from disfom._autodiff.derivative import Derivative
from disfom._problem.penalties import Penalty
from disfom._problem.record import Problem

try:
    from jax.experimental.buffer_callback import buffer_callback
except ImportError:  # the earliest releases that we support
    buffer_callback = None  # type: ignore[assignment]

_typeof: Any = getattr(jax, "typeof", lambda array: None)


def _varying_axes(array: Any) -> frozenset[Any]:
    """The axes of `shard_map`'s mesh along which it differs. JAX has had two names for them."""
    kind = _typeof(array)
    manual = getattr(kind, "manual_axis_type", None)
    return frozenset(getattr(kind, "vma", ()) if manual is None else manual.varying)


def varying_like(array: Any, *others: Any) -> Any:
    """Tells `shard_map` that `array` differs between the devices wherever one of `others` does."""
    axes = tuple(frozenset().union(*map(_varying_axes, others)) - _varying_axes(array))
    if not axes:
        return array
    lax: Any = jax.lax
    return lax.pcast(array, axes, to="varying") if hasattr(lax, "pcast") else lax.pvary(array, axes)


def _packed(array: Any) -> Any:
    """A float64 travels as two uint32. JAX would round it unless `jax_enable_x64` is on, and in the
    callback's thread even inside a `jax.enable_x64` block."""
    if isinstance(array, np.ndarray):
        wide = array.dtype == np.float64
        return np.ascontiguousarray(array)[..., None].view(np.uint32) if wide else array
    array = jax.lax.stop_gradient(array)
    return jax.lax.bitcast_convert_type(array, np.uint32) if array.dtype == np.float64 else array


def _unpacked(sent: Any) -> Any:
    array = np.asarray(sent)
    return (
        np.ascontiguousarray(array).view(np.float64)[..., 0] if array.dtype == np.uint32 else array
    )


def _on_host(function: Callable[..., Any], results: list[tuple[Any, Any]], *packed: Any) -> Any:
    """`function` of NumPy arrays. `results` has the shape and dtype of each that it returns."""
    shapes = [
        jax.ShapeDtypeStruct(*(((*s, 2), np.uint32) if dtype == np.float64 else (s, dtype)))
        for s, dtype in results
    ]

    def returning(*sent: Any) -> list[Any]:
        return [_packed(result) for result in function(*jax.tree.map(_unpacked, sent))]

    def writing(context: Any, outputs: Any, *sent: Any) -> None:
        for output, result in zip(outputs, returning(*sent), strict=True):
            np.asarray(output)[...] = result

    def by_buffers(*sent: Any) -> Any:
        return buffer_callback(writing, shapes, vmap_method="broadcast_all")(*sent)

    def by_arrays(*sent: Any) -> Any:
        return jax.pure_callback(returning, shapes, *sent, vmap_method="broadcast_all")

    # On the CPU, to read the JAX arrays of `pure_callback` can wait for the thread that runs it.
    on_cpu = buffer_callback is not None and jax.default_backend() == "cpu"
    returned = (by_buffers if on_cpu else by_arrays)(*packed)
    returned = [varying_like(r, *jax.tree.leaves(packed)) for r in returned]
    cast = jax.lax.bitcast_convert_type
    return [cast(r, np.float64) if r.dtype == np.uint32 else r for r in returned]


def _sharded_like(array: Any, like: Any) -> Any:
    """Under explicit sharding a callback's result has lost that of the batch."""
    sharding = getattr(_typeof(like), "sharding", None)
    if sharding is None or not any(sharding.spec):
        return array
    whole_vector = array.shape[-1] == like.shape[-1]
    spec = sharding.spec if whole_vector else type(sharding.spec)(*sharding.spec[:-1], None)
    return jax.sharding.reshard(array, sharding.update(spec=spec))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _layer(penalty: Penalty, empty_rows: bool, p: Problem, packed: Problem) -> Any:
    """`p` is in v's dtype and carries the tangents. `packed` has the exact data."""
    signs = (*p.v.shape[:-1], host.multiplier_count(packed._replace(row_lower=p.row_lower)))
    results = [(p.v.shape, p.v.dtype), (signs, np.int8)]
    found = _on_host(lambda sent: host.solve(penalty, sent, empty_rows, 1), results, packed)
    return tuple(_sharded_like(array, p.v).astype(p.v.dtype) for array in found)


def _push_forward(penalty: Penalty, empty_rows: bool, primals: Any, tangents: Any) -> Any:
    p, packed = primals
    x, signs = _layer(penalty, empty_rows, p, packed)
    at, signs = packed._replace(v=_packed(x)), jax.lax.stop_gradient(signs)

    def on_host(vectors: list[Any]) -> Any:
        results = [(vector.shape, vector.dtype) for vector in vectors]
        sent = [*map(_packed, vectors), None, None][:3]
        found = _on_host(face.project, results, at, signs.astype(np.int8), *sent)
        return [_sharded_like(array, x) for array in found]

    def project(*vectors: Any) -> Any:
        # JAX transposes a symmetric solve by calling it again. It wants all of the right-hand side
        # linear in the tangents, which a separate vector of zeros is not, so they are joined.
        given = [varying_like(vector, x) for vector in vectors if vector is not None]
        ends = np.cumsum([vector.shape[-1] for vector in given[:-1]], dtype=int)

        def solve(_: Any, whole: Any) -> Any:
            return jnp.concatenate(on_host(jnp.split(whole, ends, -1)), -1)

        whole = jnp.concatenate(given, -1)
        return jnp.split(
            jax.lax.custom_linear_solve(lambda a: a, whole, solve, symmetric=True), ends, -1
        )

    zero = jax.custom_derivatives.SymbolicZero
    varied = {k: t for k, t in tangents[0]._asdict().items() if not isinstance(t, zero | None)}
    tangent = Derivative(jnp, penalty, p._replace(v=x), signs, project).push_forward(varied)
    # JAX 0.6 wants each result typed with its tangent's mesh, which a callback's result has lost.
    return (jnp.where(True, x, p.v), signs), (tangent, varying_like(jnp.zeros_like(signs), signs))


_layer.defjvp(_push_forward, symbolic_zeros=True)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _compiled(penalty: Penalty, empty_rows: bool, p: Problem, packed: Problem) -> Any:
    """One `jit` for all calls, so that an outer `vmap` or `grad` compiles nothing anew."""
    return _layer(penalty, empty_rows, jax.tree.map(lambda a: a.astype(p.v.dtype), p), packed)[0]


def solve(penalty: Penalty, empty_rows: bool, p: Problem) -> Any:
    traced = p._replace(A=None, A_indices=None, A_indptr=None)
    return _compiled(penalty, empty_rows, traced, jax.tree.map(_packed, p))
