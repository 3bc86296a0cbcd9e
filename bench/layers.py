"""Sparsemax as a layer, beside entmax, optax and softmax, on one thread and in float32."""

import os
from collections.abc import Callable
from typing import Any

import report  # isort: skip  (it sets the thread counts)

# XLA sizes its pool of threads by the cores that the process may use.
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])

import entmax
import jax
import numpy as np
import optax
import torch

import disfom.jax
import disfom.torch

SHAPES = ((4096, 128), (64, 32768))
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


def passes(shape: tuple[int, int], rounds: int) -> dict[str, list[float]]:
    data = np.random.default_rng(0).standard_normal((4, *shape), np.float32)
    inputs, g, out = data[:3], data[3], np.empty(shape, np.float32)
    calls = {name: in_torch(layer, inputs, g) for name, layer in TORCH.items()}
    calls |= {name: in_jax(layer, inputs, g) for name, layer in JAX.items()}
    for name in calls.keys() - {"`torch.softmax`"}:
        np.testing.assert_allclose(calls[name][0](0), calls["`entmax.sparsemax`"][0](0), atol=1e-5)
    contenders = {f"{name}{k}": f for name, pair in calls.items() for k, f in enumerate(pair)}
    contenders["pass"] = lambda i: np.abs(inputs[i], out=out)
    times = report.side_by_side(contenders, range(len(inputs)), rounds)
    return {name: [times[f"{name}{k}"] / times["pass"] for k in range(2)] for name in calls}


def main() -> None:
    args = report.arguments(__doc__, quick="fewer rounds").parse_args()
    torch.set_num_threads(1)
    columns = [passes(shape, 2 if args.quick else 7) for shape in SHAPES]
    header = ["Passes"]
    for shape in SHAPES:
        header += ["{:,} × {:,}: forward".format(*shape), "With the backward pass"]
    rows = [[name, *(report.figure(t) for c in columns for t in c[name])] for name in columns[0]]
    report.save(args, "layers", report.table(header, rows))


if __name__ == "__main__":
    main()
