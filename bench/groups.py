"""Complex values and groups, beside the real operator, other libraries and NumPy by hand."""

import functools
import importlib
import importlib.util
from collections.abc import Callable
from typing import Any, NamedTuple

import report  # isort: skip  (it sets the thread counts)
import numpy as np
from short_vectors import MEAN_LENGTH, RNG, power_law

from disfom import Partition, prox

VALUES = 2**20
Call = Callable[[np.ndarray, float], Any]


class Layout(NamedTuple):
    """How the same bytes are read as groups."""

    view: Callable[[np.ndarray], np.ndarray]
    keywords: dict[str, Any]
    lengths: Callable[[np.ndarray], np.ndarray]
    spread: Callable[[np.ndarray], np.ndarray] = lambda factors: factors


def layouts() -> dict[str, Layout]:
    offsets = power_law(2 * VALUES // MEAN_LENGTH)
    offsets = np.append(offsets[offsets < VALUES], VALUES)
    sizes = np.diff(offsets)

    def rows(size: int) -> Layout:
        return Layout(
            lambda v: v.reshape(-1, size),
            {"group_axis": 1},
            lambda v: np.sqrt(np.einsum("ij,ij->i", v, v))[:, None],
        )

    return {
        "Complex": Layout(lambda v: v.view(complex), {}, np.abs),
        "Groups of 4": rows(4),
        "Groups of 64": rows(64),
        "Ragged groups": Layout(
            lambda v: v,
            {"groups": Partition(offsets=offsets)},
            lambda v: np.sqrt(np.add.reduceat(v * v, offsets[:-1])),
            lambda factors: np.repeat(factors, sizes),
        ),
        "Groups along the first axis": Layout(
            lambda v: v.reshape(2, 512, -1),
            {"group_axis": 0},
            lambda v: np.sqrt(np.einsum("ijk,ijk->jk", v, v)),
        ),
    }


def by_hand(layout: Layout, operator: Call, out: np.ndarray, v: np.ndarray, amount: float) -> Any:
    lengths = layout.lengths(v)
    return np.multiply(v, layout.spread(operator(lengths, amount) / lengths), out=out)


def installed(name: str) -> Any:
    if importlib.util.find_spec(name.partition(".")[0]) is None:
        print(f"Skipping {name}, which is missing")
        return None
    return importlib.import_module(name)


def ball_peers(name: str, v: np.ndarray) -> dict[str, Call]:
    if name == "Complex" and (sigpy := installed("sigpy")):
        return {"sigpy": lambda z, radius: sigpy.l1_proj(radius, z)}
    if v.ndim == 2 and (spgl1 := installed("spgl1.spgl1")):
        return {"spgl1": lambda a, r: spgl1._norm_l12_project(a.shape[1], a.ravel(), 1, r)}
    return {}


def threshold_peers(
    name: str, v: np.ndarray, groups: Partition | None, t: float
) -> dict[str, Call]:
    if name == "Complex" and (pywt := installed("pywt")):
        return {"PyWavelets": lambda z, t: pywt.threshold(z, t, "soft")}
    if v.ndim == 2 and (jaxopt := installed("jaxopt.prox")):
        import jax

        jax.config.update("jax_enable_x64", True)
        mapped = jax.jit(jax.vmap(jaxopt.prox_group_lasso, (0, None)))
        kept: dict[int, Any] = {}  # Each input is copied to JAX once, outside the median.

        def call(a: np.ndarray, t: float) -> Any:
            if id(a) not in kept:
                kept[id(a)] = jax.numpy.asarray(a)
            return mapped(kept[id(a)], t).block_until_ready()

        return {"jaxopt": call}
    if groups is not None and (fastprox := installed("fastprox")):
        operator = fastprox.GroupL2(t, np.repeat(np.arange(groups.count), np.diff(groups.offsets)))
        return {"fastprox": lambda a, _: operator.prox(a)}
    return {}


def row(name: str, layout: Layout, operator: Callable[..., Any], rounds: int) -> list[str]:
    flat, flat_out = [RNG.standard_normal(VALUES) for _ in range(6)], np.empty(VALUES)
    inputs, out = [(a, layout.view(a)) for a in flat], layout.view(flat_out)
    v, radius = inputs[0][1], 0.1 * float(np.abs(flat[0]).sum())
    amount = 0.1 * float(layout.lengths(v).sum())
    if operator is prox.l1:  # The penalty has the same effect as that radius.
        amount = float(prox.l1_ball(v, amount, return_info=True, **layout.keywords)[1].tau)
        peers = threshold_peers(name, v, layout.keywords.get("groups"), amount)
    else:
        peers = ball_peers(name, v)
    contenders: dict[str, Call] = peers | {
        "by hand": functools.partial(by_hand, layout, operator, out),
        "disfom": functools.partial(operator, out=out, **layout.keywords),
    }
    wanted = operator(v, amount, **layout.keywords).ravel()
    for call in contenders.values():
        np.testing.assert_allclose(np.ravel(call(v, amount)), wanted, atol=1e-9)
    calls = {k: lambda item, f=f: f(item[1], amount) for k, f in contenders.items()} | {
        "pass": lambda item: np.abs(item[0], out=flat_out),
        "real": lambda item: prox.l1_ball(item[0], radius, out=flat_out),
    }
    times = report.side_by_side(calls, inputs, rounds)
    ours = times["disfom"]
    return [
        f"{name}, `{operator.__name__}`",
        *map(report.figure, (ours / times["pass"], ours / times["real"], times["by hand"] / ours)),
        "".join(f"{report.figure(times[peer] / ours)} ({peer})" for peer in peers),
    ]


@report.on_one_core()
def table(rounds: int) -> str:
    found = layouts()
    rows = [row(k, found[k], f, rounds) for f in (prox.l1_ball, prox.l1) for k in found]
    leads = ["Our lead over NumPy by hand", "Our lead over the peer"]
    return report.table(["Work", "Passes", "Over the real `l1_ball`", *leads], rows)
