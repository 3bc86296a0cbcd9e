"""Wide, long and sorted runs of `Adaptive`, which the tests bound and the benchmark publishes."""

import numpy as np
import scipy.sparse

import disfom

# Row i holds the signs that the 16 bits of i stand for.
SIGNS = 1 - 2 * (np.arange(2**16)[:, None] >> np.arange(16) & 1).astype(np.float32)


class SignStream:
    """Least squares on fresh rows of ±1, with 20 signals from 0.2 to 1 and standard normal noise.

    A column of 16 rows is kept as 16 random bits, so a batch's size is a multiple of 16.
    """

    def __init__(self, dim):
        self.truth = np.zeros(dim, np.float32)
        self.truth[:20] = np.linspace(0.2, 1, 20)

    def sample(self, rng, size):
        bits = rng.bit_generator.random_raw(size * self.truth.size // 64).view(np.uint16)
        return bits.reshape(size // 16, -1), rng.standard_normal((size // 16, 16), np.float32)

    def gradient(self, x, batch):
        wrong = np.flatnonzero(x != self.truth)
        errors, total = x[wrong] - self.truth[wrong], np.zeros_like(x)
        for bits, noise in zip(*batch, strict=True):
            residuals = errors @ SIGNS.take(bits[wrong], axis=0) - noise
            total += (SIGNS @ residuals / batch[1].size).take(bits)
        return total


def wide_stream(seed, dim, batch=64, steps=1000):
    """The relative error on a `SignStream`, and the number of false nonzeros."""
    stream = SignStream(dim)
    settings = {"estimator": disfom.Minibatch(batch), "max_iter": steps, "rng": seed}
    x = disfom.minimize(stream, 0 * stream.truth, **settings).x
    error = np.linalg.norm(x - stream.truth) / np.linalg.norm(stream.truth)
    return float(error), np.count_nonzero(x[20:])


def small_table(seed):
    """The squared error on 6,000 rows of 40 columns, which the run sees ten times each."""
    rng, truth = np.random.default_rng(seed), np.append([3.0, -2, 1], np.zeros(37))
    X = rng.standard_normal((6000, 40))
    y = X @ truth + 0.5 * rng.standard_normal(6000)
    problem = disfom.problems.LinearModel(X, y, loss="squared")
    x = disfom.minimize(problem, problem.x0, step=disfom.Adaptive(), rng=seed).x
    return np.square(x - truth).sum()


# Each gives a table of 20 columns, whose first is the one to sort by.
TABLES = {
    "A normal column": lambda rng, X: X,
    "A timestamp": lambda rng, X: np.c_[1.7e9 + 3e7 * rng.random(len(X)), X[:, 1:]],
    "A year": lambda rng, X: np.c_[rng.integers(2003, 2010, len(X)), X[:, 1:]],
    "A price": lambda rng, X: np.c_[np.exp(X[:, 0]), X[:, 1:]],
    "One of two correlated columns": lambda rng, X: np.c_[X[:, 0], X[:, :2].sum(1), X[:, 2:]],
    "A sparse column, 30% filled": lambda rng, X: X * (rng.random(X.shape) < 0.3),
    "A sparse column, 3% filled": lambda rng, X: X * (rng.random(X.shape) < 0.03),
}
# The values at which the target is cut into classes, for each number of them.
CUTS = {2: [0], 3: [-1.5, 1.5]}


def sorted_stream(seed, table, classes=None):
    """The test scores after `partial_fit` on 6,000 rows in calls of 200, sorted and shuffled.

    The standardised columns have the slopes 3, −2, 1, 0, … and the noise is standard normal. Odd
    seeds sort downwards.
    """
    from disfom.sklearn import DISFOMClassifier, DISFOMRegressor

    rng = np.random.default_rng(seed)
    X = TABLES[table](rng, rng.standard_normal((8000, 20)))
    y = ((X - X.mean(axis=0)) / X.std(axis=0))[:, :3] @ [3, -2, 1] + rng.standard_normal(8000)
    orders = np.argsort((-1) ** seed * X[:6000, 0], kind="stable"), np.arange(6000)
    X = X if X.all() else scipy.sparse.csr_array(X)
    kind, keywords = DISFOMRegressor, {}
    if classes:
        y = np.digitize(y, CUTS[classes])
        kind, keywords = DISFOMClassifier, {"classes": range(classes)}
    models = kind(random_state=seed), kind(random_state=seed)
    for model, order in zip(models, orders, strict=True):
        for rows in np.split(order, 30):
            model.partial_fit(X[rows], y[rows], **keywords)
    return tuple(model.score(X[6000:], y[6000:]) for model in models)
