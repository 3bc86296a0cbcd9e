"""The JAX layers on several devices, on one core, and exported. Each needs a process of its own."""

import os

import pytest
from processes import ROOT, script

pytest.importorskip("jax")

FOUR_DEVICES = {"XLA_FLAGS": "--xla_force_host_platform_device_count=4"}
PRELUDE = f"""
        import sys; sys.path.insert(0, {str(ROOT / "tests" / "support")!r})
        import jax, jax.numpy as jnp, numpy as np
        from jax.sharding import AxisType, NamedSharding, PartitionSpec as P
        from learnable import A, ARGUMENTS, LAYERS, NATIVE
        from disfom import Box, Polyhedron, Simplex, prox, jax as layers
        def close(found, wanted):
            jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=2e-5), found, wanted)
"""


@pytest.mark.parametrize("name", ["simplex", "capped", "l1_squared", "turnover", "rows"])
def test_sharded_batches_give_the_gradients_of_one_device(name):
    script(
        PRELUDE
        + f"""
        arguments = [jnp.asarray(a) for a in (*ARGUMENTS, A.T)]
        def loss(*arguments):
            x = LAYERS[{name!r}](layers, *arguments[:-1], axis=-1)
            return ((x @ arguments[-1]) ** 2).sum()
        def twice(*arguments):
            step = lambda v, _: (LAYERS[{name!r}](layers, 2 * v, *arguments[1:-1], axis=-1), None)
            return loss(jax.lax.scan(step, arguments[0], length=2)[0], *arguments[1:])
        specs = (P("i"), P("i"), P(), P(), P("i"), P())
        kinds = (AxisType.Auto, AxisType.Explicit)
        for f in (loss, twice):
            wanted = jax.jit(jax.value_and_grad(f, range(6)))(*arguments)
            for kind in kinds:
                mesh = jax.make_mesh((4,), ("i",), axis_types=(kind,))
                placed = jax.device_put(list(arguments), [NamedSharding(mesh, s) for s in specs])
                summed = lambda *a: jax.lax.psum(f(*a), "i")
                mapped = jax.shard_map(summed, mesh=mesh, in_specs=specs, out_specs=P())
                with jax.set_mesh(mesh):
                    both = jax.value_and_grad(f if f is loss else mapped, range(6))
                    close(jax.jit(both)(*placed), wanted)
                    if f is loss and kind == AxisType.Auto:
                        close(jax.value_and_grad(mapped, range(6))(*placed), wanted)
        """,
        **FOUR_DEVICES,
    )


def test_a_learnt_matrix_with_an_l2_ball_has_the_gradient_of_one_device():
    script(
        PRELUDE
        + """
        from disfom import L2Ball
        def loss(v, A):
            return (layers.project(v, Polyhedron(A, -0.1, 0.1) & L2Ball(0.5), axis=-1) ** 3).sum()
        gradient, arguments = jax.jit(jax.grad(loss, (0, 1))), [np.float32(ARGUMENTS[0]), A]
        mesh = jax.make_mesh((4,), ("i",), axis_types=(AxisType.Auto,))
        placed = jax.device_put(arguments, [NamedSharding(mesh, s) for s in (P("i"), P())])
        close(gradient(*placed), gradient(*arguments))
        """,
        **FOUR_DEVICES,
    )


def test_the_host_serves_a_batch_on_an_explicit_mesh():
    script(
        PRELUDE
        + """
        v, rows = np.float32(ARGUMENTS[0]), Polyhedron(A, -0.1, 0.2)
        mesh = jax.make_mesh((4,), ("i",), axis_types=(AxisType.Explicit,))
        placed = jax.device_put(v, NamedSharding(mesh, P("i")))
        # The gradient of half the squared distance to a set is v less its projection.
        def loss(v):
            return jnp.square(v - layers.project(v, rows, axis=-1)).sum() / 2
        wanted = v - prox.project(v, rows, axis=-1)
        for f in (jax.grad(loss), jax.vmap(jax.grad(loss))):
            found = jax.jit(f)(placed)
            close(np.asarray(found), wanted)
            assert found.sharding.spec[0] == "i"
        """,
        **FOUR_DEVICES,
    )


def test_a_vector_that_is_sharded_is_never_gathered():
    script(
        PRELUDE
        + """
        v = np.random.default_rng(0).standard_normal(4096, np.float32)
        region = Simplex(9) & Box(0, 0.5)
        for kind in (AxisType.Auto, AxisType.Explicit):
            mesh = jax.make_mesh((4,), ("i",), axis_types=(kind,))
            placed = jax.device_put(v, NamedSharding(mesh, P("i")))
            f = jax.jit(lambda v: (layers.project(v, region), layers.l1_squared(v, 0.01)))
            close(f(placed), (prox.project(v, region), prox.l1_squared(v, 0.01)))
            assert f(placed)[0].sharding.spec == layers.sparsemax(placed).sharding.spec == P("i")
            assert "all-gather" not in f.lower(placed).compile().as_text()
        """,
        **FOUR_DEVICES,
    )


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs to pin a process")
def test_loops_on_one_core_end():
    script(
        "\n        import os; os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])"
        + PRELUDE
        + """
        import faulthandler; faulthandler.dump_traceback_later(240, exit=True)
        v = jnp.asarray(np.random.default_rng(0).standard_normal((256, 128), np.float32))
        row = Polyhedron(np.ones(128), 1, 1) & Box(0)
        for layer in (layers.sparsemax, lambda v: layers.project(v, row, axis=-1)):
            f, w = jax.jit(layer), v
            for _ in range(100):
                w = f(w) + v
            close(f(w).sum(axis=1), np.ones(256))
            close(jax.pmap(layer)(jnp.stack([v] * 4))[3], prox.project(v, Simplex(), axis=1))
        """,
        **FOUR_DEVICES,
    )


def test_an_export_for_every_platform_has_no_callback():
    script(
        PRELUDE
        + """
        from jax import export
        def f(v, *rest):
            found = [layer(layers, v, *rest, axis=-1) for layer in NATIVE.values()]
            return found, jax.grad(lambda v: layers.sparsemax(jnp.tile(v, 9))[:, 0].sum())(v)
        arguments = [jnp.asarray(a) for a in ARGUMENTS]
        exported = export.export(jax.jit(f), platforms=["cpu", "cuda", "tpu"])(*arguments)
        assert "callback" not in exported.mlir_module()
        wanted = [layer(prox, *ARGUMENTS, axis=-1) for layer in NATIVE.values()]
        close(exported.call(*arguments)[0], wanted)
        """
    )
