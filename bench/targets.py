"""The speed targets that need no peer. A pass is the time of numpy.abs(v, out=out) on the data."""

import json
import os
import resource
import subprocess
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from report import side_by_side

import disfom
from disfom import Box, L1Ball, prox

D = 2**20
# The inputs of one measurement hold about this many values, and are at least four.
ROTATION = 2**19
RNG = np.random.default_rng(0)


class Row(NamedTuple):
    work: str
    figure: float
    target: float
    at_least: bool = False

    @property
    def met(self) -> bool:
        return self.figure >= self.target if self.at_least else self.figure <= self.target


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


def one_vector(rounds: int) -> Iterator[Row]:
    vectors = normal_vectors(D)
    boxed = {"center": RNG.uniform(-1, 1, D), "constraint": Box(-1, 1)}
    for work, keywords, target in [("No constraint", {}, 3), ("Scalar box and center", boxed, 6)]:
        for name, radius_of in RADII.items():
            times = side_by_side(both_cases(vectors, radius_of, **keywords), range(4), rounds)
            yield Row(
                f"{work}, d = 2²⁰, {name}: passes", slower_case(times) / times["pass"], target
            )


def ball_and_box(rounds: int) -> Iterator[Row]:
    w = RNG.uniform(-20, 20, D)
    vectors, out = [RNG.uniform(-50, 50, D) for _ in range(4)], np.empty(D)
    keywords = {"constraint": L1Ball(10, w) & Box(-20, 20), "out": out}
    radius = float(np.abs(w).sum()) - 5  # so that both radii bind
    calls = {
        "pass": lambda v: np.abs(v, out=out),
        "l1_squared": lambda v: prox.l1_squared(v, 1.0, **keywords),
        "l1_ball": lambda v: prox.l1_ball(v, radius, **keywords),
    }
    times = side_by_side(calls, vectors, rounds)
    for case in ("l1_squared", "l1_ball"):
        yield Row(
            f"The paper's ball and box, d = 2²⁰, `{case}`: passes", times[case] / times["pass"], 40
        )


def images(rounds: int) -> Iterator[Row]:
    shape = (256, 3072)
    pictures, out = RNG.random(shape, np.float32), np.empty(shape, np.float32)
    vectors = [pictures + RNG.standard_normal(shape, np.float32) for _ in range(4)]
    keywords = {"center": pictures, "constraint": Box(0, 1), "axis": 1}
    calls = {
        "pass": lambda v: np.abs(v, out=out),
        "one": lambda v: prox.l1_ball(v, 12, out=out, **keywords),
        "two": lambda v: prox.l1_ball(v, 12, out=out, workers=2, **keywords),
    }
    assert calls["one"](vectors[0]).tobytes() == calls["two"](vectors[0]).tobytes()
    times = side_by_side(calls, vectors, 2 * rounds)
    yield Row("256 × 3,072 float32, radius 12, in [0, 1]: passes", times["one"] / times["pass"], 20)
    yield Row("The same: speed-up with `workers=2`", times["one"] / times["two"], 1.4, True)


def long_vector_on_threads(rounds: int) -> Iterator[Row]:
    out = np.empty(D)
    calls = {str(n): lambda v, n=n: prox.l1_ball(v, 0.08 * D, out=out, workers=n) for n in (1, 2)}
    times = side_by_side(calls, normal_vectors(D), rounds)
    yield Row(
        "One vector, d = 2²⁰, dense: speed-up with `workers=2`", times["1"] / times["2"], 1, True
    )


class FreeGradient:
    def __init__(self) -> None:
        self.gradients = normal_vectors(D)

    def sample(self, rng: np.random.Generator, size: int) -> int:
        return int(rng.integers(len(self.gradients)))

    def gradient(self, x: np.ndarray, batch: int) -> np.ndarray:
        return self.gradients[batch]


def iteration(rounds: int) -> Iterator[Row]:
    problem, x0 = FreeGradient(), np.zeros(D)
    settings = {"estimator": disfom.Minibatch(1), "constraint": Box(-1, 1), "max_iter": 30}
    calls = {
        step.__name__: lambda seed, s=step: disfom.minimize(
            problem, x0, step=s(0.1), rng=seed, **settings
        )
        for step in (disfom.L1Squared, disfom.Euclidean)
    }
    times = side_by_side(calls, [0], rounds)
    work = "An `L1Squared` iteration on a box, d = 2²⁰, over a `Euclidean` one"
    yield Row(work, times["L1Squared"] / times["Euclidean"], 2)


