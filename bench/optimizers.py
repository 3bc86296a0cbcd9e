"""The torch optimisers' steps beside AdamW and SparseAdam: their time, memory and exchanges."""

import functools
import os
import tempfile
import time
from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

import report  # isort: skip  (it sets the thread counts)
import numpy as np
import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.fsdp import fully_shard
from torch.distributed.tensor import Shard, distribute_tensor

from disfom import Box, L1Ball
from disfom.torch import DISFOM, Adaptive

Make = Callable[[Any], torch.optim.Optimizer]
OURS: dict[str, Make] = {"`DISFOM`": functools.partial(DISFOM, lr=0.1), "`Adaptive`": Adaptive}
SHAPES = [(1024, 1024)] * 21  # 22 million weights
SHARDED_SHAPES, SHARDED_WEIGHTS = SHAPES[:4], 2**22
SHARDED: dict[str, Make] = {
    "`DISFOM`": functools.partial(DISFOM, lr=0.1),
    "`DISFOM`, a tenth moving": functools.partial(DISFOM, lr=0.1, rho=1e-5),
    "`DISFOM` in a box": functools.partial(DISFOM, lr=0.1, constraint=Box(-0.5, 0.5)),
    "`DISFOM` in a box, a tenth moving": functools.partial(
        DISFOM, lr=0.1, rho=1e-5, constraint=Box(-0.5, 0.5)
    ),
    "`Adaptive`": Adaptive,
    "`Adaptive` in a ball": functools.partial(Adaptive, constraint=L1Ball(10.0)),
    "`Adaptive` in a ball, a tenth moving": functools.partial(Adaptive, constraint=L1Ball(0.7)),
}


def stepper(params: list[Any], make: Make, gradients: list[list[Any]]) -> Callable[[int], None]:
    """A step on the i-th gradients, which are for the last parameters. It has been warmed up."""
    optimizer = make(params)

    def step(i: int) -> None:
        for p, gradient in zip(params[::-1], gradients[i], strict=False):
            p.grad = gradient
        optimizer.step()

    for i in range(6):
        step(i % len(gradients))
    return functools.partial(lambda i, optimizer: step(i), optimizer=optimizer)


def noise(shapes: list[Any]) -> list[list[torch.Tensor]]:
    return [[torch.randn(shape) + 0.5 for shape in shapes] for _ in range(3)]


def bytes_for_each(step: Any, weights: int) -> str:
    """What the state keeps, and that with the most that a step allocates on top."""
    optimizer = step.keywords["optimizer"]
    kept = sum(t.nbytes for state in optimizer.state.values() for t in state.values())
    kept += sum(layout.buffer.nbytes for layout in getattr(optimizer, "_layouts", {}).values())
    with torch.profiler.profile(profile_memory=True) as profile:
        step(0)
    events = sorted(profile.events(), key=lambda event: event.time_range.start)
    peak = np.cumsum([0, *(event.self_cpu_memory_usage for event in events)]).max()
    return f"{kept / weights:.0f} and {(kept + peak) / weights:.0f}"


def dense() -> str:
    gradients, head, rows = noise(SHAPES), noise([(10, 1024)]), []
    frozen = [nn.Parameter(torch.randn(shape), requires_grad=False) for shape in SHAPES]
    calls = {}
    for name, make in (OURS | {"AdamW": torch.optim.AdamW}).items():
        calls[name] = stepper([nn.Parameter(p.clone()) for p in frozen], make, gradients)
        for key, rest in (("alone", []), ("beside", frozen)):
            calls[name + key] = stepper([*rest, nn.Parameter(torch.zeros(10, 1024))], make, head)
    times = report.side_by_side(calls, range(3), 5)
    for name in (*OURS, "AdamW"):
        figures = [report.figure(1e3 * times[name + key]) for key in ("", "alone", "beside")]
        rows.append([name, figures[0], bytes_for_each(calls[name], 21 * 2**20), *figures[1:]])
    header = ["ms for a step", "22 million weights", "Bytes for each: kept, and at the peak"]
    return report.table([*header, "A head of 10,240", "The same beside 22 million frozen"], rows)


