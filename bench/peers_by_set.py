"""The simplex, weights and the ℓ∞ prox beside fastprox, which is the fastest peer on each."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import report
from kernels import RNG, D, normal_vectors

from disfom import Box, L1Ball, Simplex, prox


class Work(NamedTuple):
    name: str
    inputs: list[np.ndarray]
    ours: Callable[..., Any]
    theirs: list[Callable[..., Any]]  # the fastest counts


def works(fastprox: Any) -> Iterator[Work]:
    def onto(region: Any, **keywords: Any) -> Callable[..., Any]:
        return lambda v, out: prox.project(v, region, out=out, **keywords)

    def peer(name: str, *arguments: Any, **keywords: Any) -> Callable[..., Any]:
        function = getattr(fastprox, name)
        return lambda v, out: function(v, *arguments, out=out, threads=1, **keywords)

    vectors, weights = normal_vectors(D), RNG.uniform(0.5, 2, D)
    for kind, total, capped, radius in (
        ("sparse", 1.0, 10.0, 1.0),
        ("dense", 0.3 * D, 0.3 * D, 0.08 * D),
    ):
        yield Work(
            f"Simplex, 2²⁰, {kind}", vectors, onto(Simplex(total)), [peer("project_simplex", total)]
        )
        theirs = [peer("project_hyperplane", None, capped, 0, 1)]
        yield Work(
            f"Capped simplex, 2²⁰, {kind}", vectors, onto(Simplex(capped) & Box(0, 1)), theirs
        )
        kept = functools.partial(fastprox.L1Ball(radius, weights=weights).prox, threads=1)
        theirs = [
            peer("project_l1_ball", radius, weights=weights),
            lambda v, out, f=kept: f(v, out=out),
        ]
        yield Work(
            f"Weighted ball, 2²⁰, {kind}", vectors, onto(L1Ball(radius, weights=weights)), theirs
        )
        ours = functools.partial(prox.linf, penalty=radius)
        yield Work(
            f"ℓ∞ prox, 2²⁰, {kind}",
            vectors,
            lambda v, out, f=ours: f(v, out=out),
            [peer("prox_linf", radius)],
        )
    for shape in ((4096, 128), (64, 32768)):
        batches = [RNG.standard_normal(shape, np.float32) for _ in range(4)]
        name = "Simplex, {:,} × {:,}, float32".format(*shape)
        yield Work(name, batches, onto(Simplex(), axis=1), [peer("project_simplex", 1.0, axis=1)])
    unit = Simplex()
    yield Work(
        "Simplex, d = 64",
        normal_vectors(64),
        lambda v, out: prox.project(v, unit, out=out),
        [lambda v, out: fastprox.project_simplex(v, 1.0, out=out, threads=1)],
    )


def table(rounds: int) -> str:
    try:
        import fastprox
    except ImportError:
        return "Skipped: fastprox is not installed. It needs Python 3.12."
    rows = []
    for work in works(fastprox):
        out, v = np.empty_like(work.inputs[0]), work.inputs[0]
        for theirs in work.theirs:
            np.testing.assert_allclose(work.ours(v, out).copy(), theirs(v, out), atol=1e-5)
        functions = [lambda v, out: np.abs(v, out=out), work.ours, *work.theirs]
        calls = {str(i): lambda v, f=f, out=out: f(v, out) for i, f in enumerate(functions)}
        unit, ours, *others = report.side_by_side(calls, work.inputs, rounds).values()
        rows.append(
            [work.name, *map(report.figure, (ours / unit, min(others) / unit, min(others) / ours))]
        )
    return report.table(["Passes", "disfom", "fastprox", "Our lead"], rows)
