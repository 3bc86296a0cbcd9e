"""Sparsemax as a layer, beside entmax, optax and softmax, on one thread and in float32."""

import os
import tracemalloc
from collections.abc import Callable
from functools import partial
from typing import Any

import report  # isort: skip  (it sets the thread counts)

# XLA sizes its pool of threads by the cores that the process may use.
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])

import entmax
import jax
import numpy as np
import optax
import scipy.sparse
import torch
from short_vectors import power_law

import disfom.jax
import disfom.torch
from disfom import Box, Polyhedron, Simplex

SHAPES = ((1, 10), (32, 10), (4096, 128), (64, 32768))
Layer = Callable[[Any], Any]
TORCH: dict[str, Layer] = {
    "`disfom.torch.sparsemax`": disfom.torch.sparsemax,
    "`entmax.sparsemax`": lambda v: entmax.sparsemax(v, dim=-1),
    "`torch.softmax`": lambda v: torch.softmax(v, dim=-1),
}
JAX: dict[str, Layer] = {
    "`disfom.jax.sparsemax`, under `jit`": disfom.jax.sparsemax,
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

    v = torch.from_numpy(data[0, :128].reshape(64, 512)).requires_grad_()
    steps = Polyhedron(scipy.sparse.diags([-1.0, 1.0], [0, 1], shape=(511, 512)), -100, 100)
    loss = disfom.torch.project(v, steps, dim=-1).square().sum()
    tracemalloc.start()
    loss.backward()
    peak = tracemalloc.get_traced_memory()[1] / v.nbytes
    tracemalloc.stop()
    return (
        f"{report.table(header, rows)}\n\nWith 511 sparse rows that do not bind, the backward pass "
        f"of 64 × 512 allocates {peak:.0f} times the input's size in NumPy."
    )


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
    report.save(args, "graph", graph_attention(rounds))


if __name__ == "__main__":
    main()
