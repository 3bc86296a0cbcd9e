"""The layers beside entmax, optax, softmax and qpth, on one core."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import report  # isort: skip  (it sets the thread counts)

import entmax
import jax
import numpy as np
import optax
import torch
from layer_passes import on_groups, over_torch, with_more_data
from polyhedral_layers import against_qpth, rising_sequences
from short_vectors import power_law
from torch.utils._python_dispatch import TorchDispatchMode

import disfom.jax
import disfom.torch
from disfom import Box, Polyhedron, Simplex, prox

SHAPES = ((1, 10), (32, 10), (4096, 128), (64, 32768))
Layer = Callable[[Any], Any]
TORCH: dict[str, Layer] = {
    "`disfom.torch.sparsemax`": disfom.torch.sparsemax,
    "`entmax.sparsemax`": lambda v: entmax.sparsemax(v, dim=-1),
    "`torch.softmax`": lambda v: torch.softmax(v, dim=-1),
}
JAX: dict[str, Layer] = {
    "`disfom.jax.sparsemax`, under `jit`": disfom.jax.sparsemax,
    'The same with `method="native"`': partial(disfom.jax.sparsemax, method="native"),
    "optax's projection, under `jit`": jax.vmap(optax.projections.projection_simplex),
}


def in_torch(layer: Layer, inputs: np.ndarray, g: np.ndarray) -> tuple[Layer, Layer]:
    """The forward pass and both passes, by the index of the input."""
    plain, cotangent = [torch.from_numpy(v) for v in inputs], torch.from_numpy(g)
    tracked = [v.clone().requires_grad_() for v in plain]
    return (
        lambda i: layer(plain[i]),
        lambda i: torch.autograd.grad(layer(tracked[i]), tracked[i], cotangent)[0],
    )


def in_jax(layer: Layer, inputs: np.ndarray, g: np.ndarray) -> tuple[Layer, Layer]:
    arrays, cotangent = [jax.numpy.asarray(v) for v in inputs], jax.numpy.asarray(g)
    forward, both = jax.jit(layer), jax.jit(lambda v, g: jax.vjp(layer, v)[1](g)[0])
    return (
        lambda i: forward(arrays[i]).block_until_ready(),
        lambda i: both(arrays[i], cotangent).block_until_ready(),
    )


def microseconds(shape: tuple[int, int], rounds: int) -> dict[str, list[float]]:
    data = np.random.default_rng(0).standard_normal((4, *shape), np.float32)
    inputs, g = data[:3], data[3]
    calls = {name: in_torch(layer, inputs, g) for name, layer in TORCH.items()}
    calls |= {name: in_jax(layer, inputs, g) for name, layer in JAX.items()}
    for name in calls.keys() - {"`torch.softmax`"}:
        np.testing.assert_allclose(calls[name][0](0), calls["`entmax.sparsemax`"][0](0), atol=1e-5)
    contenders = {f"{name}{k}": f for name, pair in calls.items() for k, f in enumerate(pair)}
    order = list(range(len(inputs))) * max(1, 2000 // inputs[0].size * 2)
    times = report.side_by_side(contenders, order, rounds)
    return {name: [1e6 * times[f"{name}{k}"] for k in range(2)] for name in calls}


def other_sets(rounds: int) -> str:
    rng = np.random.default_rng(0)
    data = rng.standard_normal((4, 4096, 256), np.float32)
    rows = []
    for name, region in {
        "A capped simplex": Simplex() & Box(0, 0.05),
        "One row and a box": Polyhedron(rng.uniform(0.5, 2, 256), 1, 1) & Box(0, 0.05),
    }.items():
        pair = in_torch(partial(disfom.torch.project, constraint=region, dim=-1), data[:3], data[3])
        one, both = report.side_by_side(
            dict(zip("fb", pair, strict=True)), range(3), rounds
        ).values()
        rows.append([name, report.figure(1e3 * one), report.figure(both / one)])
    header = ["torch, 4,096 × 256", "Forward, ms", "With the backward pass, over forward alone"]
    return report.table(header, rows)


def under_jit(rounds: int) -> str:
    """One long vector, by default, in the array form, and by `disfom.prox`."""
    data, rows = np.random.default_rng(0).standard_normal((4, 1 << 20)), []
    cases: dict[str, Callable[..., Any]] = {
        "`l1_ball`": lambda m, v, _, **k: m.l1_ball(v, 10.0, **k),
        "`l1_squared` with a center and a box": lambda m, v, center, **k: m.l1_squared(
            v, 2.0, center=center, constraint=Box(-3, 3), **k
        ),
        "`project` onto a simplex": lambda m, v, _, **k: m.project(v, Simplex(), **k),
        "`l1`": lambda m, v, _, **k: m.l1(v, 0.5, **k),
    }
    for dtype, (name, case) in itertools.product(("float32", "float64"), cases.items()):
        with jax.enable_x64(dtype == "float64"):
            inputs = [(v.astype(dtype), (data[3] / 10).astype(dtype)) for v in data[:3]]
            calls = {"prox": partial(_on_input, partial(case, prox), inputs)}
            for method in ("auto", "native"):
                compiled = jax.jit(partial(case, disfom.jax, method=method))
                calls[method] = partial(_on_input, compiled, jax.device_put(inputs))
                np.testing.assert_allclose(calls[method](0), calls["prox"](0), atol=1e-5)
            own, *others = report.side_by_side(calls, range(3), rounds).values()
        rows.append([name, dtype, *map(report.figure, [1e3 * own, *(t / own for t in others)])])
    header = ["d = 2²⁰", "dtype", "`disfom.prox`, ms", "The default over it", '`"native"` over it']
    return report.table(header, rows)


def gradients_in_jax(rounds: int) -> str:
    """`l1_ball` on batches around the size from which the default takes the kernel."""
    rng, rows = np.random.default_rng(0), []
    for shape in ((32, 10), (64, 128), (128, 128), (4096, 128)):
        data = jax.device_put(list(rng.standard_normal((4, *shape), np.float32)))
        inputs, calls = [(v, data[3]) for v in data[:3]], {}
        for method in ("auto", "native"):
            layer = partial(disfom.jax.l1_ball, radius=2.0, axis=-1, method=method)
            gradient = jax.grad(lambda v, g, layer=layer: (layer(v) * g).sum())
            forward = jax.jit(lambda v, _, layer=layer: layer(v))
            for k, function in enumerate((forward, jax.jit(gradient), gradient)):
                calls[f"{k}{method}"] = partial(_on_input, function, inputs)
        times = report.side_by_side(calls, [0, 1, 2] * (1 + 5 * (shape[0] < 1000)), rounds)
        pairs = [(1e6 * times[f"{k}auto"], 1e6 * times[f"{k}native"]) for k in range(3)]
        rows.append(
            ["{:,} × {:,}".format(*shape), *(" / ".join(map(report.figure, p)) for p in pairs)]
        )
    header = ['µs: the default / `"native"`', "`jit`", "`jit` of `grad`", "Eager `grad`"]
    return report.table(header, rows)


def _on_input(function: Callable[..., Any], inputs: list[Any], i: int) -> Any:
    return jax.block_until_ready(function(*inputs[i]))


class _Counter(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.count += 1
        return func(*args, **(kwargs or {}))


def array_form(rounds: int) -> str:
    """The forward pass in torch's own operations, each of which is a launch on a device."""
    native = partial(disfom.torch.project, dim=-1, method="native")
    layers: dict[str, Layer] = {
        "`entmax.sparsemax`": TORCH["`entmax.sparsemax`"],
        "`sparsemax`": partial(disfom.torch.sparsemax, method="native"),
        "A capped simplex": partial(native, constraint=Simplex() & Box(0, 0.05)),
    }
    inputs = list(torch.randn(3, 8, 50_000, generator=torch.Generator().manual_seed(0)))
    times, rows = report.side_by_side(layers, inputs, rounds), []
    for name, layer in layers.items():
        counts = []
        for length in (500, 50_000):
            v = inputs[0][:, :length].contiguous()
            with _Counter() as counter:
                layer(v)
            counts.append(counter.count)
        ratio = times[name] / times["`entmax.sparsemax`"]
        rows.append([name, *counts, report.figure(1e3 * times[name]), report.figure(ratio)])
    header = ["8 vectors", "Operations, d = 500", "d = 50,000", "ms, d = 50,000", "Over entmax"]
    return report.table(header, rows)


