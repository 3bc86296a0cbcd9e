"""The guide's recipe finds a batch size at which the paper's step works."""

import re

import numpy as np
import pytest
from processes import ROOT

from disfom import L1Squared, Minibatch, minimize


@pytest.fixture(scope="module")
def batch_size():
    page, names = (ROOT / "docs" / "guide.md").read_text(encoding="utf-8"), {"np": np}
    exec(re.search(r"^def batch_size.*?\n\n\n", page, re.M | re.DOTALL)[0], names)
    return names["batch_size"]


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
def test_the_step_works_at_that_size_and_not_far_below(
    batch_size, d, nonzeros, coefficient, noise, seed
):
    problem = Regression(d, nonzeros, coefficient, noise)
    size = batch_size(problem, 0 * problem.truth, np.random.default_rng(seed))
    # A sample's gradient at 0 has the variance of the target in each coordinate.
    least = 2 * np.log(d) * (nonzeros + (noise / coefficient) ** 2)
    assert least < size < 4 * least
    error = problem.share_of_error_left(size, seed)
    assert error < 0.5
    assert problem.share_of_error_left(size // 16, seed) > 4 * error


def test_a_start_at_the_optimum_is_an_error(batch_size):
    with pytest.raises(ValueError, match="lost in its noise"):
        batch_size(Regression(64, 0, 1, 1), np.zeros(64), np.random.default_rng(0))
