"""Each torch layer beside the operation of torch that it takes the place of."""

from collections.abc import Callable
from functools import partial
from typing import Any

import report  # isort: skip  (it sets the thread counts)

import numpy as np
import torch

import disfom.torch as layers
from disfom import Box, L2Ball, Partition, prox

SHAPES = ((32, 10), (4096, 128))
NAMES = ["{:,} × {:,}".format(*shape) for shape in SHAPES]
PARAMETERS = {"l1_ball": 2.0, "l1_squared": 0.5, "linf": 2.0, "l1": 0.5}
BOX, BALL = Box(-1, 1), L2Ball(1)
Layer = Callable[..., torch.Tensor]


def plain(name: str, **keywords: Any) -> Layer:
    if name == "L2Ball":
        return partial(layers.project, constraint=BALL, dim=-1, **keywords)
    operator = getattr(layers, name)
    return lambda v: operator(v, PARAMETERS[name], dim=-1, **keywords)


def with_data(name: str, t: Any, c: Any = None, lo: Any = None, hi: Any = None) -> Layer:
    """A layer with this parameter or radius, center and bounds."""
    if name == "L2Ball":
        return partial(layers.project, constraint=L2Ball(t, c), dim=-1)
    operator = getattr(layers, name)
    own = {} if c is None else {"center": c, "constraint": Box(lo, hi)}
    return lambda v: operator(v, t, dim=-1, **own)


def _inputs(shape: tuple[int, ...], dtype: torch.dtype = torch.float32) -> list[torch.Tensor]:
    """A few arrays in turn, and so often that a round takes some milliseconds."""
    data = torch.randn(3, *shape, dtype=dtype, generator=torch.Generator().manual_seed(0))
    return [v.requires_grad_() for v in map(torch.clone, data)] * max(1, 10_000 // data[0].numel())


def both_passes(
    contenders: dict[str, tuple[Layer, list[torch.Tensor]]], shape: tuple[int, int], rounds: int
) -> dict[str, float]:
    """Each layer comes with its own tensors, which get gradients too."""
    g = torch.randn(shape, generator=torch.Generator().manual_seed(1))

    def run(layer: Layer, others: list[torch.Tensor], v: torch.Tensor) -> object:
        return torch.autograd.grad(layer(v), [v, *others], g)

    calls = {name: partial(run, *contender) for name, contender in contenders.items()}
    return report.side_by_side(calls, _inputs(shape), rounds)


def over_torch(rounds: int) -> str:
    ours = {}
    for name in PARAMETERS:
        ours[f"`{name}`"] = plain(name)
        if name != "linf":
            ours[f"`{name}` in a box"] = plain(name, constraint=BOX)
    ours["`project` onto an `L2Ball`"] = plain("L2Ball")
    peers = {"`softmax`": partial(torch.softmax, dim=-1), "`softshrink`": torch.nn.Softshrink()}
    everyone = {name: (layer, []) for name, layer in (peers | ours).items()}
    times, rows = [both_passes(everyone, shape, rounds) for shape in SHAPES], []
    for name in everyone:
        peer = "`softshrink`" if name.startswith(("`l1`", "`softshrink`")) else "`softmax`"
        cells = [report.figure(n) for t in times for n in (1e6 * t[name], t[name] / t[peer])]
        rows.append([name, peer, *cells])
    header = ["Forward and backward", "Peer", *(c for n in NAMES for c in (f"{n}, µs", "Over it"))]
    return report.table(header, rows)


def _extras(name: str, shape: tuple[int, int], rounds: int) -> list[str]:
    rng, d = np.random.default_rng(0), shape[1]
    scales, labels = torch.tensor(rng.uniform(0.5, 2, d)).float(), np.arange(d) * 3 // d
    data = [PARAMETERS.get(name, 1.0), rng.normal(0, 0.1, d), -1.0, 1.0]
    data = data[: {"linf": 1, "L2Ball": 2}.get(name)]
    learnt = [torch.tensor(a, dtype=torch.float32, requires_grad=True) for a in data]
    constant = [torch.tensor(a).float() if name != "L2Ball" and np.ndim(a) else a for a in data]
    extras = {"weights": scales, "metric": scales} if name.startswith("l1") else {}
    extras = {"metric": scales} if name == "L2Ball" else extras
    contenders = {"plain": plain(name), "fixed": with_data(name, *constant)}
    contenders |= {key: plain(name, **{key: value}) for key, value in extras.items()}
    contenders["sorted"] = plain(name, segments=Partition(labels))
    contenders["shuffled"] = plain(name, segments=Partition(rng.permutation(labels)))
    everyone = {key: (layer, []) for key, layer in contenders.items()}
    times = both_passes(everyone | {"learnt": (with_data(name, *learnt), learnt)}, shape, rounds)
    others = [
        report.figure(times[key] / times["plain"]) if key in times else "–"
        for key in ("weights", "metric", "sorted", "shuffled")
    ]
    return [report.figure(times["learnt"] / times["fixed"]), *others]


def with_more_data(rounds: int) -> str:
    rows = []
    for name in [*PARAMETERS, "L2Ball"]:
        small, large = (_extras(name, shape, rounds) for shape in SHAPES)
        rows.append([f"`{name}`", *map("{} / {}".format, small, large)])
    header = [" / ".join(NAMES), "All gradients", "Weights", "A metric", "Segments", "Shuffled"]
    return report.table(header, rows)


def on_groups(rounds: int) -> str:
    rows = []
    for name in ("l1", "l1_ball"):
        for kind in ("complex values", "groups of 2"):
            cells = []
            for n, d in SHAPES:
                is_complex = kind == "complex values"
                inputs = _inputs((n, d), torch.complex64) if is_complex else _inputs((n, d // 2, 2))
                axis, group_axis = (-1, None) if is_complex else ((1, 2), 2)
                arrays = {id(v): (v.detach(), v.detach().numpy()) for v in inputs}
                layer = partial(getattr(layers, name), dim=axis, group_dim=group_axis)
                own = partial(getattr(prox, name), axis=axis, group_axis=group_axis)
                times = _forward(own, layer, PARAMETERS[name], arrays, inputs, rounds)
                cells += [1e6 * times[0], times[1] / times[0], times[2] / times[0]]
            rows.append([f"`{name}` on {kind}", *map(report.figure, cells)])
    columns = [c for n in NAMES for c in (f"`prox`, {n}, µs", "The layer over it", "Recorded")]
    return report.table(["Forward", *columns], rows)


def _forward(
    own: Any, layer: Layer, parameter: float, arrays: Any, inputs: list[Any], rounds: int
) -> list[float]:
    calls = {
        "prox": lambda v: own(arrays[id(v)][1], parameter),
        "layer": lambda v: layer(arrays[id(v)][0], parameter),
        "recorded": lambda v: layer(v, parameter),
    }
    return list(report.side_by_side(calls, inputs, rounds).values())