def sparsemax_by_scatter(v: torch.Tensor, target: torch.Tensor, nodes: int) -> torch.Tensor:
    """Michelot's method in scatter operations. The last step alone is differentiated."""

    def each_node(terms: torch.Tensor) -> torch.Tensor:
        return terms.new_zeros(nodes, terms.shape[1]).index_add(0, target, terms)

    def excess(scores: torch.Tensor, support: torch.Tensor) -> torch.Tensor:
        threshold = (each_node(scores * support) - 1) / each_node(support).clamp(min=1)
        return scores - threshold.index_select(0, target)

    support, before = torch.ones_like(v), None
    while before is None or not torch.equal(support, before):
        before, support = support, (excess(v.detach(), support) > 0).to(v.dtype)
    return excess(v, support) * support


def graph_attention(rounds: int) -> str:
    rng, nodes = np.random.default_rng(0), 20_000
    ordered = np.repeat(np.arange(nodes), np.diff(power_law(nodes)))
    data, rows = rng.standard_normal((4, ordered.size, 4), np.float32), []
    for name, labels in {"Sorted": ordered, "Shuffled": rng.permutation(ordered)}.items():
        target = torch.from_numpy(labels)
        layers = {
            "kernel": partial(disfom.torch.sparsemax, dim=0, segments=target),
            "scatter": partial(sparsemax_by_scatter, target=target, nodes=nodes),
            "native": partial(disfom.torch.sparsemax, dim=0, segments=target, method="native"),
        }
        both = {key: in_torch(layer, data[:3], data[3])[1] for key, layer in layers.items()}
        assert (both["kernel"](0) - both["scatter"](0)).abs().quantile(0.999) < 1e-5
        times = report.side_by_side(both, range(3), max(2, rounds // 2))
        lead = times["scatter"] / times["kernel"]
        rows.append([name, *(report.figure(1e3 * t) for t in times.values()), report.figure(lead)])
    header = ["Edges", "`sparsemax`, ms", "`scatter` operations, ms", '`"native"`, ms', "Our lead"]
    return report.table(header, rows)


@report.on_one_core()
def main() -> None:
    args = report.arguments(__doc__, quick="fewer rounds").parse_args()
    torch.set_num_threads(1)
    rounds = 2 if args.quick else 7
    columns = [microseconds(shape, rounds) for shape in SHAPES]
    header = ["µs: forward / with backward", *("{:,} × {:,}".format(*shape) for shape in SHAPES)]
    rows = [
        [name, *(" / ".join(map(report.figure, column[name])) for column in columns)]
        for name in columns[0]
    ]
    report.save(args, "layers", f"{report.table(header, rows)}\n\n{other_sets(rounds)}")
    report.save(args, "passes", over_torch(3 * rounds))
    report.save(args, "more-data", with_more_data(3 * rounds))
    report.save(args, "layers-on-groups", on_groups(3 * rounds))
    report.save(args, "jit", under_jit(rounds))
    report.save(args, "jax-gradients", gradients_in_jax(rounds))
    report.save(args, "native", array_form(rounds))
    report.save(args, "graph", graph_attention(rounds))
    report.save(args, "rising", rising_sequences(rounds))
    report.save(args, "qpth", against_qpth(rounds))


if __name__ == "__main__":
    main()