def sparse() -> str:
    calls, makers = {}, OURS | {"SparseAdam": torch.optim.SparseAdam}
    for size in (10_000, 1_000_000):
        places = [torch.randperm(size)[None, :256] for _ in range(20)]
        with torch.sparse.check_sparse_tensor_invariants():
            gradients = [
                [torch.sparse_coo_tensor(i, torch.randn(256, 32), (size, 32))] for i in places
            ]
        for name, make in makers.items():
            calls[f"{name}{size}"] = stepper([nn.Parameter(torch.randn(size, 32))], make, gradients)
    times = report.side_by_side(calls, range(20), 5)
    rows = [
        [n, *(report.figure(1e3 * times[f"{n}{size}"]) for size in (10_000, 1_000_000))]
        for n in makers
    ]
    return report.table(["ms for 256 rows of 32", "Of 10,000 rows", "Of 1,000,000"], rows)


class Sharded(NamedTuple):
    """The figures of one row, from the first rank."""

    seconds: float
    unsharded: float
    moved: float  # The share of the weights that a step changes.
    exchanges: float
    bytes_sent: float


def on_ranks(rank: int, ranks: int, store: str, results: Any) -> None:
    os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo")
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{store}", rank=rank, world_size=ranks)
    mesh = dist.init_device_mesh("cpu", (ranks,))
    torch.manual_seed(0)
    wholes = noise(SHARDED_SHAPES)
    parts = [[distribute_tensor(g, mesh, [Shard(0)]) for g in own] for own in wholes]
    for make in SHARDED.values():
        model = nn.Sequential(*(nn.Linear(*shape, bias=False) for shape in SHARDED_SHAPES))
        weights = [nn.Parameter(nn.init.zeros_(p).detach().clone()) for p in model.parameters()]
        step = stepper(list(fully_shard(model, mesh=mesh).parameters()), make, parts)
        # Only one rank runs the unsharded step, so that it has the memory bus to itself.
        alone = stepper(weights, make, wholes) if rank == 0 else lambda i: None
        times = []
        for _ in range(5):
            for call in (step, alone):
                dist.barrier()
                start = time.perf_counter()
                for i in range(3):
                    call(i)
                times.append((time.perf_counter() - start) / 3)
        before = weights[0].detach().clone()
        alone(0)
        with mock.patch.object(dist, "all_reduce", wraps=dist.all_reduce) as exchange:
            for i in range(3):
                step(i)
        if rank == 0:
            seconds = np.median(times[::2]), np.median(times[1::2])
            moved = (weights[0] != before).double().mean().item()
            sent = sum(call.args[0].nbytes for call in exchange.call_args_list)
            results.put((*seconds, moved, exchange.call_count / 3, sent / 3))
    dist.destroy_process_group()


def measured_on(ranks: int) -> dict[str, Sharded]:
    results = torch.multiprocessing.get_context("spawn").SimpleQueue()
    with tempfile.TemporaryDirectory() as folder:
        torch.multiprocessing.spawn(on_ranks, (ranks, f"{folder}/store", results), ranks)
    return {name: Sharded(*results.get()) for name in SHARDED}


def sharded(on_one: dict[str, Sharded], on_two: dict[str, Sharded]) -> str:
    rows = []
    for name, two in on_two.items():
        ratios = [own.seconds / own.unsharded for own in (on_one[name], two)]
        figures = [1e3 * two.unsharded, *ratios, two.exchanges, two.bytes_sent]
        rows.append([name, f"{two.moved * SHARDED_WEIGHTS:,.0f}", *map(report.figure, figures)])
    header = ["4 million weights", "Weights that move", "Unsharded, ms", "One rank, over that"]
    return report.table([*header, "Two ranks, over that", "All-reduces", "Their bytes"], rows)


def estimate(on_two: dict[str, Sharded]) -> str:
    """For 10¹¹ weights on 1,024 ranks, if an all-reduce of a few numbers takes 0.2 ms."""
    scale = (1e11 / 1024) / (SHARDED_WEIGHTS / 2)
    rows = [
        [name, report.figure(scale * two.seconds), report.figure(0.2 * two.exchanges)]
        for name, two in on_two.items()
        if "tenth" not in name
    ]
    return report.table(["Estimate for a step", "Work on each rank, s", "Exchanges, ms"], rows)


def main() -> None:
    args = report.arguments(__doc__, quick="no sharded steps").parse_args()
    torch.set_num_threads(1)
    report.save(args, "optimizers", f"{dense()}\n\n{sparse()}")
    if not args.quick:
        on_one, on_two = measured_on(1), measured_on(2)
        report.save(args, "optimizers-sharded", sharded(on_one, on_two))
        report.save(args, "optimizers-estimate", estimate(on_two))


if __name__ == "__main__":
    main()
