"""Batches of short vectors, and ragged ones."""

import math
from collections.abc import Callable

from report import figure, side_by_side, table  # isort: skip  (it sets the thread counts)
import numpy as np

from disfom import Box, Partition, Simplex, prox

VALUES = 2**19
LENGTHS = (2, 3, 5, 8, 20, 50, 100, 1024)
SEGMENTS, MEAN_LENGTH = 60_000, 13
RNG = np.random.default_rng(0)


def operators(shape: tuple[int, int], dtype: type) -> dict[str, Callable[..., object]]:
    """Each takes v and `out`. The radii are such that a few coordinates of each vector move."""
    d = shape[1]
    center, box = RNG.uniform(-1, 1, shape).astype(dtype), Box(-1, 1)
    weights = RNG.uniform(0.5, 2, shape).astype(dtype)
    held = RNG.dirichlet(np.ones(d), shape[0]).astype(dtype)
    simplex, capped = Simplex(), Simplex() & Box(0, max(0.2, 1.5 / d))
    return {
        "Simplex": lambda v, **k: prox.project(v, simplex, **k),
        "`l1_ball`": lambda v, **k: prox.l1_ball(v, 1.0, **k),
        "Capped simplex": lambda v, **k: prox.project(v, capped, **k),
        "`l1_squared`, a center and a box": lambda v, **k: prox.l1_squared(
            v, 1.0, center=center, constraint=box, **k
        ),
        "Weights": lambda v, **k: prox.l1_ball(v, 1.0, weights=weights, **k),
        "`linf`": lambda v, **k: prox.linf(v, 1.0, **k),
        "Turnover limit": lambda v, **k: prox.l1_ball(v, 0.2, center=held, constraint=simplex, **k),
        "`l1`": lambda v, **k: prox.l1(v, 1.0, **k),
    }


def in_passes(d: int, dtype: type, rounds: int) -> dict[str, float]:
    shape = (VALUES // d, d)
    inputs, out = [RNG.standard_normal(shape, dtype) for _ in range(4)], np.empty(shape, dtype)
    calls = {k: lambda v, f=f: f(v, axis=1, out=out) for k, f in operators(shape, dtype).items()}
    times = side_by_side({"pass": lambda v: np.abs(v, out=out)} | calls, inputs, rounds)
    return {name: times[name] / times["pass"] for name in calls}


def short_table(rounds: int) -> str:
    found = {
        f"{d:,}, {dtype.__name__}": in_passes(d, dtype, rounds)
        for dtype in (np.float64, np.float32)
        for d in LENGTHS
    }
    rows = [[label, *map(figure, passes.values())] for label, passes in found.items()]
    return table(["Passes, by length", *next(iter(found.values()))], rows)


def power_law(count: int) -> np.ndarray:
    """Offsets of lengths with Pareto's law of index 2, as the degrees of many graphs have."""
    lengths = np.rint(MEAN_LENGTH / 2 * (1 + RNG.pareto(2, count))).astype(np.intp)
    return np.append(0, np.cumsum(lengths))


def michelot(v: np.ndarray, offsets: np.ndarray, out: np.ndarray, work: np.ndarray) -> None:
    """Michelot's method on each segment, for numba to compile."""
    for k in range(offsets.size - 1):
        start, count, total = offsets[k], offsets[k + 1] - offsets[k], 0.0
        for i in range(count):
            work[i] = v[start + i]
            total += work[i]
        before, threshold = count + 1, -math.inf
        while 0 < count < before:
            before, threshold, count, total = count, (total - 1) / count, 0, 0.0
            for i in range(before):
                if work[i] > threshold:
                    work[count] = work[i]
                    total += work[i]
                    count += 1
        for i in range(start, offsets[k + 1]):
            out[i] = max(v[i] - threshold, 0.0)


def ragged_table(rounds: int) -> str:
    offsets, simplex = power_law(SEGMENTS), Simplex()
    n, labels = offsets[-1], np.repeat(np.arange(SEGMENTS), np.diff(offsets))
    inputs, out = [RNG.standard_normal(n) for _ in range(4)], np.empty(n)
    shuffled = RNG.permutation(labels)
    ways = {
        "A kept `Partition` of offsets": Partition(offsets=offsets),
        "Bare sorted labels": labels,
        "A kept `Partition` of shuffled labels": Partition(shuffled),
        "Bare shuffled labels": shuffled,
    }
    calls = {
        k: lambda v, s=s: prox.project(v, simplex, segments=s, out=out) for k, s in ways.items()
    }
    try:
        import numba
    except ImportError:
        print("Skipping Michelot's method, since numba is missing")
    else:
        compiled, work = numba.njit(michelot), np.empty(n)
        calls["Michelot's method, as a numba loop"] = lambda v: compiled(v, offsets, out, work)
        compiled(inputs[0], offsets, out, work)
        np.testing.assert_allclose(
            out, prox.project(inputs[0], simplex, segments=labels), atol=1e-13
        )
    more = Partition(offsets=power_law(10 * SEGMENTS))
    longer, longer_out = RNG.standard_normal((2, more.offsets[-1]))
    calls["Ten times the segments, by a kept `Partition`"] = lambda _: prox.project(
        longer, simplex, segments=more, out=longer_out
    )
    times = side_by_side({"pass": lambda v: np.abs(v, out=out)} | calls, inputs, rounds)
    first = times[next(iter(ways))]
    rows = [[k, figure(times[k] / times["pass"]), figure(times[k] / first)] for k in calls]
    return table([f"{SEGMENTS:,} simplices", "Passes", "Over the first row"], rows)
