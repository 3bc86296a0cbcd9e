"""Solves the paper's subproblem, tests its claim on a stream, and classifies tumours by genes."""

import argparse
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np

import disfom
from disfom import prox
from disfom.problems import LinearModel

STEPS, BATCH, FOLDS = 300, 16, 4
Settings = dict[str, Any]


def falling(first: float, steps: int = STEPS) -> Callable[[int], float]:
    return lambda k: first * (1 - (k - 1) / steps)


def on_batches(*steps: Any) -> list[Settings]:
    return [{"step": step, "estimator": disfom.Minibatch(BATCH)} for step in steps]


CANDIDATES = {
    "DualAveraging": on_batches(
        *(disfom.DualAveraging(falling(eta), rho) for eta in (0.1, 0.3, 1) for rho in (0.003, 0.03))
    ),
    "DISFOM": on_batches(
        *(disfom.L1Squared(falling(eta), rho) for eta in (1, 3, 10) for rho in (0.2, 2))
    ),
    "Adaptive": on_batches(disfom.Adaptive()),
    "SGD": on_batches(
        *(disfom.Euclidean(falling(eta)) for eta in (0.003, 0.01, 0.03, 0.1, 0.3, 1))
    ),
    "Lasso": [{"l1": l1} for l1 in (0.001, 0.01, 0.1)],
}


