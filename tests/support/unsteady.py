"""Runs on which an untuned step can jump, stall or diverge in silence. Lower figures are better.

The tests bound them, and the benchmark's ablation shows which mechanism each needs.
"""

import numpy as np
import torch
from scipy.special import expit

from disfom.torch import Adaptive


def iterates(start, gradient, steps, falling=True, constraint=None):
    """The path of the torch optimiser, under a linear schedule or none."""
    w = torch.tensor(start, requires_grad=True)
    optimizer, x = Adaptive([w], constraint=constraint), w.detach().numpy()
    for k in range(steps):
        optimizer.param_groups[0]["lr"] = 1 - falling * k / steps
        w.grad = torch.from_numpy(gradient(k, x))
        optimizer.step()
        yield x.copy()


def stream_errors(seed, steps=1000, constraint=None):
    """The squared errors of streamed least squares at a constant lr, once it has settled."""
    rng, truth = np.random.default_rng(seed), np.append([3.0, -2, 1], np.zeros(37))

    def gradient(k, x):
        X = rng.standard_normal((30, 40))
        return X.T @ (X @ (x - truth) - 0.5 * rng.standard_normal(30)) / 30

    path = np.array([*iterates(np.zeros(40), gradient, steps, False, constraint)])
    return np.square(path[300:] - truth).sum(axis=1)


def error_after_first_gradient(factor, dtype=np.float64):
    """The gradient is exact, but for that factor on the first."""
    best = np.array([2, -1], dtype)
    *_, x = iterates(0 * best, lambda k, x: (x - best) * (1 if k else factor), 300)
    return np.abs(x - best).max()


def confident_model(seed, size=3.0, boldness=3.0):
    """A logistic model's loss after batches of 2, over its loss before.

    The true weights have that size, and it starts from `boldness` times them. So its gradients'
    lengths span many orders of magnitude.
    """
    rng = np.random.default_rng(seed)
    truth, X = size * rng.standard_normal(20), rng.standard_normal((4000, 20))
    X *= np.where(rng.random(4000) < expit(X @ truth), 1, -1)[:, None]

    def gradient(k, x):
        rows = X[rng.integers(4000, size=2)]
        return -rows.T @ expit(-rows @ x) / 2

    *_, x = iterates(boldness * truth, gradient, 200)
    return np.logaddexp(0, -X @ x).mean() / np.logaddexp(0, -X @ truth * boldness).mean()


def factorisation(seed):
    """The squared error on a matrix of rank 4 plus 3.5, over that of predicting its mean."""
    rng = np.random.default_rng(seed)
    matrix = rng.standard_normal((500, 4)) @ rng.standard_normal((4, 500)) + 3.5

    def gradient(k, x):
        (left, right), (i, j) = x[:-1].reshape(2, 500, 4), rng.integers(500, size=(2, 256))
        errors = ((left[i] * right[j]).sum(axis=1) + x[-1] - matrix[i, j]) / 128
        slopes = np.zeros((2, 500, 4))
        np.add.at(slopes[0], i, errors[:, None] * right[j])
        np.add.at(slopes[1], j, errors[:, None] * left[i])
        return np.append(slopes, errors.sum())

    *_, x = iterates(np.append(0.1 * rng.standard_normal(4000), 0), gradient, 700)
    left, right = x[:-1].reshape(2, 500, 4)
    return np.square(left @ right.T + x[-1] - matrix).mean() / matrix.var()


def trend(seed, size=256):
    """The error in the slope of y = x, which `partial_fit` is given in order."""
    from disfom.sklearn import DISFOMRegressor

    x, model = np.arange(5000.0), DISFOMRegressor(random_state=seed)
    for i in range(0, x.size, size):
        model.partial_fit(x[i : i + size, None], x[i : i + size])
    return abs(model.coef_[0] - 1)
