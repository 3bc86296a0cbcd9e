"""What a metric costs, over the nearest call without one."""

from collections.abc import Callable, Iterator
from typing import Any

import report  # isort: skip  (it sets the thread counts)
import numpy as np
from kernels import RNG, D, normal_vectors

from disfom import Box, L2Ball, Simplex, prox

Call = Callable[..., object]


def pairs(dtype: type) -> Iterator[tuple[str, str, Call, Call]]:
    """The work, its baseline's name, and the two calls. Only the first is given a metric."""
    weights = RNG.uniform(0.5, 2, D).astype(dtype)
    held = {"center": RNG.dirichlet(np.ones(D)).astype(dtype), "constraint": Simplex()}

    def bound(operator: Call, parameter: object, **keywords: Any) -> Call:
        return lambda v, **more: operator(v, parameter, **keywords, **more)

    for kind, amount in {"sparse": 1.0, "dense": 0.1 * D}.items():
        weighted = bound(prox.l1_ball, amount, weights=weights)
        yield f"A ball, {kind}", "The weighted ball", bound(prox.l1_ball, amount), weighted
        yield (
            f"A simplex, {kind}",
            "The weighted ball",
            bound(prox.project, Simplex(amount)),
            weighted,
        )
    for work, call in {
        "A turnover limit": bound(prox.l1_ball, 0.2, **held),
        "A capped simplex": bound(prox.project, Simplex(0.3 * D) & Box(0, 1)),
        "`l1`": bound(prox.l1, 1.0),
        "An `L2Ball`": bound(prox.project, L2Ball(0.1 * D**0.5)),
    }.items():
        yield work, "The Euclidean one", call, call


def ratios(dtype: type, decades: float, rounds: int) -> dict[tuple[str, str], float]:
    vectors = [v.astype(dtype) for v in normal_vectors(D)]
    metric = (10 ** RNG.uniform(-decades / 2, decades / 2, D)).astype(dtype)
    out, found = np.empty(D, dtype), {}
    for work, over, call, baseline in pairs(dtype):
        calls = {
            "metric": lambda v, f=call: f(v, metric=metric, out=out),
            "none": lambda v, f=baseline: f(v, out=out),
        }
        times = report.side_by_side(calls, vectors, rounds)
        found[work, over] = times["metric"] / times["none"]
    return found


def table(rounds: int) -> str:
    columns = {
        "From 0.5 to 2": ratios(np.float64, np.log10(4), rounds),
        "Twelve decades": ratios(np.float64, 12, rounds),
        "The same in float32": ratios(np.float32, 12, rounds),
    }
    rows = [
        [*key, *(report.figure(column[key]) for column in columns.values())]
        for key in columns["Twelve decades"]
    ]
    return report.table(["With a metric", "Over", *columns], rows)
