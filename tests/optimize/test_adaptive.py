"""The two steps that keep the sum of the gradients."""

import pickle

import numpy as np
import pytest
from oracle import Subproblem
from regions import NAMES, regions

from disfom import (
    Adaptive,
    Box,
    DualAveraging,
    Euclidean,
    Minibatch,
    Simplex,
    Spider,
    minimize,
    prox,
    residual,
)

ESTIMATORS = [Minibatch(16), Spider(16, 128, 8)]


class Regression:
    """Normal features and noisy targets. The minimiser on a set is the projection of w."""

    def __init__(self, w, noise=0.5, weight=1.0):
        self.w, self.noise, self.weight, self.drawn = np.asarray(w), noise, weight, []

    def sample(self, rng, size):
        X, errors = rng.standard_normal((size, self.w.size)), rng.standard_normal(size)
        self.drawn.append(errors.tobytes())
        return X, self.noise * errors

    def gradient(self, x, batch):
        X, errors = batch
        slopes = X.T @ (X @ np.ravel(x - self.w) - errors) / len(X)
        return self.weight * slopes.reshape(x.shape)


class Exact:
    def __init__(self, gradient):
        self.full_gradient = gradient

    def sample(self, rng, size):
        return None

    def gradient(self, x, batch):
        return self.full_gradient(x)


def sparse(d, count=5):
    return (np.arange(d) < count).astype(float)


@pytest.mark.parametrize("box", [None, (-0.25, 0.5)])
def test_dual_averaging_solves_case_1_for_the_sum_of_the_steps(rng, box):
    x0, gradients, seen = np.full(6, 0.125), rng.standard_normal((5, 6)), []
    supply = iter([*gradients, np.zeros(6)])
    minimize(
        Exact(lambda x: next(supply)),
        x0,
        step=DualAveraging(lambda k: 1 / k, 0.3),
        constraint=box and Box(*box),
        max_iter=5,
        callback=lambda state: seen.append(state.x),
    )
    sums = np.cumsum(gradients / np.arange(1, 6)[:, None], axis=0)
    expected = [Subproblem("l1_squared", x0 - total, 0.3, x0, box).exact()[0] for total in sums]
    np.testing.assert_allclose(seen, expected, rtol=0, atol=1e-14)


@pytest.mark.parametrize(
    "step", [Adaptive(), DualAveraging(lambda k: 0.1 - k / 2000, 1e-3)], ids=type
)
@pytest.mark.parametrize("estimator", ESTIMATORS, ids=type)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", NAMES)
def test_a_run_stays_in_any_set_and_nears_the_minimiser(rng, step, estimator, dtype, name):
    region, w = regions(12)[name], rng.standard_normal(12) / 3
    x0, best = np.full(12, 1 / 12, dtype), prox.project(w, region)

    def check(state):
        assert state.x.dtype == dtype
        assert region is None or region.contains(state.x)

    settings = {"step": step, "estimator": estimator, "constraint": region, "callback": check}
    result = minimize(Regression(w, 0.2), x0, max_iter=150, rng=0, **settings)
    assert result.success
    assert np.sum((result.x - best) ** 2) < 0.1 * np.sum((x0 - best) ** 2)


def test_the_defaults_find_a_sparse_signal_and_beat_sgd_at_any_step():
    w = sparse(1000)

    def error(**settings):
        x = minimize(Regression(w), np.zeros(w.size), max_iter=150, rng=0, **settings).x
        return np.sum((x - w) ** 2), np.count_nonzero(x)

    ours, used = error()
    assert (ours, used) == error(step=Adaptive(selectivity=0.8), estimator=Minibatch(64))
    tuned = min(
        error(step=Euclidean(lambda k, s=s: s * (1 - k / 151)))[0] for s in (0.03, 0.06, 0.1)
    )
    assert ours < tuned / 5
    assert 5 <= used < 50


@pytest.mark.parametrize("seed", range(8))
def test_on_a_simplex_the_stepsize_does_not_collapse(seed):
    w = np.random.default_rng([seed, 2]).standard_normal(300) / np.sqrt(300)
    x = minimize(
        Regression(w), np.full(300, 1 / 300), constraint=Simplex(), max_iter=300, rng=seed
    ).x
    best = prox.project(w, Simplex())
    assert np.sum((x - best) ** 2) < 0.2 * (best @ best)


