"""Calls the solvers on the host, and differentiates them, from inside a transformation."""

import functools
from collections.abc import Callable, Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.buffer_callback import buffer_callback
from jax.sharding import AxisType, NamedSharding, PartitionSpec, reshard

from disfom._array import operators
from disfom._autodiff import face, host, locate, system
from disfom._autodiff.derivative import Face, derivative_of
from disfom._checks.types import AnyArray
from disfom._problem.fields import FIELDS
from disfom._problem.operator import Operator
from disfom._problem.record import Fields, Problem
from disfom.jax._lowering import if_chosen, takes_kernel
from disfom.jax._rules import as_result_of
from disfom.jax._segments import JaxSegments

# It takes NumPy arrays, and any that it may write its results into, and returns its results.
Work = Callable[[Fields, Fields], Fields]
Natively = Callable[[Operator, Fields], AnyArray]


def _varying_axes(array: AnyArray) -> frozenset[str]:
    """The axes of `shard_map`'s mesh along which it differs."""
    return frozenset(jax.typeof(array).manual_axis_type.varying)


def varying_like(array: AnyArray, *others: AnyArray) -> AnyArray:
    """Tells `shard_map` that `array` differs between the devices wherever one of `others` does."""
    axes = tuple(frozenset().union(*map(_varying_axes, others)) - _varying_axes(array))
    return jax.lax.pcast(array, axes, to="varying") if axes else array


def _has_buffers() -> bool:
    """True if a callback works in XLA's own memory. On the CPU that also avoids a deadlock: to read
    the JAX arrays of `pure_callback` can wait for the thread that runs it."""
    return jax.default_backend() == "cpu"


def _packed(array: AnyArray) -> AnyArray:
    """A float64 travels as two uint32 where JAX would round it: a constant unless `jax_enable_x64`
    is on, and an array of `pure_callback` even inside a `jax.enable_x64` block."""
    if isinstance(array, np.ndarray):
        wide = array.dtype == np.float64
        return np.ascontiguousarray(array)[..., None].view(np.uint32) if wide else array
    array = jax.lax.stop_gradient(array)
    wide = array.dtype == np.float64 and not _has_buffers()
    return jax.lax.bitcast_convert_type(array, np.uint32) if wide else array


def _unpacked(sent: AnyArray) -> AnyArray:
    array = np.asarray(sent)
    is_packed = array.dtype == np.uint32
    return np.ascontiguousarray(array).view(np.float64)[..., 0] if is_packed else array


def _by_buffers(work: Work, shapes: Fields, packed: Fields) -> Fields:
    def write(context: object, buffers: Fields, sent: Fields) -> None:
        outputs = {name: np.asarray(buffer) for name, buffer in buffers.items()}
        found = work({name: _unpacked(array) for name, array in sent.items()}, outputs)
        for name, output in outputs.items():
            if found[name] is not output:
                output[...] = found[name]

    found: Fields = buffer_callback(write, shapes, vmap_method="broadcast_all")(packed)
    return {name: varying_like(found[name], *packed.values()) for name in shapes}


def _by_arrays(work: Work, shapes: Fields, packed: Fields) -> Fields:
    def compute(sent: Fields) -> Fields:
        found = work({name: _unpacked(array) for name, array in sent.items()}, {})
        return {name: _packed(found[name]) for name in shapes}

    wide = {
        name: jax.ShapeDtypeStruct((*own.shape, 2), np.uint32)
        for name, own in shapes.items()
        if own.dtype == np.float64
    }
    found = jax.pure_callback(compute, shapes | wide, packed, vmap_method="broadcast_all")
    found = {name: varying_like(found[name], *packed.values()) for name in shapes}
    return found | {name: jax.lax.bitcast_convert_type(found[name], np.float64) for name in wide}


def _on_host(
    work: Work, results: host.Results, like: jax.Array, packed: Fields, is_auto: bool = False
) -> Fields:
    """What `work` returns has the batch of `like`, and by default its dtype."""
    shapes = {
        name: jax.ShapeDtypeStruct(shape, np.dtype(kind or like.dtype))
        for name, (shape, kind) in results.items()
    }
    if is_auto:
        return if_chosen(functools.partial(_by_buffers, work, shapes), shapes, like.size, packed)
    found = (_by_buffers if _has_buffers() else _by_arrays)(work, shapes, packed)
    return {name: _sharded_like(array, like, packed.values()) for name, array in found.items()}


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
    return reshard(array, NamedSharding(mesh, spec))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _layer(operator: Operator, is_auto: bool, fields: Fields, packed: Fields) -> Fields:
    """`fields` are in v's dtype and carry the tangents. `packed` has the exact data.

    With `is_auto`, it stands in for the array form, and so gives NaN where it would raise an error.
    """

    def work(sent: Fields, outputs: Fields) -> Fields:
        solve = host.solve_or_nan if is_auto else host.solve
        return solve(Problem(operator, sent), 1, outputs.get("x"))

    found = _on_host(
        work, host.results_of_solve(Problem(operator, fields)), fields["v"], packed, is_auto
    )
    if "A" in fields:  # `derivative` describes this result.
        found["dual"] = varying_like(jnp.zeros_like(found["multipliers"]), found["x"])
    layer = functools.partial(_layer, operator, is_auto)
    return as_result_of(layer, fields, packed, result=found)


