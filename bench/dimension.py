"""The paper's dimension experiment. Finished runs are kept, so an interrupted one resumes."""

import argparse
import json
import multiprocessing
import os
import signal
from pathlib import Path
from typing import Any

import numpy as np
import report
from dimension_runs import Job, draws_of, run
from tqdm import tqdm

# Each method's figures, averaged over the replications, by suite and dimension.
Results = dict[tuple[str, int], dict[str, dict[str, float]]]
SUITES = {"minibatch": 300, "spider": 1350}
_drawn: Any = None


def _start_worker(counter: Any) -> None:
    global _drawn
    _drawn = counter
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent ends the pool


def _count(draws: int) -> None:
    with _drawn.get_lock():
        _drawn.value += draws


def _file(folder: Path, job: Job) -> Path:
    return folder / ("-".join(map(str, job)) + ".json")


def _run_and_store(task: tuple[Path, Job]) -> None:
    file = _file(*task)
    file.with_suffix(".part").write_text(json.dumps(run(task[1], _count)))
    file.with_suffix(".part").replace(file)


def run_all(jobs: list[Job], folder: Path, workers: int) -> Results:
    folder.mkdir(parents=True, exist_ok=True)
    left = sorted((j for j in jobs if not _file(folder, j).exists()), key=draws_of, reverse=True)
    if left:
        print(f"{len(left)} of {len(jobs)} runs to do; finished ones are kept in {folder}")
        workers = min(workers, len(left))
        if workers > 1:
            os.environ |= dict.fromkeys(["OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"], "1")
        context = multiprocessing.get_context("spawn")
        counter = context.Value("q", 0)
        with (
            context.Pool(workers, _start_worker, (counter,)) as pool,
            tqdm(total=sum(map(draws_of, left)), unit=" draws", unit_scale=True) as bar,
        ):
            pending = pool.map_async(_run_and_store, [(folder, job) for job in left], chunksize=1)
            while not pending.ready():
                pending.wait(1)
                bar.update(counter.value - bar.n)
            pending.get()
            pool.close()
            pool.join()

    results: Results = {}
    for key in dict.fromkeys((job.suite, job.dim) for job in jobs):
        runs = [json.loads(_file(folder, job).read_text()) for job in jobs if job[:2] == key]
        results[key] = {
            method: {name: float(np.mean([r[method][name] for r in runs])) for name in figures}
            for method, figures in runs[0].items()
        }
    return results


def with_tuned_sgd(methods: dict[str, dict[str, float]]) -> dict[str, dict[str, Any]]:
    """Replaces the candidate steps by the best for the mean gap and the best for the last gap."""
    candidates = [name for name in methods if name.startswith("SGD at ")]
    merged: dict[str, dict[str, Any]] = {n: m for n, m in methods.items() if n not in candidates}
    for label, key in (("SGD, tuned", "gap"), ("SGD, tuned for the last gap", "last_gap")):
        if candidates:
            best = min(candidates, key=lambda name, key=key: methods[name][key])
            merged[label] = methods[best] | {"step": best.removeprefix("SGD at ")}
    return merged


def write_main(args: argparse.Namespace, results: Results, dims: list[int]) -> None:
    results = {key: with_tuned_sgd(methods) for key, methods in results.items()}
    plot, axes = report.pyplot().subplots(2, 2, figsize=(11, 8), layout="constrained")
    for column, suite in enumerate(SUITES):
        for row, measure in enumerate(["gap", "residual"]):
            ax = axes[row, column]
            for method in results[suite, dims[0]]:
                values = np.array([results[suite, d][method][measure] for d in dims])
                if "last gap" not in method:
                    ax.plot(dims, values / values[0], marker="o", label=method)
            ax.set_xscale("log", base=2)
            ax.set(xlabel="d", ylabel=f"mean {measure}, relative to d = {dims[0]}", title=suite)
            ax.set_yscale("log" if measure == "gap" else "linear")
            ax.legend()

    def block(title: str, cell: str, prefix: str = "") -> str:
        rows = [
            [method, *(cell.format(**results[suite, d][method]) for d in dims)]
            for suite in SUITES
            for method in results[suite, dims[0]]
            if method.startswith(prefix)
        ]
        return report.table([title, *map(report.power, dims)], rows)

    blocks = [
        block("Mean residual", "{residual:.3f}"),
        block("Last gap (nonzeros)", "{last_gap:.3f} ({nonzeros:,.0f})"),
        block("Best stepsize", "{step}", "SGD, tuned"),
    ]
    any_method = results["minibatch", dims[-1]]["SGD"]
    note = "On average f* is {best:.1f}, and f(x¹) − f* is {first_gap:.1f}.".format(**any_method)
    report.save(args, "dimension-details", "\n\n".join([*blocks, note]))
    report.save(args, "dimension", block("Mean gap", "{gap:.3f}"), plot)


def write_large(args: argparse.Namespace, results: Results) -> None:
    (((_, dim), methods),) = results.items()
    rows = [
        [
            method,
            *(f"{m[key]:.3f}" for key in ("gap", "residual", "last_gap")),
            f"{m['nonzeros']:,.0f}",
        ]
        for method, m in methods.items()
    ]
    header = [f"d = {report.power(dim)}", "Mean gap", "Mean residual", "Last gap", "Nonzeros"]
    report.save(args, "dimension-large", report.table(header, rows))


def main() -> None:
    parser = report.arguments(__doc__, quick="one replication, at d = 2⁷ and 2⁹")
    parser.add_argument("--large", action="store_true", help="DISFOM against SGD at d = 2¹⁷")
    parser.add_argument("--workers", type=int, default=os.cpu_count() or 1, help="processes")
    args = parser.parse_args()
    folder = args.output / "dimension-runs"
    if args.large:
        job = Job("large", 2**11 if args.quick else 2**17, 0, SUITES["minibatch"])
        write_large(args, run_all([job], folder, args.workers))
        return
    dims = [2**7, 2**9] if args.quick else [2**e for e in range(7, 15)]
    jobs = [
        Job(suite, dim, replication, iterations)
        for suite, iterations in SUITES.items()
        for dim in dims
        for replication in range(1 if args.quick else 3)
    ]
    write_main(args, run_all(jobs, folder, args.workers), dims)


if __name__ == "__main__":
    main()
