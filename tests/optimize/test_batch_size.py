"""`theory.batch_size` finds a batch size at which the paper's step works."""

import numpy as np
import pytest

from disfom import L1Squared, Minibatch, minimize
from disfom.problems import LinearModel
from disfom.theory import batch_size


class Regression:
    """Has features that are random signs, of which the first few have this coefficient."""

    def __init__(self, d, nonzeros, coefficient, noise):
        self.truth = np.float32(coefficient) * (np.arange(d) < nonzeros)
        self.noise = noise

    def sample(self, rng, size):
        bits = np.unpackbits(np.frombuffer(rng.bytes(size * self.truth.size // 8), np.uint8))
        rows = (2 * bits.view(np.int8) - 1).astype(np.float32).reshape(size, -1)
        return rows, rows @ self.truth + self.noise * rng.standard_normal(size, np.float32)

    def gradient(self, x, batch):
        rows, targets = batch
        return (rows @ x - targets) @ rows / len(targets)

    def share_of_error_left(self, size, seed):
        settings = {"step": L1Squared(1), "estimator": Minibatch(size), "max_iter": 40}
        x = minimize(self, 0 * self.truth, rng=seed, **settings).x
        return np.sum((x - self.truth) ** 2) / np.sum(self.truth**2)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("d", "nonzeros", "coefficient", "noise"),
    [(8192, 10, 1, 1), (128, 10, 1, 1), (1024, 3, 1, 4), (1024, 20, 1e-4, 1e-4)],
)
def test_the_step_works_at_that_size_and_not_far_below(d, nonzeros, coefficient, noise, seed):
    problem = Regression(d, nonzeros, coefficient, noise)
    size = batch_size(problem, 0 * problem.truth, rng=seed)
    # A sample's gradient at 0 has the variance of the target in each coordinate.
    least = 2 * np.log(d) * (nonzeros + (noise / coefficient) ** 2)
    assert least < size < 4 * least
    error = problem.share_of_error_left(size, seed)
    assert error < 0.5
    assert problem.share_of_error_left(size // 16, seed) > 4 * error


def test_a_start_at_the_optimum_is_an_error():
    with pytest.raises(ValueError, match="lost in its noise"):
        batch_size(Regression(64, 0, 1, 1), np.zeros(64), rng=0)
    with pytest.raises(ValueError, match="lost in its noise"):
        batch_size(Regression(64, 0, 1, 0), np.zeros(64), rng=0)


@pytest.mark.parametrize("unit", [2.0**-100, 2.0**60])
def test_the_size_does_not_depend_on_the_unit(unit):
    x0 = np.zeros(256, np.float32)
    wanted = batch_size(Regression(256, 5, 1, 2), x0, rng=0)
    assert batch_size(Regression(256, 5, unit, 2 * unit), x0, rng=0) == wanted


def test_a_table_is_sampled_by_rows(rng):
    X = rng.choice([-1.0, 1.0], (4000, 200))
    table = LinearModel(X, X[:, 0] + 2 * rng.standard_normal(4000), loss="squared")
    least = 2 * np.log(200) * (1 + 2**2)
    assert least < batch_size(table, table.x0, rng=0) < 4 * least


def test_a_problem_with_no_samples_or_a_bad_gradient_is_refused():
    with pytest.raises(TypeError, match="sample"):
        batch_size(np.sum, np.zeros(3))
    with pytest.raises(ValueError, match="gradient at x0 must be finite"):
        batch_size(Regression(64, 1, 1, np.nan), np.zeros(64))
