"""The differentiable operators in JAX, against finite differences of disfom.prox."""

import functools

import numpy as np
import pytest
from learnable import ARGUMENTS, LAYERS
from regions import NAMES, OPERATORS, call, regions

from disfom import Box, L1Ball, Simplex, prox

jax = pytest.importorskip("jax")
from disfom import jax as layers  # noqa: E402

jax.config.update("jax_enable_x64", True)
jnp = jax.numpy
D = 6


@pytest.mark.parametrize("operator", OPERATORS)
@pytest.mark.parametrize("name", NAMES)
def test_both_modes_match_finite_differences_under_jit(rng, operator, name):
    region, weights = regions(D)[name], np.array([1, 0, 0.5, 2, 1.3, 0.8])
    primals = (
        0.6 * rng.standard_normal((2, D)),
        np.array([0.6, 0.7]),
        1 / D + 0.03 * rng.standard_normal(D),
    )
    tangents, g = tuple(rng.standard_normal(a.shape) for a in primals), rng.standard_normal((2, D))

    def layer(v, parameter, center, module=layers):
        return call(module, operator, v, parameter, region, center, weights, axis=1)

    ahead, behind = (
        layer(*(a + h * t for a, t in zip(primals, tangents, strict=True)), prox)
        for h in (1e-6, -1e-6)
    )
    expected = (ahead - behind) / 2e-6
    x, tangent = jax.jit(lambda *a: jax.jvp(layer, a, tangents))(*primals)
    np.testing.assert_array_equal(layer(*primals), layer(*primals, prox))
    np.testing.assert_allclose(x, layer(*primals, prox), rtol=0, atol=32 * np.finfo(float).eps)
    np.testing.assert_allclose(tangent, expected, atol=1e-6)
    gradients = jax.jit(jax.grad(lambda *a: (layer(*a) * g).sum(), (0, 1, 2)))(*primals)
    along = sum(np.vdot(a, b) for a, b in zip(gradients, tangents, strict=True))
    assert along == pytest.approx(np.vdot(g, expected), abs=1e-5)


@pytest.mark.parametrize("name", LAYERS)
@pytest.mark.parametrize("shift", [0, 0.003])
def test_arguments_that_are_computed_in_the_same_jit(rng, name, shift):
    """XLA fuses their multiplications into ours, so a value less itself need not be zero."""
    arguments = [np.tile(a, (50, 1)[: a.ndim]) if len(a) == 4 else a for a in ARGUMENTS]
    arguments = tuple(a * rng.uniform(0.9, 1.1, a.shape) for a in arguments)
    tangents = tuple(rng.standard_normal(a.shape) for a in arguments)

    def layer(*given, module=layers):
        return LAYERS[name](
            module, *(0.93 * a + shift if shift else 0.93 * a for a in given), axis=1
        )

    behind, x, ahead = (
        layer(*(a + h * t for a, t in zip(arguments, tangents, strict=True)), module=prox)
        for h in (-1e-7, 0, 1e-7)
    )
    expected, g = (ahead - behind) / 2e-7, rng.standard_normal(x.shape)
    np.testing.assert_allclose(jax.jit(layer)(*arguments), x, rtol=0, atol=1e-13)
    found = jax.jit(lambda a, t: jax.jvp(layer, a, t))(arguments, tangents)
    np.testing.assert_allclose(found, (x, expected), rtol=0, atol=1e-6)
    gradients = jax.jit(jax.grad(lambda *a: (layer(*a) * g).sum(), range(5)))(*arguments)
    along = sum(np.vdot(a, b) for a, b in zip(gradients, tangents, strict=True))
    assert along == pytest.approx(np.vdot(g, expected), abs=1e-5)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("d", [3, 10, 40])
def test_a_temperature_and_constant_weights_under_jit(rng, dtype, d):
    v, weights = rng.standard_normal((2000, d)).astype(dtype), rng.uniform(0.3, 2, d)
    for layer in (
        lambda m, v: m.project(0.3 * v, Simplex(), axis=1),
        lambda m, v: m.project(7.3 * v, Simplex(), axis=1),
        lambda m, v: m.project(7.3e20 * v, Simplex(), axis=1),
        lambda m, v: m.project(7.3 * v, Simplex() & Box(0, 0.4), axis=1),
        lambda m, v: m.l1_ball(v, 0.1, weights=weights, axis=1),
        lambda m, v: m.l1_squared(v, 5, weights=weights, axis=1),
    ):
        x = jax.jit(functools.partial(layer, layers))(v)
        np.testing.assert_allclose(x, layer(prox, v), rtol=0, atol=64 * np.finfo(dtype).eps)


def test_the_second_derivative_in_rho():
    # For one coordinate, x = v/(1 + rho).
    second = jax.grad(jax.grad(lambda rho: layers.l1_squared(jnp.array([3.0]), rho)[0]))
    assert second(0.5) == pytest.approx(2 * 3 / 1.5**3)


@pytest.mark.parametrize("dtype", ["float64", "float32", "float16", "bfloat16"])
def test_padded_attention_under_vmap(dtype):
    scores = jnp.array([[1, 0.5, -np.inf], [-np.inf] * 3, [np.nan, 0, 0]], dtype)
    x, back = jax.vjp(jax.jit(jax.vmap(layers.sparsemax)), scores)
    (gradient,) = back(jnp.array([[1, 0, np.inf], [1, 2, 3], [3, 0, 0]], dtype))
    assert x.dtype == gradient.dtype == dtype
    np.testing.assert_array_equal(x.astype(float), [[0.75, 0.25, 0], [0, 0, 0], [np.nan] * 3])
    expected = [[0.5, -0.5, 0], [0, 0, 0], [np.nan] * 3]
    np.testing.assert_allclose(
        gradient.astype(float), expected, rtol=2 * float(jnp.finfo(dtype).eps)
    )


