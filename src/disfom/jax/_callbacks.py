"""The way to the host from inside a transformation, for what the array form lacks."""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from disfom._autodiff import face, host, locate
from disfom._autodiff.derivative import derivative_of
from disfom._checks.types import AnyArray
from disfom._problem.fields import FIELDS
from disfom._problem.penalties import BY_OPERATOR, Penalty
from disfom._problem.record import Fields, Problem
from disfom.jax._segments import JaxSegments

try:
    from jax.experimental.buffer_callback import buffer_callback
except ImportError:  # the earliest releases that we support
    buffer_callback = None  # type: ignore[assignment]

try:
    from jax.sharding import reshard as _reshard
except ImportError:  # It is experimental in JAX 0.6.
    from jax.experimental.shard import reshard as _reshard  # type: ignore[no-redef,import-not-found]


def varying_axes(array: AnyArray) -> frozenset[str]:
    """The axes of `shard_map`'s mesh along which it differs. JAX has had two names for them."""
    kind = jax.typeof(array)
    manual = getattr(kind, "manual_axis_type", None)
    return frozenset(getattr(kind, "vma", ()) if manual is None else manual.varying)


def varying_like(array: AnyArray, *others: AnyArray) -> AnyArray:
    """Tells `shard_map` that `array` differs between the devices wherever one of `others` does."""
    axes = tuple(frozenset().union(*map(varying_axes, others)) - varying_axes(array))
    if not axes:
        return array
    lax: Any = jax.lax
    return lax.pcast(array, axes, to="varying") if hasattr(lax, "pcast") else lax.pvary(array, axes)


def _packed(array: AnyArray) -> AnyArray:
    """A float64 travels as two uint32. JAX would round it unless `jax_enable_x64` is on, and in the
    callback's thread even inside a `jax.enable_x64` block."""
    if isinstance(array, np.ndarray):
        wide = array.dtype == np.float64
        return np.ascontiguousarray(array)[..., None].view(np.uint32) if wide else array
    array = jax.lax.stop_gradient(array)
    return jax.lax.bitcast_convert_type(array, np.uint32) if array.dtype == np.float64 else array


def _unpacked(sent: AnyArray) -> AnyArray:
    array = np.asarray(sent)
    return (
        np.ascontiguousarray(array).view(np.float64)[..., 0] if array.dtype == np.uint32 else array
    )


def _on_host(
    work: Callable[[Fields], Fields], results: host.Results, like: jax.Array, packed: Fields
) -> Fields:
    """Runs `work` on NumPy arrays. What it returns has the batch of `like`, and by default its
    dtype."""
    dtypes = [np.dtype(kind or like.dtype) for _, kind in results.values()]
    shapes = [
        jax.ShapeDtypeStruct(*(((*shape, 2), np.uint32) if dtype == np.float64 else (shape, dtype)))
        for (shape, _), dtype in zip(results.values(), dtypes, strict=True)
    ]

    def returning(sent: Fields) -> list[AnyArray]:
        found = work({name: _unpacked(array) for name, array in sent.items()})
        return [_packed(found[name]) for name in results]

    def writing(context: object, outputs: list[AnyArray], sent: Fields) -> None:
        for output, result in zip(outputs, returning(sent), strict=True):
            np.asarray(output)[...] = result

    def by_buffers(sent: Fields) -> AnyArray:
        return buffer_callback(writing, shapes, vmap_method="broadcast_all")(sent)

    def by_arrays(sent: Fields) -> AnyArray:
        return jax.pure_callback(returning, shapes, sent, vmap_method="broadcast_all")

    # On the CPU, to read the JAX arrays of `pure_callback` can wait for the thread that runs it.
    on_cpu = buffer_callback is not None and jax.default_backend() == "cpu"
    found = {}
    for name, array in zip(results, (by_buffers if on_cpu else by_arrays)(packed), strict=True):
        array = varying_like(array, *packed.values())
        if array.dtype == np.uint32:
            array = jax.lax.bitcast_convert_type(array, np.float64)
        found[name] = _sharded_like(array, like, packed.values())
    return found


def _split(penalty: Penalty, arrays: Fields) -> Problem:
    """The problem among these arrays."""
    return Problem(penalty, {name: array for name, array in arrays.items() if name in FIELDS})