class Stream:
    """Draws fresh rows of d random signs. The target is the sum of the first ten, plus noise."""

    def __init__(self, d: int) -> None:
        self.truth = (np.arange(d) < 10).astype(np.float32)

    def sample(self, rng: np.random.Generator, size: int) -> tuple[np.ndarray, np.ndarray]:
        bits = np.unpackbits(np.frombuffer(rng.bytes(size * self.truth.size // 8), np.uint8))
        rows = (2 * bits.view(np.int8) - 1).astype(np.float32).reshape(size, -1)
        return rows, rows @ self.truth + rng.standard_normal(size, np.float32)

    def gradient(self, x: np.ndarray, batch: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        rows, targets = batch
        return (rows @ x - targets) @ rows / len(targets)


def compare_dimensions(dimensions: tuple[int, ...] = (2**7, 2**10, 2**13)) -> None:
    """Every run sees the same samples. SGD is tuned on the very error that is shown."""
    steps, size = 60, 256

    def error(d: int, step: Any) -> float:
        stream, settings = Stream(d), {"estimator": disfom.Minibatch(size), "max_iter": steps}
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # Some diverge.
            result = disfom.minimize(stream, 0 * stream.truth, step=step, rng=0, **settings)
        return float(np.sum((result.x - stream.truth) ** 2)) if result.success else np.inf

    def show(name: str, errors: list[float]) -> None:
        cells = (f"{e:.3f}" if e < np.inf else "diverges" for e in errors)
        print(f"{name:32}", *(f"{cell:>11}" for cell in cells))

    print("\n2. The paper's claim: one setting serves as d grows. Ten of d features matter.")
    print(f"The squared error, from 10 at the start, after {steps} fresh batches of {size}:\n")
    print(f"{'':32}", *(f"{f'd = {d:,}':>11}" for d in dimensions))
    show("DISFOM, the paper's setting", [error(d, disfom.L1Squared(1, 2)) for d in dimensions])
    grid = [disfom.Euclidean(falling(2.0**-i, steps)) for i in range(1, 7)]
    sgd = np.array([[error(d, step) for d in dimensions] for step in grid])
    show(f"SGD, the best step for d = {dimensions[0]}", sgd[sgd[:, 0].argmin()].tolist())
    show("SGD, tuned for each d", sgd.min(axis=0).tolist())
    show("Adaptive, no settings", [error(d, disfom.Adaptive()) for d in dimensions])


def fit(problem: LinearModel, settings: Settings, callback: Any = None) -> np.ndarray:
    return disfom.minimize(
        problem, problem.x0, max_iter=STEPS, rng=0, callback=callback, **settings
    ).x


def best_on_held_out_folds(candidates: list[Settings], X: np.ndarray, y: np.ndarray) -> Settings:
    """Only the training data take part. Each fold has every class."""
    if len(candidates) == 1:
        return candidates[0]
    folds = np.argsort(np.argsort(y, kind="stable")) % FOLDS
    splits = [
        [LinearModel(X[rows], y[rows], loss="softmax") for rows in (folds != k, folds == k)]
        for k in range(FOLDS)
    ]
    return min(
        candidates, key=lambda given: sum(out.value(fit(rest, given)) for rest, out in splits)
    )


def follow(
    train: LinearModel, test: LinearModel, settings: Settings
) -> tuple[np.ndarray, list[Any]]:
    """The last iterate, and the test loss and the genes in use after each iteration."""
    path = []
    x = fit(train, settings, lambda s: path.append((test.value(s.x), s.x.any(axis=1).sum())))
    return x, path


def compare_solvers(d: int = 2**13, trials: int = 30) -> None:
    """On the data of the paper's own benchmark. The three take turns, and all are vectorised C."""
    methods = {"disfom, exact": "auto", "bisection": "bisect", "ADMM": "admm"}
    rng, box = np.random.default_rng(0), disfom.Box(-20, 20)
    seconds, differences = np.zeros((2, trials, len(methods)))
    for trial in range(trials):
        v, answers = rng.uniform(-50, 50, d), []
        for i, method in enumerate(methods.values()):
            start = time.perf_counter()
            answers.append(prox.l1_squared(v, 1.0, constraint=box, method=method))
            seconds[trial, i] = time.perf_counter() - start
        differences[trial] = np.abs(np.array(answers) - answers[0]).max(axis=1)
    print(f"1. The paper's subproblem: minimise ½‖x − v‖² + ½‖x‖₁² on a box, with d = {d:,}")
    print(f"Code path: {prox.isa()}\n\n{'':14}{'µs':>10}{'times ours':>13}{'differs by':>13}")
    times = 1e6 * np.median(seconds, axis=0)
    for name, own, worst in zip(methods, times, differences.max(axis=0), strict=True):
        print(f"{name:14}{own:10.1f}{own / times[0]:13.1f}{worst:13.0e}")


def classify_tumours(plot: Path) -> None:
    matplotlib.use("Agg")
    from matplotlib import pyplot

    print("\n3. Four kinds of tumour, from 2,308 genes: 63 patients to train on, and 20 to test on")
    print(
        f"Settings are chosen on held-out folds. The lasso reads all rows in a step, not {BATCH}."
    )
    data = np.load(Path(__file__).parent / "data" / "khan.npz")
    mean, deviation = data["X_train"].mean(axis=0), data["X_train"].std(axis=0)
    X, X_test = ((data[name] - mean) / deviation for name in ("X_train", "X_test"))
    y, y_test = data["y_train"], data["y_test"]
    train, test = LinearModel(X, y, loss="softmax"), LinearModel(X_test, y_test, loss="softmax")

    figure, axes = pyplot.subplots(1, 2, figsize=(10, 4), layout="constrained")
    print(f"\n{'':14}{'settings tried':>15}{'test loss':>11}{'correct':>11}{'genes used':>15}")
    for name, candidates in CANDIDATES.items():
        x, path = follow(train, test, best_on_held_out_folds(candidates, X, y))
        (loss, genes), correct = path[-1], np.sum(train.predict(x, X_test) == y_test)
        print(
            f"{name:14}{len(candidates):15}{loss:11.3f}{correct:5} of {len(y_test)}"
            f"{genes:7} of {X.shape[1]}"
        )
        for ax, values in zip(axes, zip(*path, strict=True), strict=True):
            ax.semilogy(values, label=f"{name}, {'tuned' if candidates[1:] else 'no settings'}")

    for ax, title in zip(axes, ("Test loss", "Genes used"), strict=True):
        ax.set(title=title, xlabel="iteration")
    axes[0].legend()
    plot.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(plot, dpi=110)
    print(f"Plot: {plot}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", type=Path, default=Path("build/khan.png"), help="where to save")
    plot = parser.parse_args().plot
    sys.stdout.reconfigure(line_buffering=True)  # Each result shows at once, also in a pipe.
    compare_solvers()
    compare_dimensions()
    classify_tumours(plot)


if __name__ == "__main__":
    main()
