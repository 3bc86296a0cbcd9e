"""The JAX layers on complex values and groups."""

import numpy as np
import pytest
from layer_groups import CASES, OPERATORS, caller, difference, direction, problem

from disfom import Partition, prox

jax = pytest.importorskip("jax")
layers = pytest.importorskip("disfom.jax")
jnp = jax.numpy


@pytest.fixture
def x64():
    before = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", before)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    ("operator", "case"),
    [("l1_ball", case) for case in CASES]
    + [(o, "complex groups") for o in OPERATORS[:2]]
    + [("linf", "complex labels")],
)
def test_values_match_prox_and_derivatives_match_differences(rng, operator, case):
    arrays, keywords = problem(rng, case, operator)
    call, wanted = caller(layers, operator, keywords), caller(prox, operator, keywords)(*arrays)
    directions, cotangent = [direction(rng, a) for a in arrays], direction(rng, wanted)

    @jax.jit
    def derivatives(*arrays):
        x, tangent = jax.jvp(call, arrays, tuple(directions))
        return x, tangent, jax.vjp(call, *arrays)[1](cotangent)

    x, tangent, gradients = derivatives(*arrays)
    for found in (x, call(*arrays)):
        np.testing.assert_allclose(found, wanted, rtol=0, atol=1e-14)
    slope = difference(operator, keywords, arrays, directions)
    np.testing.assert_allclose(tangent, slope, rtol=0, atol=1e-7)
    # JAX pairs a cotangent with a tangent without conjugating either.
    paired = sum(np.sum(g * d).real for g, d in zip(gradients, directions, strict=True))
    assert paired == pytest.approx(np.sum(cotangent * slope).real, abs=1e-6)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    ("dtype", "scales"), [(np.complex128, (1e200, 1e-200)), (np.complex64, (1e25, 1e-25))]
)
def test_extreme_values_keep_their_gradient(dtype, scales):
    def first(v, radius):
        x = layers.l1_ball(v, radius)
        return x[0].real, x

    call, atol = jax.jit(jax.grad(first, has_aux=True)), 16 * np.finfo(dtype).eps
    for scale in scales:
        gradient, x = call(np.array([3 + 4j, 0, 1j, -4], dtype) * scale, 4 * scale)
        assert x.dtype == dtype
        np.testing.assert_allclose(np.array(x) / scale, [1.5 + 2j, 0, 0, -1.5], rtol=0, atol=atol)
        np.testing.assert_allclose(gradient, [0.5, 0, 0, 0.3], rtol=0, atol=atol)


@pytest.mark.parametrize(("layer", "held", "free"), [("l1", 1, 0), ("l1_ball", 1, 9)])
def test_a_group_of_zeros_is_held_or_free(layer, held, free):
    call = jax.jit(jax.grad(lambda v, a: getattr(layers, layer)(v, a, group_axis=1).sum()))
    for scale in (1.0, 1e25):
        v = scale * jnp.array([[0.0, 0], [3, 4]])
        assert call(v, held * scale)[0].tolist() == [0, 0]
        assert call(v, free * scale)[0].tolist() == [1, 1]


def test_traced_labels_work_and_one_out_of_range_gives_nan():
    call = jax.jit(jax.vmap(lambda v, at: layers.l1(v, 2.5, groups=Partition(at, count=2))))
    x = call(jnp.array([[3.0, 1, 4]] * 2), jnp.array([[0, 1, 0], [0, 2, 0]]))
    assert x[0].tolist() == [1.5, 0, 2]
    assert jnp.isnan(x[1]).all()


def test_lists_and_half_precision():
    assert layers.l1([3 + 4j, 1j], 2.5).tolist() == [1.5 + 2j, 0]
    x = layers.l1_ball(jnp.array([[3, 4], [0, 1]], jnp.bfloat16), 2.5, group_axis=1)
    assert (x.dtype, x.tolist()) == (jnp.bfloat16, [[1.5, 2], [0, 0]])
    with pytest.raises(ValueError, match=r"^penalty must be"):
        layers.linf([1, 2], -1)
