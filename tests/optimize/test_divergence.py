"""A run that diverges is no success, and one that is only noisy is."""

import numpy as np
import pytest

from disfom import (
    Accelerated,
    Adaptive,
    Box,
    ConvergenceWarning,
    DualAveraging,
    Euclidean,
    FullBatch,
    L1Squared,
    L1TrustRegion,
    Minibatch,
    Mirror,
    Newton,
    Spider,
    minimize,
)
from disfom.problems import FiniteSum, LinearModel, Smooth

STEPS = [
    Adaptive(),
    Accelerated(),
    Newton(),
    Euclidean(0.1),
    L1Squared(0.1),
    L1TrustRegion(0.1, 0.1),
    Mirror(0.1),
    DualAveraging(0.1, 1),
]
HILL = FiniteSum(lambda x, rows: 1 - x, 1)


class NoisyBowl:
    def __init__(self, noise):
        self.noise = noise

    def sample(self, rng, size):
        return self.noise(rng) / np.sqrt(size)

    def gradient(self, x, batch):
        return x + batch


def assert_diverges(advice, *arguments, **keywords):
    with pytest.warns(ConvergenceWarning, match=f"diverged.*{advice}") as caught:
        result = minimize(*arguments, rng=0, **keywords)
    assert (result.success, result.status) == (False, 4)
    assert [(str(w.message), w.filename) for w in caught] == [(result.message, __file__)]
    assert np.isfinite(result.x).all()


@pytest.mark.parametrize("step", STEPS, ids=repr)
@pytest.mark.parametrize("region", [None, Box(upper=5)], ids=repr)
def test_a_run_down_an_endless_hill_diverges(step, region):
    assert_diverges("no lower bound", HILL, np.zeros(2), step=step, constraint=region)


@pytest.mark.parametrize("step", [Adaptive(), Accelerated(), Newton()], ids=repr)
def test_a_step_that_speeds_up_on_an_endless_slope_diverges(step):
    slope = FiniteSum(lambda x, rows: np.ones(2), 1)
    assert_diverges("no lower bound", slope, np.zeros(2), step=step)


@pytest.mark.parametrize("max_iter", [40, 100])
@pytest.mark.parametrize(
    "step",
    [
        Euclidean(2.2),
        Euclidean(1e6),
        Euclidean(lambda k: 30 / k**0.5),
        L1Squared(30),
        Mirror(100),
        DualAveraging(30, 1),
    ],
)
@pytest.mark.parametrize(
    "problem",
    [
        Smooth(lambda x: float(np.abs(x).max()), lambda x: x),
        NoisyBowl(lambda rng: rng.standard_normal(2)),
    ],
    ids=["with a value", "without"],
)
def test_a_stepsize_that_is_too_long_diverges(problem, step, max_iter):
    assert_diverges("Lower the stepsize", problem, np.ones(2), step=step, max_iter=max_iter)


def test_a_penalty_that_slowly_draws_x_from_the_minimum_of_f_is_no_divergence():
    bowl = FiniteSum(lambda x, rows: x - 5, 1)
    result = minimize(bowl, [5.0], step=Euclidean(1e-4), l1=3)
    assert (result.success, result.x[0]) == (True, pytest.approx(2 + 3 * (1 - 1e-4) ** 1000))


def test_a_box_that_holds_a_diverged_run_does_not_hide_it():
    settings = {"step": Euclidean(2.5), "constraint": Box(-1e3, 1e3)}
    assert_diverges("Lower the stepsize", Smooth(np.linalg.norm, np.copy), np.ones(2), **settings)


@pytest.mark.parametrize("step", STEPS, ids=repr)
@pytest.mark.parametrize("max_iter", [50, 60, 400])
def test_a_run_down_a_hill_in_a_box_is_a_success(step, max_iter):
    assert minimize(
        HILL, np.zeros(2), step=step, constraint=Box(-99, 99), max_iter=max_iter
    ).success


@pytest.mark.parametrize("step", [Adaptive(), Euclidean(0.1), Euclidean(1.5)], ids=repr)
@pytest.mark.parametrize("estimator", [Minibatch(1), Spider(2, 50, 10)], ids=repr)
@pytest.mark.parametrize(
    "noise",
    [
        lambda rng: rng.standard_normal(1),
        lambda rng: rng.standard_t(1.5, 1),
        lambda rng: rng.standard_normal(1) * (rng.random() < 0.05),
    ],
    ids=["normal", "heavy tails", "rare"],
)
def test_a_noisy_run_from_the_optimum_is_a_success(noise, estimator, step):
    for seed, max_iter in enumerate([2, 5, 12, 40] * 10):
        settings = {"step": step, "estimator": estimator, "max_iter": max_iter, "rng": seed}
        assert minimize(NoisyBowl(noise), [0.0], **settings).status == 0


@pytest.mark.parametrize("seed", range(5))
def test_a_noisy_run_that_leaves_a_saddle_and_settles_is_a_success(seed):
    class DoubleWell(NoisyBowl):
        def gradient(self, x, batch):
            return x**3 - x * (1 + batch)

    problem = DoubleWell(lambda rng: rng.standard_normal(3))
    result = minimize(problem, np.full(3, 1e-9), step=Euclidean(0.05), rng=seed)
    assert result.success
    np.testing.assert_allclose(result.x, 1, atol=0.1)


@pytest.mark.parametrize("step", STEPS, ids=repr)
def test_a_long_way_to_a_far_minimum_is_a_success(step):
    assert minimize(FiniteSum(lambda x, rows: np.tanh(x - 1e6), 1), np.zeros(2), step=step).success


@pytest.mark.parametrize("seed", range(5))
def test_a_run_whose_noise_leaves_it_far_above_its_start_is_no_success(seed):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((2000, 200))
    y = X[:, 0] + rng.standard_normal(2000)
    problem = LinearModel(X, y, loss="squared")
    settings = {"step": L1Squared(1), "estimator": Minibatch(8), "max_iter": 200}
    assert_diverges("value rose.*raise the batch size", problem, problem.x0, **settings)
    best = np.linalg.lstsq(X, y, rcond=None)[0]
    warm = minimize(problem, best, step=Euclidean(0.01), rng=seed)
    assert warm.success
    assert warm.fun > problem.value(best)


def test_a_bounded_gradient_does_not_hide_a_stepsize_that_is_too_long():
    problem = Smooth(lambda x: 100 + np.logaddexp(x, -x).sum(), np.tanh)
    assert_diverges("value rose", problem, [0.1], step=Euclidean(5), estimator=FullBatch())