def _push_forward(
    operator: Operator,
    is_auto: bool,
    primals: tuple[Fields, Fields],
    tangents: tuple[Fields, Fields],
) -> tuple[Fields, Fields]:
    (fields, packed), zero = primals, jax.custom_derivatives.SymbolicZero
    varied = {name: t for name, t in tangents[0].items() if not isinstance(t, zero)}
    p, answer = Problem(operator, fields), _layer(operator, is_auto, fields, packed)
    x, located = answer["x"], {"multipliers": jax.lax.stop_gradient(answer["multipliers"])}
    if face.must_locate(Problem(operator, packed), varied):
        located = _on_host(
            lambda sent, _: locate.locate(*host.split(operator, sent)),
            locate.results_of_locate(p),
            x,
            packed | {"x": _packed(x), "multipliers": _packed(located["multipliers"])},
            is_auto,
        )
    constants = packed | {name: _packed(array) for name, array in (located | {"v": x}).items()}

    def project(vectors: Fields, metric: AnyArray) -> Fields:
        # JAX transposes a symmetric solve by calling it again. It wants all of the right-hand side
        # linear in the tangents, which a separate vector of zeros is not, so they are joined.
        ends = np.cumsum([vector.shape[-1] for vector in vectors.values()][:-1], dtype=int)
        data = {k: a for k, a in p.replace(metric=metric).fields.items() if k in system.DATA}
        fixed = constants if metric is None else constants | {"metric": _packed(metric)}

        def parts(whole: jax.Array) -> Fields:
            return dict(zip(vectors, jnp.split(whole, ends, -1), strict=True))

        def multiply(whole: jax.Array) -> jax.Array:
            """JAX uses only its derivative in the data, so the constant terms are left out."""
            terms = system.product(jnp, data, parts(whole)).values()
            return jnp.concatenate([varying_like(a, whole) for a in terms], -1) if data else whole

        def solve(_: object, whole: jax.Array) -> jax.Array:
            given = parts(whole)
            found = _on_host(
                lambda sent, _: face.project(*host.split(operator, sent)),
                face.results_of_project(given),
                x,
                fixed | {name: _packed(vector) for name, vector in given.items()},
            )
            return jnp.concatenate(list(found.values()), -1)

        whole = jnp.concatenate([varying_like(vector, x) for vector in vectors.values()], -1)
        return parts(jax.lax.custom_linear_solve(multiply, whole, solve, symmetric=True))

    segments = JaxSegments(packed["labels"], p.n_segments) if "labels" in packed else None
    # By default the linear part has no callback, since an export may hold that part alone.
    own = None if is_auto else project
    on_face = Face(jnp, jax.lax.stop_gradient, segments, answer, located, own)
    changes = derivative_of(p, on_face).push_forward(varied)
    return answer, changes | {"multipliers": varying_like(jnp.zeros_like(answer["multipliers"]), x)}


_layer.defjvp(_push_forward, symbolic_zeros=True)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _compiled(
    operator: Operator, natively: Natively | None, fields: Fields, packed: Fields
) -> AnyArray:
    """One `jit` for all calls, so that an outer `vmap` or `grad` compiles nothing anew."""

    def by_kernel(own: Fields) -> AnyArray:
        read = {k: a for k, a in own.items() if FIELDS[k].has_gradient or k == "metric"}
        read = {name: array.astype(own["v"].dtype) for name, array in read.items()}
        return _layer(operator, natively is not None, read, packed)["x"]

    if natively is None:
        return by_kernel(fields)
    by_array_form = functools.partial(natively, operator)
    either = functools.partial(jax.lax.cond, takes_kernel(fields), by_kernel, by_array_form)
    form = operators.form_for(operator, fields.keys() - {"labels"})
    if form is not None and form.searches:
        return either(fields)
    # The kernel gives the value sooner, but XLA is quicker at the derivative of a formula.
    return as_result_of(by_array_form, fields, result=either(jax.lax.stop_gradient(fields)))


def solve(p: Problem, natively: Natively | None = None) -> AnyArray:
    """The answer from the host, or from the array form `natively` where that is the better one."""
    own = p if isinstance(p.A, jax.core.Tracer) else p.replace(A=None)
    return _compiled(p.operator, natively, own.fields, jax.tree.map(_packed, p.fields))