@pytest.mark.parametrize("factor", [1e-12, 1e-3, 1e3, 1e12])
@pytest.mark.parametrize("scaled", ["x", "loss"])
def test_the_units_do_not_matter(factor, scaled):
    def error(size=1.0, weight=1.0):
        problem = Regression(size * sparse(200), size / 2, weight)
        x = minimize(problem, np.zeros(200), max_iter=100, rng=0).x
        return np.sum((x / size - sparse(200)) ** 2)

    assert error(**{"size" if scaled == "x" else "weight": factor}) < 2 * error() < 0.01


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", ["none", "box", "ball", "simplex", "rows"])
def test_exact_gradients_bring_the_residual_down_ten_thousandfold(rng, dtype, name):
    curvature, w, region = rng.uniform(1, 4, 50), rng.standard_normal(50), regions(50)[name]
    problem, x0 = Exact(lambda x: curvature * (x - w)), np.full(50, 1 / 50, dtype)
    result = minimize(problem, x0, constraint=region)
    assert result.residual < 1e-4 * residual(x0, problem.full_gradient(x0), region)


@pytest.mark.parametrize("estimator", ESTIMATORS, ids=type)
def test_on_pure_noise_few_coordinates_move(estimator):
    problem = Regression(np.zeros(2048), 1.0)
    result = minimize(problem, np.zeros(2048), estimator=estimator, max_iter=100, rng=0)
    assert np.count_nonzero(result.x) < 2048 / 50


def test_selectivity_orders_the_supports_and_zero_thresholds_nothing():
    def used(selectivity):
        step, w = Adaptive(selectivity=selectivity), 1 / np.arange(1, 501)
        return np.count_nonzero(minimize(Regression(w), 0 * w, step=step, max_iter=100, rng=0).x)

    assert 0 < used(0.99) < used(0.8) < used(0.3) < used(0) == 500


@pytest.mark.parametrize("estimator", ESTIMATORS, ids=type)
@pytest.mark.parametrize(
    ("gradient", "region"),
    [(np.zeros_like, None), (lambda x: x - 1, None), (lambda x: -x, Box(0, 1))],
)
def test_a_start_at_the_optimum_stays(estimator, gradient, region):
    result = minimize(Exact(gradient), np.ones(3), estimator=estimator, constraint=region)
    assert (result.success, result.x.tolist(), result.x_sampled.tolist()) == (
        True,
        [1] * 3,
        [1] * 3,
    )


def test_a_first_batch_that_shows_only_a_flat_direction_does_not_set_the_stepsize():
    class Late(Exact):
        drawn = 0

        def sample(self, rng, size):
            self.drawn += 1
            return np.array([1e-12, self.drawn > 1])

        def gradient(self, x, batch):
            return batch * np.tanh(x - 1)

    assert minimize(Late(np.zeros_like), [0.0, 0], max_iter=99).x[1] == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("max_iter", [1, 2, 3])
@pytest.mark.parametrize("shape", [(), (1,), (2, 3)])
def test_the_shortest_runs_make_progress(max_iter, shape):
    result = minimize(Exact(lambda x: 3 * (x - 5)), np.zeros(shape), max_iter=max_iter)
    assert (result.success, result.x.shape) == (True, shape)
    assert np.all(np.abs(result.x - 5) < 4)


@pytest.mark.parametrize("estimator", ESTIMATORS, ids=type)
def test_it_draws_the_batches_that_any_step_draws_and_probes_inside_the_set(estimator):
    class Guarded(Regression):
        def gradient(self, x, batch):
            assert np.abs(x).max() <= 0.01
            return super().gradient(x, batch)

    def batches(step):
        settings = {"estimator": estimator, "constraint": Box(-0.01, 0.01), "max_iter": 20}
        minimize(problem := Guarded(sparse(9)), np.zeros(9), step=step, rng=0, **settings)
        return problem.drawn

    assert batches(Adaptive()) == batches(Euclidean(0.1))


@pytest.mark.parametrize("step", [Adaptive(selectivity=0.5), DualAveraging(0.1, 0.01)], ids=type)
def test_a_step_holds_no_state_and_pickles(step):
    def run(step):
        return minimize(Regression(sparse(9)), np.zeros(9), step=step, max_iter=9, rng=0).x.tolist()

    assert run(step) == run(step) == run(pickle.loads(pickle.dumps(step)))


@pytest.mark.parametrize("bad", [1, -0.1, np.nan])
def test_a_bad_selectivity_is_named(bad):
    with pytest.raises(ValueError, match=r"^selectivity must"):
        Adaptive(selectivity=bad)


@pytest.mark.parametrize("seed", range(4))
def test_a_gradient_that_is_small_by_chance_does_not_set_the_stepsize(seed):
    """The fourth gradient is the first to be measured. Here it nearly vanishes where x moved."""

    class Fluke(Regression):
        def gradient(self, x, batch):
            slopes = super().gradient(x, batch)
            return np.where(x != 0, 1e-4 * slopes, slopes) if len(self.drawn) == 4 else slopes

    w, visited = np.append(np.ones(3), np.zeros(200)), []
    minimize(Fluke(w), 0 * w, max_iter=20, rng=seed, callback=lambda s: visited.append(s.x.copy()))
    assert np.abs(visited - w).max() < 2
