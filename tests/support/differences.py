"""Checks a layer's derivatives in JAX against central differences."""

import jax
import numpy as np

STEP = 1e-6


def along(function, arguments, tangents):
    ahead, behind = (
        function(*(a + h * t for a, t in zip(arguments, tangents, strict=True)))
        for h in (STEP, -STEP)
    )
    return jax.tree.map(lambda a, b: (a - b) / (2 * STEP), ahead, behind)


def check_in_jax(layer, arguments, rng):
    """Forward mode, reverse mode, and forward over reverse, along one random direction."""
    tangents = tuple(rng.standard_normal(np.shape(a)) for a in arguments)
    g = rng.standard_normal(arguments[0].shape)

    def answer_and_gradients(*arguments):
        x, pull_back = jax.vjp(layer, *arguments)
        return x, pull_back(g * x)

    both = jax.jit(lambda *a: jax.jvp(answer_and_gradients, a, tangents))
    (x, gradients), found = both(*arguments)
    expected = along(lambda *a: both(*a)[0], arguments, tangents)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-5, 1e-6), found, expected)
    slope = sum(np.vdot(a, t) for a, t in zip(gradients, tangents, strict=True))
    np.testing.assert_allclose(slope, np.vdot(g * x, expected[0]), 1e-5, 1e-6)