def _sharded_like(array: AnyArray, like: AnyArray, inputs: Iterable[AnyArray]) -> AnyArray:
    """Under explicit sharding a callback's result has lost its mesh, and the batch's sharding.

    It needs the mesh even if no axis in sight is sharded, since that of an outer `vmap` may be.
    """
    meshes = (jax.typeof(a).sharding.mesh for a in (like, *inputs))
    mesh = next((m for m in meshes if AxisType.Explicit in m.axis_types), None)
    if mesh is None:
        return array
    spec = jax.typeof(like).sharding.spec
    if array.shape[-1] != like.shape[-1]:
        spec = PartitionSpec(*spec[:-1], None)
    return _reshard(array, NamedSharding(mesh, spec))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _layer(operator: str, empty_vectors: bool, fields: Fields, packed: Fields) -> Fields:
    """`fields` are in v's dtype and carry the tangents. `packed` has the exact data.

    The penalty goes by its operator's name, since `custom_jvp` would rebuild a tuple, and the
    solvers know each penalty by its identity.
    """
    penalty = BY_OPERATOR[operator]

    def work(sent: Fields) -> Fields:
        return host.solve(Problem(penalty, sent), empty_vectors, 1)

    return _on_host(work, host.results_of_solve(Problem(penalty, fields)), fields["v"], packed)


def _push_forward(
    operator: str,
    empty_vectors: bool,
    primals: tuple[Fields, Fields],
    tangents: tuple[Fields, Fields],
) -> tuple[Fields, Fields]:
    (fields, packed), zero = primals, jax.custom_derivatives.SymbolicZero
    varied = {name: t for name, t in tangents[0].items() if not isinstance(t, zero)}
    penalty = BY_OPERATOR[operator]
    p, answer = Problem(penalty, fields), _layer(operator, empty_vectors, fields, packed)
    x, located = answer["x"], {"multipliers": jax.lax.stop_gradient(answer["multipliers"])}
    if face.must_locate(_split(penalty, packed | fields), varied):
        located = _on_host(
            lambda sent: locate.locate(_split(penalty, sent), sent["x"], sent["multipliers"]),
            locate.results_of_locate(p),
            x,
            packed | {"x": _packed(x), "multipliers": _packed(located["multipliers"])},
        )
    constants = packed | {name: _packed(array) for name, array in (located | {"v": x}).items()}

    def project(vectors: Fields) -> Fields:
        # JAX transposes a symmetric solve by calling it again. It wants all of the right-hand side
        # linear in the tangents, which a separate vector of zeros is not, so they are joined.
        ends = np.cumsum([vector.shape[-1] for vector in vectors.values()][:-1], dtype=int)

        def parts(whole: jax.Array) -> Fields:
            return dict(zip(vectors, jnp.split(whole, ends, -1), strict=True))

        def solve(_: object, whole: jax.Array) -> jax.Array:
            given = parts(whole)
            found = _on_host(
                lambda sent: face.project(_split(penalty, sent), sent),
                {name: (vector.shape, None) for name, vector in given.items()},
                x,
                constants | {name: _packed(vector) for name, vector in given.items()},
            )
            return jnp.concatenate(list(found.values()), -1)

        whole = jnp.concatenate([varying_like(vector, x) for vector in vectors.values()], -1)
        return parts(jax.lax.custom_linear_solve(lambda a: a, whole, solve, symmetric=True))

    segments = JaxSegments(packed["labels"], p.n_segments) if "labels" in packed else None
    changes = derivative_of(jnp, segments, p, answer, located, project).push_forward(varied)
    changes["multipliers"] = varying_like(jnp.zeros_like(answer["multipliers"]), x)
    # JAX 0.6 wants each result typed with its tangent's mesh, which a callback's result has lost.
    return answer | {"x": jnp.where(True, x, p.v)}, changes


_layer.defjvp(_push_forward, symbolic_zeros=True)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _compiled(operator: str, empty_vectors: bool, fields: Fields, packed: Fields) -> AnyArray:
    """One `jit` for all calls, so that an outer `vmap` or `grad` compiles nothing anew."""
    fields = {name: array.astype(fields["v"].dtype) for name, array in fields.items()}
    return _layer(operator, empty_vectors, fields, packed)["x"]


def solve(p: Problem, empty_vectors: bool) -> AnyArray:
    varied = {name: array for name, array in p.fields.items() if FIELDS[name].has_gradient}
    return _compiled(p.penalty.operator, empty_vectors, varied, jax.tree.map(_packed, p.fields))
