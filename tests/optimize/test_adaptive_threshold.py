"""The threshold of `Adaptive` neither stalls a wide run nor spoils the end of a long one."""

import long_runs
import numpy as np
import pytest

from disfom._adaptive import threshold
from disfom._adaptive.state import ScalarState


def test_the_sign_stream_is_least_squares_on_the_rows_that_its_bits_spell(rng):
    stream, x = long_runs.SignStream(40), rng.standard_normal(40, np.float32)
    x[25:] = 0
    bits, noise = batch = stream.sample(rng, 32)
    A = np.array([[1 - 2 * (int(word) >> i % 16 & 1) for word in bits[i // 16]] for i in range(32)])
    expected = A.T @ (A @ (x - stream.truth) - noise.ravel()) / 32
    np.testing.assert_allclose(stream.gradient(x, batch), expected, atol=1e-5)


@pytest.mark.parametrize(("dim", "batch", "steps"), [(100_000, 64, 400), (30_000, 16, 1000)])
@pytest.mark.parametrize("seed", range(3))
def test_a_wide_stream_does_not_stall(seed, dim, batch, steps):
    error, false_nonzeros = long_runs.wide_stream(seed, dim, batch, steps)
    assert error < 0.05
    assert false_nonzeros < 100


def test_no_seed_ends_far_from_the_truth_of_a_small_table():
    assert max(map(long_runs.small_table, range(16))) < 0.01


@pytest.mark.parametrize(("steps", "growth"), [(10, 1.3), (20, 1.2), (40, 1.1), (80, 1.0)])
def test_pure_noise_passes_the_level_about_as_rarely_as_asked(rng, steps, growth):
    """The variance of a step grows by this factor. A normal passes 3.29 once in 1,000 draws."""
    weights, gradients = growth ** np.arange(steps), rng.standard_normal((100_000, steps + 1))
    variances = np.square(np.diff(gradients)) @ weights / 2
    state = ScalarState(steps=steps + 1, count=len(gradients), variance=variances.sum())
    deviations = np.sqrt(variances + threshold.pooling(state, False, np.inf).pooled)
    scores = gradients[:, 1:] @ np.sqrt(weights) / deviations
    level = threshold.student_level(state, 3.29, weights[-1] * len(gradients))
    assert 0.6e-3 < np.mean(np.abs(scores) > level) < 1.6e-3