def test_a_numpy_scalar_in_bfloat16_keeps_its_dtype():
    x = layers.l1(np.asarray(jnp.full(1, 3, "bfloat16"))[0], 1)
    assert (x.dtype, x) == ("bfloat16", 2)


def test_vmap_takes_any_argument_and_a_set_with_its_own_shape(rng):
    v, radii, region = rng.standard_normal((3, 2, 4)), np.array([0.5, 1, 2]), L1Ball([0.7, 1.1])

    def loss(v, radius):
        return jnp.square(layers.l1_ball(v, radius, constraint=region, axis=1)).sum()

    gradient = jax.grad(loss, (0, 1))
    mapped = jax.vmap(gradient, (None, 0))(v[0], radii)
    for i, radius in enumerate(radii):
        for found, expected in zip(mapped, gradient(v[0], radius), strict=True):
            np.testing.assert_allclose(found[i], expected, atol=1e-14)


def test_bad_input_is_named():
    v = jnp.ones((2, 3))
    for bad, match in [
        (lambda: jax.grad(lambda w: layers.l1(v, 1, weights=w).sum())(1.0), "^weights is being"),
        (lambda: jax.jit(lambda b: prox.project([1], Box(b)))(1.0), "^constraint's lower is"),
        (lambda: layers.l1(v, 1, constraint=Simplex(), method="native"), "^method 'native' covers"),
        (lambda: layers.sparsemax(v, method="sort"), "^method must"),
        (lambda: layers.l1(v, -1), "^penalty must"),
        (lambda: layers.l1_ball(v, v[0], axis=1), "^radius has shape"),
        (lambda: layers.sparsemax(v, 2), "^axis 2 is out of bounds"),
    ]:
        with pytest.raises(ValueError, match=match):
            bad()
    for name in ("v", "radius", "center"):
        with pytest.raises(TypeError, match=f"^{name} must hold real numbers"):
            layers.l1_ball(**{"v": v, "radius": 1, name: {"w": v}})


@pytest.mark.parametrize("name", LAYERS)
def test_every_datum_of_a_set_may_be_traced_and_has_its_derivative(rng, name):
    tangents = tuple(rng.standard_normal(a.shape) for a in ARGUMENTS)
    ahead, behind = (
        LAYERS[name](prox, *(a + h * t for a, t in zip(ARGUMENTS, tangents, strict=True)), axis=1)
        for h in (1e-6, -1e-6)
    )
    expected, g = (ahead - behind) / 2e-6, rng.standard_normal(ahead.shape)

    @jax.jit
    def both_modes(*arguments):
        def layer(*arguments):
            return LAYERS[name](layers, *arguments, axis=1)

        return jax.jvp(layer, arguments, tangents)[1], jax.vjp(layer, *arguments)[1](g)

    tangent, gradients = both_modes(*ARGUMENTS)
    np.testing.assert_allclose(tangent, expected, atol=1e-6)
    along = sum(np.vdot(a, b) for a, b in zip(gradients, tangents, strict=True))
    assert along == pytest.approx(np.vdot(g, expected), abs=1e-5)


@pytest.mark.parametrize("length", [3, 50])
def test_a_traced_set_may_be_mapped_or_in_bfloat16_and_nan_stays_in_its_vector(length):
    v = jnp.zeros(length).at[:2].set(jnp.array([2, 1.5]))
    x = jax.vmap(lambda t: layers.project(v, Simplex(t)))(jnp.array([0.5, 1.5, np.nan, -1]))
    np.testing.assert_array_equal(x[:, :2], [[0.5, 0], [1, 0.5], [np.nan] * 2, [np.nan] * 2])
    step = jax.jit(lambda x: layers.l1_ball(v, 1, constraint=Box(-x, 1 - x)))
    assert step(jnp.full(length, 0.25, "bfloat16"))[:3].tolist() == [0.75, 0.25, 0]
    assert layers.project(v, Box(0, jnp.ones(length, "bfloat16")))[:3].tolist() == [1, 1, 0]
    radii = jax.grad(lambda r: layers.l1_ball(jnp.stack([v, -v]), r, axis=1).sum())([0.25, 0.25])
    assert radii == [1, -1]


@pytest.mark.parametrize("name", ["simplex", "rows"])
def test_vmap_without_jit_compiles_only_once(name, caplog):
    def call():
        return jax.vmap(lambda v: LAYERS[name](layers, v, *ARGUMENTS[1:], axis=1))(batch)

    batch = jnp.stack([ARGUMENTS[0]] * 3)
    with jax.log_compiles():
        call()
        assert caplog.records
        caplog.clear()
        call()
    assert not caplog.records


def test_float64_that_is_on_for_one_block_only_reaches_the_callbacks_thread():
    jax.config.update("jax_enable_x64", False)
    try:
        with jax.enable_x64(True):
            v = jnp.linspace(0, 1, 2**20)  # long enough to run on another thread
            x = jax.jit(lambda v: layers.l1(v + v, 0, constraint=Simplex()))(v)
            np.testing.assert_array_equal(x, prox.l1(2 * np.asarray(v), 0, constraint=Simplex()))
    finally:
        jax.config.update("jax_enable_x64", True)
