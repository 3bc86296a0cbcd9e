"""The operators in passes. A pass is the time of numpy.abs(v, out=out) on the same data."""

import functools
import json
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from report import side_by_side  # isort: skip  (it sets the thread counts)
import numpy as np

import disfom
from disfom import Box, L1Ball, L2Ball, Polyhedron, Simplex, prox

D = 2**20
# The inputs of one measurement hold about this many values, and are at least four.
ROTATION = 2**19
RNG = np.random.default_rng(0)


class Row(NamedTuple):
    work: str
    figure: float


def normal_vectors(d: int) -> list[np.ndarray]:
    return [RNG.standard_normal(d) for _ in range(max(4, ROTATION // d))]


def both_cases(
    vectors: list[np.ndarray], radius_of: Callable[[np.ndarray], float], **keywords: Any
) -> dict[str, Callable[[int], object]]:
    """A pass, Case 2, and Case 1 with the rho that gives the same answer, by the input's index."""
    out = np.empty_like(vectors[0])
    radii = [radius_of(v) for v in vectors]
    rhos = [
        prox.l1_ball(v, r, return_info=True, **keywords)[1].tau / r
        for v, r in zip(vectors, radii, strict=True)
    ]
    return {
        "pass": lambda i: np.abs(vectors[i], out=out),
        "l1_ball": lambda i: prox.l1_ball(vectors[i], radii[i], out=out, **keywords),
        "l1_squared": lambda i: prox.l1_squared(vectors[i], rhos[i], out=out, **keywords),
    }


def slower_case(times: dict[str, float]) -> float:
    return max(times["l1_ball"], times["l1_squared"])


def dense(v: np.ndarray) -> float:
    return 0.1 * float(np.abs(v).sum())


RADII = {"sparse": lambda v: 1.0, "dense": dense}


def in_passes(
    call: Callable[[Any, np.ndarray], object], inputs: list[np.ndarray], rounds: int
) -> float:
    out = np.empty_like(inputs[0])
    times = side_by_side(
        {"pass": lambda v: np.abs(v, out=out), "ours": lambda v: call(v, out)}, inputs, rounds
    )
    return times["ours"] / times["pass"]


def one_vector(rounds: int) -> Iterator[Row]:
    vectors = normal_vectors(D)
    boxed = {"center": RNG.uniform(-1, 1, D), "constraint": Box(-1, 1)}
    for work, keywords in [("no constraint", {}), ("a center and a box", boxed)]:
        for name, radius_of in RADII.items():
            times = side_by_side(both_cases(vectors, radius_of, **keywords), range(4), rounds)
            yield Row(f"Both cases, {work}, {name}", slower_case(times) / times["pass"])


def ball_and_box(rounds: int) -> Iterator[Row]:
    w = RNG.uniform(-20, 20, D)
    vectors, region = [RNG.uniform(-50, 50, D) for _ in range(4)], L1Ball(10, w) & Box(-20, 20)
    radius = float(np.abs(w).sum()) - 5  # so that both radii bind
    for case, parameter in ((prox.l1_squared, 1.0), (prox.l1_ball, radius)):
        passes = in_passes(
            lambda v, out, f=case, p=parameter: f(v, p, constraint=region, out=out), vectors, rounds
        )
        yield Row(f"`{case.__name__}`, the paper's ball and box", passes)


def projection(region: Any, **keywords: Any) -> Callable[[Any, np.ndarray], object]:
    return lambda v, out: prox.project(v, region, out=out, **keywords)


def other_operators(rounds: int) -> Iterator[Row]:
    vectors, weights, normal = normal_vectors(D), RNG.uniform(0.5, 2, D), RNG.standard_normal(D)
    held = {"center": RNG.dirichlet(np.ones(D)), "constraint": Simplex()}
    box, x = Box(-1, 1), RNG.uniform(-1, 1, D)
    calls = {
        "`project`, a box": projection(box),
        "`project`, a simplex, sparse": projection(Simplex()),
        "`project`, a simplex, dense": projection(Simplex(0.3 * D)),
        "`project`, a capped simplex, dense": projection(Simplex(0.3 * D) & Box(0, 1)),
        "`project`, a weighted ball, dense": projection(L1Ball(0.1 * D, weights=weights)),
        "`project`, a hyperplane and a box": projection(Polyhedron(normal, 0.1 * D, 0.1 * D) & box),
        "`project`, an `L2Ball`": projection(L2Ball(0.1 * D**0.5)),
        "`project`, an `L2Ball` and a box": projection(L2Ball(0.6 * D**0.5) & box),
        "`l1`": lambda v, out: prox.l1(v, 1.0, out=out),
        "`linf`, dense": lambda v, out: prox.linf(v, 0.08 * D, out=out),
        "`l1_ball`, a simplex and a center": lambda v, out: prox.l1_ball(v, 0.2, out=out, **held),
        "`l1_squared`, a simplex and a center": lambda v, out: prox.l1_squared(
            v, 2.0, out=out, **held
        ),
        "The same with weights": lambda v, out: prox.l1_squared(
            v, 2.0, weights=weights, out=out, **held
        ),
        "`mirror_step`": lambda v, out: prox.mirror_step(x, v, 100.0),
        "`mirror_step`, a box": lambda v, out: prox.mirror_step(x, v, 100.0, constraint=box),
    }
    for work, call in calls.items():
        yield Row(work, in_passes(call, vectors, rounds))


def image_steps() -> tuple[list[np.ndarray], dict[str, Any]]:
    pictures = RNG.random((256, 3072), np.float32)
    vectors = [pictures + RNG.standard_normal(pictures.shape, np.float32) for _ in range(2)]
    return vectors, {"center": pictures, "constraint": Box(0, 1), "axis": 1}


def images(rounds: int) -> Iterator[Row]:
    vectors, keywords = image_steps()
    passes = in_passes(lambda v, out: prox.l1_ball(v, 12, out=out, **keywords), vectors, 4 * rounds)
    yield Row("`l1_ball`, 256 images of 3,072 in float32, a center and a box", passes)


def threads(rounds: int) -> Iterator[Row]:
    works = {
        "the images": (*image_steps(), 12),
        "one dense vector of 2²⁰": (normal_vectors(D), {}, 0.08 * D),
    }
    for work, (vectors, keywords, radius) in works.items():
        out = np.empty_like(vectors[0])
        calls = {
            str(n): functools.partial(prox.l1_ball, radius=radius, out=out, workers=n, **keywords)
            for n in (1, 2)
        }
        times = side_by_side(calls, vectors, 2 * rounds)
        yield Row(f"The speed-up with `workers=2`, on {work}", times["1"] / times["2"])


class FreeGradient:
    def __init__(self) -> None:
        self.gradients = normal_vectors(D)
        self.calls: list[float] = []

    def sample(self, rng: np.random.Generator, size: int) -> int:
        self.calls.append(time.perf_counter())
        return int(rng.integers(len(self.gradients)))

    def gradient(self, x: np.ndarray, batch: int) -> np.ndarray:
        return self.gradients[batch]


def iteration(rounds: int) -> Iterator[Row]:
    """With a gradient that costs nothing."""
    problem, x0 = FreeGradient(), np.zeros(D)
    for step in (disfom.Euclidean(0.1), disfom.L1Squared(0.1), disfom.Adaptive()):
        figures = []
        for seed in range(max(1, rounds // 3)):
            problem.calls.clear()
            disfom.minimize(problem, x0, step=step, constraint=Box(-1, 1), max_iter=24, rng=seed)
            unit = side_by_side(
                {"pass": functools.partial(np.abs, out=np.empty(D))}, problem.gradients, 5
            )
            figures.append(np.median(np.diff(problem.calls)) / unit["pass"])
        yield Row(
            f"An iteration of `minimize` on a box, `{type(step).__name__}`",
            float(np.median(figures)),
        )


IN_PASSES = [one_vector, ball_and_box, other_operators, images, iteration]

if __name__ == "__main__":  # a process has one code path, so each is measured in its own
    print(json.dumps([row for measure in IN_PASSES for row in measure(int(sys.argv[1]))]))
