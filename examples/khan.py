"""Classify tumours from 2,308 genes with DISFOM, beside plain SGD."""

import argparse
import time
from collections.abc import Callable
from pathlib import Path

import matplotlib
import numpy as np

import disfom
from disfom import prox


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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", type=Path, default=Path("build/khan.png"), help="where to save")
    plot = parser.parse_args().plot

    data = np.load(Path(__file__).parent / "data" / "khan.npz")
    mean, deviation = data["X_train"].mean(axis=0), data["X_train"].std(axis=0)
    train, test = ((data[name] - mean) / deviation for name in ("X_train", "X_test"))
    problem = disfom.problems.LinearModel(train, data["y_train"], loss="softmax")

    matplotlib.use("Agg")
    figure, lines = None, []
    for name, step in [("DISFOM", disfom.L1Squared(2.0, rho=2.0)), ("SGD", disfom.Euclidean(0.02))]:
        history = disfom.History(problem)
        result = disfom.minimize(
            problem,
            problem.x0,
            step=step,
            estimator=disfom.Minibatch(32),
            max_iter=200,
            rng=0,
            callback=history,
            progress=True,
        )
        correct = np.sum(problem.predict(result.x, test) == data["y_test"])
        genes = np.count_nonzero(result.x.any(axis=1))
        lines.append(f"{name:8}{correct:7} of {len(test)}{genes:9} of {train.shape[1]}")
        figure = history.plot(axes=figure and figure.axes, label=f"{name}, {genes} genes")
    print(f"\n{'':8}{'test accuracy':>13}{'genes used':>17}", *lines, sep="\n")

    inputs = np.random.default_rng(0).standard_normal((100, *problem.x0.shape))
    np.testing.assert_allclose(prox.l1_squared(inputs[0], 2), l1_squared_by_sorting(inputs[0], 2))
    ours, sorting = (microseconds(f, inputs) for f in (prox.l1_squared, l1_squared_by_sorting))
    print(f"\nCode path: {prox.isa()}")
    print(
        f"One step on {inputs[0].size} weights: {ours:.1f} µs, and {sorting:.1f} µs by a NumPy sort"
    )

    plot.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(plot, dpi=110)
    print(f"Plot: {plot}")


if __name__ == "__main__":
    main()
