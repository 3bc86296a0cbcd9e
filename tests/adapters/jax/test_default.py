"""Which form the default method takes under `jit`, and that the choice changes no result."""

import functools

import numpy as np
import pytest
from learnable import ARGUMENTS, NATIVE
from processes import script

from disfom import Box, Partition, Simplex, prox

jax = pytest.importorskip("jax")
from disfom import jax as layers  # noqa: E402
from disfom._autodiff import host  # noqa: E402
from disfom.jax._lowering import LEAST_SIZE  # noqa: E402

jax.config.update("jax_enable_x64", True)
ROWS = LEAST_SIZE // 4


@pytest.fixture
def solved(monkeypatch):
    """The shapes of v that the kernel has been given."""
    shapes, solve = [], host.solve
    monkeypatch.setattr(host, "solve", lambda p, *a: shapes.append(p.v.shape) or solve(p, *a))
    return shapes


@pytest.mark.parametrize(("rows", "calls"), [(2, 0), (ROWS, 1)])
def test_only_a_large_batch_calls_back_even_if_vmap_makes_it(rng, solved, rows, calls):
    v = rng.standard_normal((rows, 4))
    for layer in (layers.sparsemax, jax.vmap(layers.sparsemax)):
        solved.clear()
        x = jax.jit(layer)(v)
        np.testing.assert_allclose(x, prox.project(v, Simplex(), axis=1), rtol=0, atol=1e-15)
        assert solved == [v.shape] * calls
        assert jax.jit(layer).lower(v).as_text().count("custom_call") == calls


@pytest.mark.parametrize("name", ["capped", "ball", "l2 ball", "l1", "l1_squared"])
def test_a_large_batch_has_the_gradients_of_differences(rng, name):
    arguments = [np.tile(a, (ROWS // 4, 1)[: a.ndim]) if len(a) == 4 else a for a in ARGUMENTS]
    tangents = [rng.standard_normal(a.shape) for a in arguments]
    ahead, behind = (
        NATIVE[name](prox, *(a + h * t for a, t in zip(arguments, tangents, strict=True)), axis=1)
        for h in (1e-6, -1e-6)
    )
    expected, layer = (ahead - behind) / 2e-6, functools.partial(NATIVE[name], layers, axis=1)
    found = jax.jit(functools.partial(jax.jvp, layer))(arguments, tangents)[1]
    np.testing.assert_allclose(found, expected, atol=1e-6)
    g = rng.standard_normal(expected.shape)
    gradients = jax.grad(lambda *a: (layer(*a) * g).sum(), range(5))(*arguments)
    along = sum(np.vdot(a, b) for a, b in zip(gradients, tangents, strict=True))
    assert along == pytest.approx(np.vdot(g, expected), rel=1e-6)


def test_a_second_derivative_through_scan(solved):
    def total(rho):
        def step(x, _):
            return layers.l1_squared(x, rho, axis=1), None

        return jax.lax.scan(step, np.ones((LEAST_SIZE, 1)), length=2)[0].mean()

    # Each step divides by 1 + ρ.
    assert jax.jit(jax.grad(jax.grad(total)))(1.0) == pytest.approx(6 / 2**4)
    assert solved


@pytest.mark.parametrize("segments", [None, Partition([0] * 4)])
def test_bad_data_give_nan_in_their_vector_as_in_a_small_batch(solved, segments):
    v, total, cap = np.tile([2.0, 1, 0, 0], (ROWS, 1)), np.ones((ROWS, 1)), np.ones((ROWS, 1))
    total[1], cap[2], cap[3], v[4, 0] = -1, 0.1, -1, np.inf

    @jax.jit
    def layer(v, total, cap):
        return layers.project(v, Simplex(total) & Box(0, cap), axis=1, segments=segments)

    x = np.asarray(layer(v, total, cap))
    assert solved
    assert np.isnan(x[1:5]).all()
    np.testing.assert_array_equal(np.delete(x, [1, 2, 3, 4], 0) - [1, 0, 0, 0], 0)


def test_a_large_batch_is_exported_with_no_callback_and_is_not_gathered():
    script(
        """
        import jax, numpy as np
        from jax.sharding import AxisType, NamedSharding, PartitionSpec as P
        from disfom import prox, jax as layers
        v = np.random.default_rng(0).standard_normal((256, 128), np.float32)
        def loss(v):  # The gradient of half the squared distance is v less its projection.
            return ((v - layers.l1_ball(v, 2, axis=1)) ** 2).sum() / 2
        gradient, wanted = jax.jit(jax.grad(loss)), v - prox.l1_ball(v, 2, axis=1)
        assert "callback" in gradient.lower(v).as_text()
        exported = jax.export.export(gradient)(v)
        assert "callback" not in exported.mlir_module()
        np.testing.assert_allclose(exported.call(v), wanted, atol=1e-5)
        rows = NamedSharding(jax.make_mesh((4,), ("i",), axis_types=(AxisType.Auto,)), P("i"))
        # The second has its sharding only from the outer jit.
        inner = jax.jit(lambda v: jax.lax.with_sharding_constraint(jax.grad(loss)(v), rows))
        for f, given in [(gradient, jax.device_put(v, rows)), (inner, v)]:
            text = f.lower(given).compile().as_text()
            assert "all-gather" not in text and "callback" not in text
            np.testing.assert_allclose(f(given), wanted, atol=1e-5)
        """,
        XLA_FLAGS="--xla_force_host_platform_device_count=4",
    )


@pytest.mark.parametrize("name", ["capped", "ball", "l2 ball", "l1", "l1_squared"])
def test_a_pullback_is_exported_without_the_program_that_made_it(rng, name):
    arguments = [np.tile(a, (ROWS // 4, 1)[: a.ndim]) if len(a) == 4 else a for a in ARGUMENTS]
    g = rng.standard_normal(arguments[0].shape)
    for count in (1, len(arguments)):

        def pullback(method, count=count):
            layer = functools.partial(NATIVE[name], layers, axis=1, method=method)
            return jax.jit(jax.vjp(lambda *a: layer(*a, *arguments[count:]), *arguments[:count])[1])

        found = jax.export.export(pullback("auto"))(g).call(g)
        for gradient, expected in zip(found, pullback("kernel")(g), strict=True):
            np.testing.assert_allclose(gradient, expected, atol=1e-9)
