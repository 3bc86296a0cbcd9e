"""Classify tumours from 2,308 genes: the untuned step, beside three steps that are tuned."""

import argparse
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from tqdm import tqdm

import disfom
from disfom import prox
from disfom.problems import LinearModel

STEPS, BATCH, FOLDS = 300, 16, 4


def falling(first: float) -> Callable[[int], float]:
    return lambda k: first * (1 - (k - 1) / STEPS)


CANDIDATES = {
    "Adaptive": [disfom.Adaptive()],
    "DualAveraging": [
        disfom.DualAveraging(falling(eta), rho) for eta in (0.1, 0.3, 1) for rho in (0.003, 0.03)
    ],
    "DISFOM": [disfom.L1Squared(falling(eta), rho) for eta in (1, 3, 10) for rho in (0.2, 2)],
    "SGD": [disfom.Euclidean(falling(eta)) for eta in (0.003, 0.01, 0.03, 0.1, 0.3, 1)],
}


def fit(problem: LinearModel, step: Any, callback: Any = None) -> np.ndarray:
    settings = {"estimator": disfom.Minibatch(BATCH), "max_iter": STEPS, "rng": 0}
    return disfom.minimize(problem, problem.x0, step=step, callback=callback, **settings).x


def best_on_held_out_folds(candidates: list[Any], X: np.ndarray, y: np.ndarray) -> Any:
    """Only the training data take part. Each fold has every class."""
    if len(candidates) == 1:
        return candidates[0]
    folds = np.argsort(np.argsort(y, kind="stable")) % FOLDS
    splits = [
        [LinearModel(X[rows], y[rows], loss="softmax") for rows in (folds != k, folds == k)]
        for k in range(FOLDS)
    ]
    return min(candidates, key=lambda step: sum(out.value(fit(rest, step)) for rest, out in splits))


def follow(train: LinearModel, test: LinearModel, step: Any) -> tuple[np.ndarray, list[Any]]:
    """The last iterate, and the test loss and the genes in use after each iteration."""
    path = []
    x = fit(train, step, lambda s: path.append((test.value(s.x), s.x.any(axis=1).sum())))
    return x, path


def l1_squared_by_sorting(v: np.ndarray, rho: float) -> np.ndarray:
    """The same step as `prox.l1_squared`, as one would write it in NumPy."""
    sums = np.cumsum(np.sort(np.abs(v), axis=None)[::-1])
    threshold = np.max(rho * sums / (1 + rho * np.arange(1, v.size + 1)))
    return v - np.clip(v, -threshold, threshold)


def microseconds(step: Callable[[np.ndarray, float], np.ndarray], inputs: np.ndarray) -> float:
    times = []
    for v in inputs:
        start = time.perf_counter()
        step(v, 2.0)
        times.append(time.perf_counter() - start)
    return 1e6 * float(np.median(times))


def print_the_kernels_time(shape: tuple[int, ...]) -> None:
    inputs = np.random.default_rng(0).standard_normal((100, *shape))
    np.testing.assert_allclose(prox.l1_squared(inputs[0], 2), l1_squared_by_sorting(inputs[0], 2))
    ours, sorting = (microseconds(f, inputs) for f in (prox.l1_squared, l1_squared_by_sorting))
    print(f"\nCode path: {prox.isa()}")
    print(f"One step on {inputs[0].size} weights: {ours:.1f} µs, and {sorting:.1f} µs by a sort")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", type=Path, default=Path("build/khan.png"), help="where to save")
    plot = parser.parse_args().plot
    matplotlib.use("Agg")
    from matplotlib import pyplot

    data = np.load(Path(__file__).parent / "data" / "khan.npz")
    mean, deviation = data["X_train"].mean(axis=0), data["X_train"].std(axis=0)
    X, X_test = ((data[name] - mean) / deviation for name in ("X_train", "X_test"))
    y, y_test = data["y_train"], data["y_test"]
    train, test = LinearModel(X, y, loss="softmax"), LinearModel(X_test, y_test, loss="softmax")

    figure, axes = pyplot.subplots(1, 2, figsize=(10, 4), layout="constrained")
    lines = [f"\n{'':14}{'settings tried':>15}{'test loss':>11}{'correct':>11}{'genes used':>15}"]
    for name, candidates in tqdm(CANDIDATES.items(), "Tuning on held-out folds"):
        x, path = follow(train, test, best_on_held_out_folds(candidates, X, y))
        (loss, genes), correct = path[-1], np.sum(train.predict(x, X_test) == y_test)
        lines.append(
            f"{name:14}{len(candidates):15}{loss:11.3f}{correct:5} of {len(y_test)}"
            f"{genes:7} of {X.shape[1]}"
        )
        for ax, values in zip(axes, zip(*path, strict=True), strict=True):
            ax.semilogy(values, label=f"{name}, {'tuned' if candidates[1:] else 'no settings'}")
    print(*lines, sep="\n")
    print_the_kernels_time(train.x0.shape)

    for ax, title in zip(axes, ("Test loss", "Genes used"), strict=True):
        ax.set(title=title, xlabel="iteration")
    axes[0].legend()
    plot.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(plot, dpi=110)
    print(f"Plot: {plot}")


if __name__ == "__main__":
    main()
