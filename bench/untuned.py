"""The untuned step beside SGD and Adam, each at its best stepsize and on the same batches."""

import functools
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import report  # isort: skip  (it sets the thread counts)
import numpy as np
import workloads
from tqdm import tqdm
from workloads import Workload

import disfom

# The stepsizes tried, as multiples of a workload's middle one.
GRID = 3.0 ** np.arange(-3, 4)
Make = Callable[[int], Workload]

OTHERS: dict[str, Make] = {
    "Least squares, wᵢ ∝ 1/i": workloads.falling,
    "The same, x times 1,000": functools.partial(workloads.falling, scale=1e3),
    "The same, x over 1,000": functools.partial(workloads.falling, scale=1e-3),
    "The same, the loss times 1,000": functools.partial(workloads.falling, weight=1e3),
    "The same, the loss over 1,000": functools.partial(workloads.falling, weight=1e-3),
    "Least squares, all wᵢ equal": workloads.level,
    **{
        f"Least squares on a {kind}": functools.partial(workloads.constrained, kind)
        for kind in ("box", "ball", "simplex", "polyhedron")
    },
    "Khan's tumours": workloads.khan,
    "Digits, a network": workloads.digits,
    "Movie reviews": workloads.reviews,
}


class Outcome(NamedTuple):
    last: float
    mean: float  # over all iterates, where that is asked for
    moved: float


class WithAdam:
    """A problem whose gradient is Adam's direction, so that a `Euclidean` step is Adam's."""

    def __init__(self, problem: Any) -> None:
        self.problem, self.sample = problem, problem.sample
        self.k, self.mean, self.square = 0, 0.0, 0.0

    def gradient(self, x: np.ndarray, batch: Any) -> np.ndarray:
        gradient, self.k = self.problem.gradient(x, batch), self.k + 1
        self.mean = 0.9 * self.mean + 0.1 * gradient
        self.square = 0.999 * self.square + 0.001 * gradient**2
        return self.mean / (1 - 0.9**self.k) / (np.sqrt(self.square / (1 - 0.999**self.k)) + 1e-8)


def outcome(work: Workload, step: Any, seed: int, every_iterate: bool) -> Outcome:
    scores: list[float] = []
    with np.errstate(all="ignore"):  # the longest steps diverge
        try:
            result = disfom.minimize(
                work.problem,
                work.x0,
                step=step,
                estimator=disfom.Minibatch(work.batch),
                constraint=work.constraint,
                max_iter=work.steps,
                rng=seed,
                callback=(lambda s: scores.append(work.score(s.x))) if every_iterate else None,
            )
        except disfom.SolverError:
            return Outcome(np.inf, np.inf, np.nan)
        last = np.nan_to_num(work.score(result.x), nan=np.inf) if result.success else np.inf
    return Outcome(last, np.mean(scores or [last]), np.count_nonzero(result.x != work.x0))


def contest(make: Make, seeds: int, every_iterate: bool = False) -> tuple[Outcome, Any, Any, int]:
    """The means over the seeds for `Adaptive`, and for each step of SGD and of Adam; and d."""
    runs = []
    for seed in range(seeds):
        work = make(seed)
        entries = [(work, disfom.Adaptive())]
        for adam, middle in enumerate(work.middles):
            for size in middle * GRID:
                step = disfom.Euclidean(lambda k, s=size, n=work.steps: s * (1 - (k - 1) / n))
                problem = WithAdam(work.problem) if adam else work.problem
                entries.append((work._replace(problem=problem), step))
        runs.append([outcome(*entry, seed, every_iterate) for entry in entries])
    ours, *others = (Outcome(*means) for means in np.mean(runs, axis=0))
    return ours, others[: GRID.size], others[GRID.size :], work.x0.size


def tuned(grid: list[Outcome], figure: str) -> float:
    values = [getattr(entry, figure) for entry in grid]
    if np.argmin(values) in (0, len(grid) - 1):
        raise RuntimeError(f"the best stepsize is at an end of the grid: {values}")
    return min(values)


def cells(ours: Outcome, sgd: Any, adam: Any, figure: str) -> list[str]:
    values = getattr(ours, figure), tuned(sgd, figure), tuned(adam, figure)
    return [*map(report.figure, values), report.figure(values[0] / values[1])]


COLUMNS = ["`Adaptive()`", "Tuned SGD", "Tuned Adam", "Ours over SGD's"]


def papers_problem(seeds: int, dims: list[int]) -> str:
    rows = []
    for d in tqdm(dims, "the paper's problem"):
        *found, _ = contest(functools.partial(workloads.paper, d), seeds, every_iterate=True)
        means, lasts = cells(*found, "mean"), cells(*found, "last")
        rows.append([report.power(d), *means, *lasts[:2], f"{found[0].moved:,.0f}"])
    header = ["d", f"Mean gap: {COLUMNS[0]}", *COLUMNS[1:], "Last gap: ours", "Tuned SGD's"]
    return report.table([*header, "Our nonzeros"], rows)


def other_problems(seeds: int) -> str:
    rows = []
    for name, make in tqdm(OTHERS.items(), "the others"):
        *found, d = contest(make, seeds)
        rows.append([name, *cells(*found, "last"), f"{found[0].moved:,.0f} of {d:,}"])
    return report.table(["Error, or test loss", *COLUMNS, "We moved"], rows)


def classifiers(seeds: int) -> str:
    from sklearn.linear_model import LogisticRegression, SGDClassifier
    from sklearn.metrics import log_loss

    from disfom.sklearn import DISFOMClassifier

    X, X_test, y, y_test = workloads.review_data()
    models = [DISFOMClassifier(), SGDClassifier(loss="log_loss"), LogisticRegression()]
    names, runs = list(map(repr, models)), []
    for seed in range(seeds):
        for model in models:
            start = time.perf_counter()
            with warnings.catch_warnings(action="ignore"):
                model.set_params(random_state=seed).fit(X, y)
            seconds = time.perf_counter() - start
            loss = log_loss(y_test, model.predict_proba(X_test))
            runs.append([loss, seconds, np.count_nonzero(model.coef_)])
    means = np.reshape(runs, (seeds, len(models), 3)).mean(axis=0)
    rows = [[f"`{n}`", *map(report.figure, row)] for n, row in zip(names, means, strict=True)]
    return report.table(["Movie reviews", "Test loss", "Seconds", "Words used"], rows)


def main() -> None:
    parser = report.arguments(__doc__, quick="one seed, and two sizes of the paper's problem")
    parts = ["paper", "others", "classifiers"]
    parser.add_argument("--only", nargs="+", choices=parts, default=parts, help="run these alone")
    args = parser.parse_args()
    seeds, dims = (1, [2**7, 2**14]) if args.quick else (5, [2**e for e in range(7, 15)])
    if "paper" in args.only:
        report.save(args, "untuned-paper", papers_problem(seeds, dims))
    if "others" in args.only:
        report.save(args, "untuned-others", other_problems(seeds))
    if "classifiers" in args.only:
        report.save(args, "untuned-classifiers", classifiers(seeds))


if __name__ == "__main__":
    main()
