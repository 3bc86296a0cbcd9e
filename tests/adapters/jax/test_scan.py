"""Derivatives of a gradient that was taken through `scan`, where JAX drops custom rules."""

import functools

import numpy as np
import pytest

from disfom import prox

jax = pytest.importorskip("jax")
from disfom import jax as layers  # noqa: E402

V = np.array([3, -1, 2.0])


def twice(step, x):
    return jax.lax.scan(lambda x, _: (step(x), None), x, length=2)[0]


@pytest.mark.parametrize(("operator", "method"), [("l1_squared", "kernel"), ("l1_ball", "native")])
def test_a_second_derivative_matches_differences(operator, method):
    def loss(r):
        layer = functools.partial(getattr(layers, operator), method=method)
        return (twice(lambda x: layer(x / 2 + V, r), V) ** 2).sum()

    def on_host(r):
        solve = getattr(prox, operator)
        return (solve(solve(V / 2 + V, r) / 2 + V, r) ** 2).sum()

    at, h = np.array([0.5, 3.5]), 1e-4
    expected = [(on_host(r + h) - 2 * on_host(r) + on_host(r - h)) / h**2 for r in at]
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.hessian(loss)))(at), expected, rtol=1e-4)


def test_a_metric_is_refused_also_by_the_outer_derivative():
    def loss(scale, metric):
        def step(carry):
            x, total = carry
            return layers.l1(x, 0.1, metric=metric + x * 0), total + scale * x.sum()

        return twice(step, (V, 0.0))[1]

    with pytest.raises(ValueError, match="metric is being differentiated"):
        jax.grad(jax.grad(loss), 1)(1.0, np.ones(3))
