"""The untuned step beside SGD and Adam, each at its best stepsize and on the same batches."""

import functools
import sys
import warnings
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple
from unittest import mock

import report  # isort: skip  (it sets the thread counts)
import networks
import numpy as np
import torch
import workloads
from tqdm import tqdm
from workloads import Workload

import disfom
import disfom.torch
from disfom._adaptive import driver, stepsize, threshold
from disfom._linear import drift

sys.path.append(str(report.ROOT / "tests" / "support"))
import long_runs
import unsteady

# The stepsizes tried, as multiples of a workload's middle one.
GRID = 3.0 ** np.arange(-3, 4)
Make = Callable[[int], Workload]

OTHERS: dict[str, Make] = {
    "Least squares, wᵢ ∝ 1/i": workloads.falling,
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
    # The longest steps diverge.
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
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
    return report.table(
        ["Error, or test loss", *COLUMNS, "We moved"], [*rows, convolutional(seeds)]
    )


def convolutional(seeds: int) -> list[str]:
    """Through the torch optimiser, which has to search for its first stepsize."""

    def mean(make: Any) -> Outcome:
        runs = [networks.train(networks.convolutional, make, seed) for seed in range(seeds)]
        loss, moved, size = np.mean(runs, axis=0)
        return Outcome(np.nan_to_num(loss, nan=np.inf), size, moved)

    ours = mean(disfom.torch.Adaptive)
    sgd, adam = (
        [mean(functools.partial(kind, lr=size)) for size in middle * GRID[1:-1]]
        for kind, middle in ((torch.optim.SGD, 0.3), (torch.optim.Adam, 0.01))
    )
    moved = f"{ours.moved:,.0f} of {ours.mean:,.0f}"
    return ["Digits, a convolutional network", *cells(ours, sgd, adam, "last"), moved]


def wide_streams(seeds: int, dims: list[int]) -> str:
    rows = []
    for d, batch in tqdm([(d, batch) for batch in (64, 16) for d in dims], "the wide streams"):
        runs = [long_runs.wide_stream(seed, d, batch) for seed in range(seeds)]
        errors, false = np.transpose(runs)
        figures = map(report.figure, (np.median(errors), errors.max()))
        rows.append([f"{d:,}", batch, *figures, f"{false.max():,.0f}"])
    return report.table(["d", "Batch", "Median error", "Worst error", "Most false nonzeros"], rows)


def sorted_streams(seeds: int) -> str:
    def worst(table: str, classes: int | None) -> str:
        runs = [long_runs.sorted_stream(seed, table, classes) for seed in range(seeds)]
        return f"{min(ordered / shuffled for ordered, shuffled in runs):.2f}"

    rows = [
        [table, *(worst(table, classes) for classes in (None, 2, 3))]
        for table in tqdm(long_runs.TABLES, "the sorted streams")
    ]
    return report.table(["Sorted by", "R²", "Accuracy, two classes", "Three classes"], rows)


# Each mechanism, with the module and the changes that take it out.
ABLATIONS: dict[str, tuple[ModuleType, dict[str, Any]]] = {
    "Scaling by the noise": (threshold, {"PRECONDITION": False}),
    "The 0.1 in the pooling": (threshold, {"POOL": 0.0}),
    "Forgetting": (threshold, {"FORGET": 0.0}),
    "Leaving out gradients that cancel in pairs": (threshold, {"lasting_share": lambda _: 1.0}),
    "Student's t": (threshold, {"student_level": lambda n, level, variance: level}),
    "The threshold's jump at the third step": (threshold, {"OPENING": 2}),
    "Lowering the threshold": (threshold, {"PATIENCE": 1e9}),
    "The limit on the threshold's pace": (threshold, {"PACE": 1e3}),
    "Slowing the threshold with lr": (threshold, {"SLOWING": 0.0}),
    "The threshold's slow rise": (threshold, {"RISE": 1.0}),
    "Clipping": (driver, {"CLIP": 1e100}),
    "Doubting the first gradients": (driver, {"OUTLIER": np.inf}),
    "The search": (stepsize, {"TURNS": 0}),
    "The search's longest step": (stepsize, {"LONGEST": np.inf}),
    "Holding the intercept under a drift": (drift, {"STANDARD_ERRORS": 1e100}),
}
# These are judged by their worst seed, since each fails on some seeds only.
UNSTEADY: dict[str, Callable[[int], float]] = {
    "A stream at a constant lr": lambda seed: unsteady.stream_errors(seed).max(),
    "A confident model, batches of two": lambda seed: unsteady.confident_model(seed + 3),
    "A factorisation": unsteady.factorisation,
    "A trend in a stream": unsteady.trend,
    "A small table": lambda seed: max(map(long_runs.small_table, range(5 * seed, 5 * seed + 5))),
    "A sorted stream": lambda seed: 1 - long_runs.sorted_stream(seed, "A normal column")[0],
}


def ablation(seeds: int) -> str:
    """The two cases that each removal harms most, by the ratio of their mean figures."""
    makers = OTHERS | {"The paper's problem, d = 2¹²": functools.partial(workloads.paper, 2**12)}
    works = {name: [make(seed) for seed in range(seeds)] for name, make in makers.items()}
    troubles: dict[str, dict[str, Any]] = {
        "torch, lr = 0.3": {"schedule": lambda k: 0.3 * networks.falling(k)},
        "torch, one huge loss": {"spike_at": 100},
        "torch, batches of one": {"batch": 1},
        "torch, a warm-up by epochs": {
            "schedule": lambda k: min(1e-4 + k // 42 / 3, 1) * networks.falling(k)
        },
    }

    def figures() -> dict[str, float]:
        outcomes = {
            name: [outcome(work, disfom.Adaptive(), seed, False) for seed, work in enumerate(own)]
            for name, own in works.items()
        }
        found = {name: [run.last for run in own] for name, own in outcomes.items()}
        found["Movie reviews, the words used"] = [run.moved for run in outcomes["Movie reviews"]]
        for name, changes in troubles.items():
            runs = (
                networks.train(networks.perceptron, disfom.torch.Adaptive, seed, **changes)
                for seed in range(seeds)
            )
            found[name] = [run[0] for run in runs]
        worst = {name: max(map(run, range(seeds))) for name, run in UNSTEADY.items()}
        return {name: float(np.mean(values)) for name, values in found.items()} | worst

    whole, rows = figures(), []
    for name, (module, changes) in tqdm(ABLATIONS.items(), "the ablation"):
        with mock.patch.multiple(module, **changes):
            ratios = sorted(
                ((value / whole[case], case) for case, value in figures().items()), reverse=True
            )
        rows.append([name, *(f"{case}: {report.figure(ratio)}" for ratio, case in ratios[:2])])
    return report.table(["Without", "The worst case, and its factor", "The next"], rows)


def wide_ablation(seeds: int, d: int) -> str:
    """The worst seed of the widest stream, without each mechanism of the threshold."""
    removals = {name: own for name, (module, own) in ABLATIONS.items() if module is threshold}
    rows = []
    for name, changes in tqdm(({"Nothing": {}} | removals).items(), "the wide ablation"):
        with mock.patch.dict(vars(threshold), changes):
            runs = [long_runs.wide_stream(seed, d, steps=300) for seed in range(seeds)]
        error, false = np.max(runs, axis=0)
        rows.append([name, report.figure(error), f"{false:,.0f}"])
    return report.table(["Without", "Worst error", "Most false nonzeros"], rows)


def main() -> None:
    parser = report.arguments(__doc__, quick="one seed, and fewer and smaller dimensions")
    parts = ["paper", "others", "wide", "sorted", "ablation", "wide-ablation"]
    parser.add_argument("--only", nargs="+", choices=parts, default=parts, help="run these alone")
    args = parser.parse_args()
    seeds, dims = (1, [2**7, 2**14]) if args.quick else (5, [2**7, 2**10, 2**12, 2**14])
    many, widths = (1, [10**3, 10**5]) if args.quick else (10, [10**3, 10**4, 10**5, 10**6])
    if "paper" in args.only:
        report.save(args, "untuned-paper", papers_problem(seeds, dims))
    if "others" in args.only:
        report.save(args, "untuned-others", other_problems(seeds))
    if "wide" in args.only:
        report.save(args, "untuned-wide", wide_streams(many, widths))
    if "sorted" in args.only:
        report.save(args, "untuned-sorted", sorted_streams(many))
    if "ablation" in args.only:
        report.save(args, "untuned-ablation", ablation(min(seeds, 2)))
    if "wide-ablation" in args.only:
        report.save(args, "untuned-wide-ablation", wide_ablation(many, widths[-1]))


if __name__ == "__main__":
    main()
