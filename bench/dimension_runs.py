"""The runs of the dimension experiment: the paper's methods on shared batches."""

import math
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

import disfom
from disfom.problems import NonconvexQuadratic

# SGD's candidate stepsizes, as multiples of 1/L.
TUNING_STEPS = (0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5)
LARGE_STEPS = (0.005, 0.01, 0.02)


class Job(NamedTuple):
    """All methods of one suite, at one dimension and replication."""

    suite: str  # "minibatch", "spider" or "large"
    dim: int
    replication: int
    iterations: int


def step_rules(job: Job, problem: NonconvexQuadratic) -> dict[str, Any]:
    eta = 1 / problem.lipschitz
    mirror = eta * math.sqrt(problem.value(problem.x0) / problem.weak_convexity / job.iterations)
    if job.suite == "spider":
        return {
            "DISFOM SPIDER, ρ = 128": disfom.L1Squared(eta, rho=128),
            "DISFOM SPIDER, ρ = 10": disfom.L1Squared(eta, rho=10),
            "Trust region SPIDER, ψ = 0.05": disfom.L1TrustRegion(eta, 0.05),
            "Proximal SPIDER": disfom.Euclidean(eta / 10),
            "SMD SPIDER": disfom.Mirror(mirror),
        }
    rules: dict[str, Any] = {"DISFOM minibatch, ρ = 2": disfom.L1Squared(eta, rho=2)}
    if job.suite == "minibatch":
        rules["Trust region minibatch, ψ = 0.2"] = disfom.L1TrustRegion(eta, 0.2)
        rules["SGD"] = disfom.Euclidean(eta)
        rules["SMD minibatch"] = disfom.Mirror(mirror)
    steps = TUNING_STEPS if job.suite == "minibatch" else LARGE_STEPS
    return rules | {f"SGD at {step}/L": disfom.Euclidean(step * eta) for step in steps}


class SharedBatches:
    """A problem for several calls of `minimize`, each on its own thread, that advance together.

    With one seed they would all draw the same batches, and drawing is most of the cost. So the last
    to ask for a batch draws it for all.
    """

    def __init__(
        self, problem: NonconvexQuadratic, runs: int, on_draw: Callable[[int], None]
    ) -> None:
        self.problem, self.on_draw = problem, on_draw
        self.barrier = threading.Barrier(runs, action=self._draw)
        self.batch: Any = None
        self.request: Any = None
        # One thread at a time keeps the process to one core, as the pool of processes expects.
        self.turn = threading.Lock()

    def _draw(self) -> None:
        rng, size = self.request
        self.batch = None  # the memory of two batches is never needed at once
        self.batch = self.problem.sample(rng, size)
        self.on_draw(size * self.problem.dim)

    def sample(self, rng: np.random.Generator, size: int) -> None:
        self.request = rng, size
        self.barrier.wait()

    def gradient(self, x: np.ndarray, _: None) -> np.ndarray:
        with self.turn:
            return self.problem.gradient(x, self.batch)


def estimator_of(job: Job) -> Any:
    return disfom.Spider(100, 1000, 9) if job.suite == "spider" else disfom.Minibatch(1000)


def draws_of(job: Job) -> int:
    refreshes = math.ceil(job.iterations / 9) if job.suite == "spider" else job.iterations
    return job.dim * (1000 * refreshes + 100 * (job.iterations - refreshes))


def run(job: Job, on_draw: Callable[[int], None]) -> dict[str, dict[str, float]]:
    """For each method: the relative gap and the residual, averaged over the iterates, and the last
    iterate's gap and nonzeros. A replication keeps its covariance block at every dimension."""
    problem = NonconvexQuadratic(job.dim, rng=job.replication, sample_dtype=np.float32)
    best = problem.value(problem.reference_solution())
    first_gap = problem.value(problem.x0) - best
    rules = step_rules(job, problem)
    shared = SharedBatches(problem, len(rules), on_draw)
    rng = np.random.Generator(np.random.SFC64([job.replication, job.dim]))

    def run_one(step: Any) -> dict[str, float]:
        history = disfom.History(problem)
        try:
            result = disfom.minimize(
                shared,
                problem.x0,
                step=step,
                estimator=estimator_of(job),
                constraint=problem.constraint,
                max_iter=job.iterations,
                rng=rng,
                callback=history,
            )
            # A baseline whose stepsize is too long for the noise still has a result to show.
            if result.nit < job.iterations:
                raise RuntimeError(result.message)
        except BaseException:
            shared.barrier.abort()
            raise
        gaps = (np.array(history.value) - best) / first_gap
        return {
            "gap": float(gaps.mean()),
            "residual": float(np.mean(history.residual)),
            "last_gap": float(gaps[-1]),
            "nonzeros": int(np.count_nonzero(result.x)),
            "best": best,
            "first_gap": first_gap,
        }

    with ThreadPoolExecutor(len(rules)) as threads:
        return dict(zip(rules, threads.map(run_one, rules.values()), strict=True))
