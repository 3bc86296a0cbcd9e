"""The operators on the worst data that we know of, and at ten times the size."""

import resource
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from kernels import RNG, D, Row, normal_vectors
from report import side_by_side

from disfom import Box, L1Ball, Simplex, prox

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


def operators(d: int) -> dict[str, Callable[[np.ndarray, float, float], object]]:
    """Each takes v, its ℓ1 norm, and the share of the most that could be asked for."""
    out, weights, simplex = np.empty(d), RNG.uniform(0.5, 2, d), Simplex()
    return {
        "`l1_ball`": lambda v, norm, share: prox.l1_ball(v, share * norm, out=out),
        "`l1_squared`": lambda v, norm, share: prox.l1_squared(v, (1 / share - 1) / d, out=out),
        "A simplex": lambda v, norm, share: prox.project(v, Simplex(share * norm), out=out),
        "A capped simplex": lambda v, norm, share: prox.project(
            v, Simplex(share * d) & Box(0, 1), out=out
        ),
        "Weights": lambda v, norm, share: prox.l1_ball(v, share * norm, weights=weights, out=out),
        "A turnover limit": lambda v, norm, share: prox.l1_ball(
            v, share, center=1 / d, constraint=simplex, out=out
        ),
    }


def with_norms(vectors: list[np.ndarray]) -> list[tuple[np.ndarray, float]]:
    return [(v, float(np.abs(v).sum())) for v in vectors]


def any_data(rounds: int) -> dict[str, tuple[float, str]]:
    """For each operator, its worst time over that on dense normal data, and where."""
    calls, usual = operators(D), with_norms(normal_vectors(D))
    worst = dict.fromkeys(calls, (0.0, ""))
    for kind, draw in DISTRIBUTIONS.items():
        data = with_norms([draw() for _ in range(2)])
        for name, call in calls.items():
            contenders = {
                str(share): lambda i, f=call, share=share, data=data: f(*data[i], share)
                for share in (1e-12, 1e-6, 1e-3, 0.1, 0.5, 0.9999)
            }
            contenders["usual"] = lambda i, f=call: f(*usual[i], 0.1)
            times = side_by_side(contenders, range(2), max(1, rounds // 8))
            worst[name] = max(worst[name], (max(times.values()) / times["usual"], kind))
    return worst


def tenfold(rounds: int) -> dict[str, float]:
    """For each operator, the time at d = 4·10⁷ over that at 4·10⁶."""
    sizes = [
        (operators(d), with_norms([RNG.standard_normal(d) for _ in range(2)]))
        for d in (4 * 10**6, 4 * 10**7)
    ]
    ratios = {}
    for name in sizes[0][0]:
        calls = {
            str(n): lambda i, f=f[name], data=data: f(*data[i], 0.1)
            for n, (f, data) in enumerate(sizes)
        }
        times = side_by_side(calls, range(2), max(1, rounds // 5))
        ratios[name] = times["1"] / times["0"]
    return ratios


def resident_bytes() -> int:
    return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize()


def memory() -> Iterator[Row]:
    if sys.platform == "linux":
        v = RNG.standard_normal(4 * 10**7)
        Path("/proc/self/clear_refs").write_text("5")  # resets the peak
        before = resident_bytes()
        prox.project(v, L1Ball(0.08 * v.size), out=v)
        peak = Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]
        extra = (1024 * int(peak) - before) / v.nbytes
        yield Row("The extra memory of a dense ball at d = 4·10⁷, over the input's", extra)
