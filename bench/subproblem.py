"""The paper's subproblem benchmark: the exact solver, its bisection, and ADMM."""

import time
import warnings
from typing import Any, NamedTuple

import numpy as np
import report
from tqdm import tqdm

from disfom import Box, ConvergenceWarning, L1Ball, prox

BOX = Box(-20, 20)
ALPHA = 10
FAST_ROUNDS = 20


class Setting(NamedTuple):
    title: str
    with_ball: bool
    bisect_options: dict[str, float]
    cap: int  # the paper stops ADMM at this multiple of the bisection's time
    agreement: float  # the largest difference allowed from the exact answer


SETTINGS = [
    Setting("Box", False, {"tol": 1e-10, "residual_tol": 1e-10}, 100, 1e-6),
    Setting("Ball and box", True, {"tol": 1e-6}, 10, 1e-3),
]


class Trial(NamedTuple):
    v: np.ndarray
    constraint: Any

    def solve(self, **keywords: Any) -> np.ndarray:
        return prox.l1_squared(self.v, 1.0, constraint=self.constraint, **keywords)

    def objective(self, x: np.ndarray) -> float:
        return float(np.sum((x - self.v) ** 2) + np.abs(x).sum() ** 2) / 2


def draw(rng: np.random.Generator, d: int, with_ball: bool) -> Trial:
    if not with_ball:
        return Trial(rng.standard_normal(d), BOX)
    return Trial(rng.uniform(-50, 50, d), L1Ball(ALPHA, rng.uniform(-20, 20, d)) & BOX)


def timed_admm(trial: Trial, options: dict[str, float] | None) -> tuple[np.ndarray, float, bool]:
    """The answer, the seconds, and whether the run hit its cap."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        start = time.perf_counter()
        x = trial.solve(method="admm", options=options)
        return x, time.perf_counter() - start, bool(caught)


def measure(setting: Setting, trials: list[Trial], bar: tqdm) -> dict[str, float]:
    """Mean seconds for each method, and how many ADMM runs of each kind hit their cap."""
    bisect = {"method": "bisect", "options": setting.bisect_options}
    contenders = {"auto": lambda t: t.solve(), "bisect": lambda t: t.solve(**bisect)}
    result = report.side_by_side(contenders, trials, FAST_ROUNDS)
    runs: dict[str, list[tuple[np.ndarray, float, bool]]] = {"admm": [], "paper": []}
    for trial in trials:
        exact, bisected = trial.solve(), trial.solve(**bisect)
        papers_rule = {
            "target_objective": trial.objective(bisected),
            "feasibility_tol": 1e-12,
            "time_limit": setting.cap * result["bisect"],
        }
        runs["admm"].append(timed_admm(trial, None))
        runs["paper"].append(timed_admm(trial, papers_rule))
        finished = [x for x, _, capped in (r[-1] for r in runs.values()) if not capped]
        for x in [bisected, *finished]:
            np.testing.assert_allclose(x, exact, rtol=0, atol=setting.agreement)
        bar.update(trial.v.size * (100 if setting.with_ball else 1))
    for name, outcomes in runs.items():
        result[name] = float(np.mean([seconds for _, seconds, _ in outcomes]))
        result[f"{name} capped"] = sum(capped for _, _, capped in outcomes)
    return result


def table(setting: Setting, results: dict[int, dict[str, float]], trials: int) -> str:
    def time_of(r: dict[str, float], name: str) -> str:
        capped = r.get(f"{name} capped")
        return report.figure(r[name] * 1e6) + (f" ({capped} of {trials} capped)" if capped else "")

    header = [f"{setting.title}, d", "auto, µs", "bisect, µs", "ADMM, µs", "ADMM, paper's rule, µs"]
    header += ["ADMM / auto", "bisect / auto", "ADMM / bisect"]
    ratios = [("admm", "auto"), ("bisect", "auto"), ("admm", "bisect")]
    rows = [
        [
            report.power(d),
            *(time_of(r, name) for name in ("auto", "bisect", "admm", "paper")),
            *(report.figure(r[slow] / r[fast]) for slow, fast in ratios),
        ]
        for d, r in results.items()
    ]
    return report.table(header, rows)


def main() -> None:
    args = report.arguments(__doc__, quick="three trials, up to d = 2¹⁰").parse_args()
    dims, trials = [2**e for e in range(6, 11 if args.quick else 14)], 3 if args.quick else 10
    rng = np.random.default_rng(0)
    plot, axes = report.pyplot().subplots(1, 2, figsize=(10, 4), layout="constrained")
    tables = []
    with tqdm(
        total=101 * sum(dims) * trials, bar_format="{l_bar}{bar}| {elapsed}<{remaining}"
    ) as bar:
        for setting, ax in zip(SETTINGS, axes, strict=True):
            results = {
                d: measure(setting, [draw(rng, d, setting.with_ball) for _ in range(trials)], bar)
                for d in dims
            }
            tables.append(table(setting, results, trials))
            for name in ("auto", "bisect", "admm"):
                ax.loglog(dims, [r[name] for r in results.values()], marker="o", label=name)
            ax.set_xscale("log", base=2)
            ax.set(title=setting.title, xlabel="d", ylabel="seconds")
            ax.legend()
    report.save(
        args, "subproblem", "\n\n".join([*tables, f"Measured on: {report.machine()}."]), plot
    )


if __name__ == "__main__":
    main()