def code_paths(rounds: int) -> Iterator[Row]:
    """A process has one code path, so each runs the rows above in its own, in passes."""
    if prox.isa() != "avx512":
        return
    figures: dict[str, list[list[float]]] = {"avx512": [], "avx2": []}
    command = [sys.executable, __file__, str(min(rounds, 5))]
    for isa in list(figures) * max(1, rounds // 3):
        printed = subprocess.check_output(command, env=os.environ | {"DISFOM_ISA": isa})
        figures[isa].append(json.loads(printed))
    ratios = np.median(figures["avx2"], axis=0) / np.median(figures["avx512"], axis=0)
    yield Row("AVX2 over AVX-512, no constraint: the worst row", ratios[:2].max(), 2)
    yield Row("AVX2 over AVX-512, with constraints: the worst row", ratios[2:].max(), 2)


DISTRIBUTIONS: dict[str, Callable[[], np.ndarray]] = {
    "sorted": lambda: np.sort(RNG.standard_normal(D)),
    "sorted by size": lambda: np.sort(np.abs(RNG.standard_normal(D)))[::-1].copy(),
    "tied": lambda: RNG.integers(-3, 4, D) / 10,
    "constant": lambda: np.full(D, RNG.random()),
    "heavy-tailed": lambda: RNG.standard_cauchy(D),
    "periodic": lambda: np.resize(RNG.standard_normal(1024), D),
    "wide-ranging": lambda: RNG.standard_normal(D) * 10 ** RNG.uniform(-300, 300, D),
    "one spike": lambda: RNG.standard_normal(D) + 1e9 * (np.arange(D) == RNG.integers(D)),
    "offset": lambda: 1e9 + RNG.standard_normal(D),
    "normal": lambda: RNG.standard_normal(D),
}


def any_data(rounds: int) -> Iterator[Row]:
    usual = both_cases(normal_vectors(D), dense)["l1_ball"]
    ratios = {}
    for name, draw in DISTRIBUTIONS.items():
        vectors = [draw() for _ in range(4)]
        for share in (1e-12, 1e-6, 1e-3, 0.1, 0.5, 0.9, 0.9999):
            calls = both_cases(vectors, lambda v, share=share: share * float(np.abs(v).sum()))
            times = side_by_side(calls | {"pass": usual}, range(4), max(1, rounds // 5))
            ratios[f"{name}, radius {share:g}·‖v‖₁"] = slower_case(times) / times["pass"]
    worst = max(ratios, key=ratios.__getitem__)
    yield Row(
        f"The worst of {len(ratios)} kinds of data ({worst}), over dense normal", ratios[worst], 8
    )


def resident_bytes() -> int:
    return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize()


def very_long(rounds: int) -> Iterator[Row]:
    lengths = {"short": 4_000_000, "long": 40_000_000}
    vectors = {name: [RNG.standard_normal(d) for _ in range(2)] for name, d in lengths.items()}
    ratios = []
    for radius_of in RADII.values():
        cases = {name: both_cases(vectors[name], radius_of) for name in lengths}
        for case in ("l1_ball", "l1_squared"):
            times = side_by_side({n: cases[n][case] for n in lengths}, range(2), rounds // 3)
            ratios.append(times["long"] / times["short"])
    yield Row("d = 4·10⁷ over d = 4·10⁶", max(ratios), 16)

    if sys.platform == "linux":
        Path("/proc/self/clear_refs").write_text("5")  # resets the peak
        before = resident_bytes()
        cases["long"]["l1_ball"](0)
        peak = Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]
        size = vectors["long"][0].nbytes
        yield Row(
            "Its extra memory, dense, over the input's", (1024 * int(peak) - before) / size, 2
        )
        yield Row("The same after the call", max(resident_bytes() - before, 0) / size, 0.01)


MEASURES = [
    one_vector,
    ball_and_box,
    images,
    long_vector_on_threads,
    iteration,
    code_paths,
    any_data,
]
MEASURES += [very_long]

if __name__ == "__main__":
    rows = [row for measure in MEASURES[:3] for row in measure(int(sys.argv[1]))]
    print(json.dumps([row.figure for row in rows if not row.at_least]))
