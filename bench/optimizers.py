"""The torch optimisers' steps beside torch's own: their time, memory and exchanges."""

import functools
import os
import tempfile
import time
import tracemalloc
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
WEIGHTS = 2**24
MODELS = {"64 tensors": [(512, 512)] * 64, "4,096 tensors": [(64, 64)] * 4096}
SHARDED_SHAPES = [(1024, 1024)] * 16
FEW = functools.partial(DISFOM, lr=0.1)
# At this rho, a tenth of the weights move if the gradient is standard normal.
TENTH = functools.partial(DISFOM, lr=0.1, rho=39.4 / WEIGHTS)
OURS: dict[str, Make] = {"`DISFOM`": FEW, "`Adaptive`": Adaptive}
STEPS: dict[str, Make] = {
    "`DISFOM`, few moving": FEW,
    "`DISFOM`, a tenth moving": TENTH,
    "`DISFOM` in a box, few moving": functools.partial(FEW, constraint=Box(-9, 9)),
    "`DISFOM` in a box, a tenth moving": functools.partial(TENTH, constraint=Box(-9, 9)),
    "`Adaptive`": Adaptive,
}
DENSE = STEPS | {
    "SGD": functools.partial(torch.optim.SGD, lr=0.1),
    "Fused AdamW": functools.partial(torch.optim.AdamW, fused=True),
}
SHARDED = STEPS | {"`Adaptive` in a ball": functools.partial(Adaptive, constraint=L1Ball(3.0))}


def stepper(params: list[Any], make: Make, gradients: list[list[Any]]) -> Callable[[int], None]:
    """A step on the i-th gradients, which are for the last parameters. It has been warmed up."""
    optimizer = make(params)

    def step(i: int) -> None:
        for p, gradient in zip(params[::-1], gradients[i], strict=False):
            p.grad = gradient
        optimizer.step()

    for i in range(4):
        step(i % len(gradients))
    return step


def noise(shapes: list[Any]) -> list[list[torch.Tensor]]:
    return [[torch.randn(shape) for shape in shapes] for _ in range(2)]


def zeros(shapes: list[Any]) -> list[nn.Parameter]:
    return [nn.Parameter(torch.zeros(shape)) for shape in shapes]


def bytes_for_each(make: Make, gradients: list[torch.Tensor]) -> str:
    """What torch and NumPy keep after two steps, and their peak. C's malloc is not seen."""
    params = zeros([g.shape for g in gradients])
    for p, gradient in zip(params, gradients, strict=True):
        p.grad = gradient
    optimizer = make(params)
    with torch.profiler.profile(profile_memory=True) as profile:
        tracemalloc.start()
        optimizer.step()
        optimizer.step()
        kept, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
    events = sorted(profile.events(), key=lambda event: event.time_range.start)
    by_torch = np.cumsum([0, *(event.self_cpu_memory_usage for event in events)])
    return f"{(kept + by_torch[-1]) / WEIGHTS:.2f} and {(peak + by_torch.max()) / WEIGHTS:.2f}"


def dense() -> str:
    times, rows = [], []
    for shapes in MODELS.values():
        gradients = noise(shapes)
        calls = {name: stepper(zeros(shapes), make, gradients) for name, make in DENSE.items()}
        times.append(report.side_by_side(calls, range(2), 5))
    large, small = times
    gradient = noise(MODELS["64 tensors"])[0]
    for name, make in DENSE.items():
        ratios = [large[name] / large[other] for other in ("SGD", "Fused AdamW")]
        figures = map(report.figure, [1e3 * large[name], *ratios, 1e3 * small[name]])
        rows.append([name, *figures, bytes_for_each(make, gradient)])
    header = ["2²⁴ weights", "In 64 tensors, ms", "Over SGD", "Over fused AdamW"]
    return report.table([*header, "In 4,096 tensors, ms", "Bytes for each: kept, and peak"], rows)


def frozen() -> str:
    calls, makers, head = {}, OURS | {"AdamW": torch.optim.AdamW}, [(10, 1024)]
    body = [p.requires_grad_(False) for p in zeros(SHARDED_SHAPES)]
    for name, make in makers.items():
        for key, rest in (("alone", []), ("beside", body)):
            calls[name + key] = stepper([*rest, *zeros(head)], make, noise(head))
    times = report.side_by_side(calls, range(2), 15)
    rows = [
        [name, *(report.figure(1e3 * times[name + key]) for key in ("alone", "beside"))]
        for name in makers
    ]
    return report.table(["ms for a head of 10,240", "Alone", "Beside 2²⁴ frozen weights"], rows)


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
    moved: int  # The count of the weights that a step changes.
    exchanges: int
    bytes_sent: int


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
        for _ in range(3):
            for call in (step, alone):
                dist.barrier()
                start = time.perf_counter()
                for i in range(2):
                    call(i)
                times.append((time.perf_counter() - start) / 2)
        before = [w.detach().clone() for w in weights]
        alone(0)
        with (
            mock.patch.object(dist, "all_reduce", wraps=dist.all_reduce) as reduce,
            mock.patch.object(dist, "all_gather", wraps=dist.all_gather) as gather,
        ):
            step(0)
        if rank == 0:
            moved = sum(
                (w != x).count_nonzero().item() for w, x in zip(weights, before, strict=True)
            )
            sent = [call.args[0].nbytes for call in reduce.call_args_list]
            sent += [call.args[1].nbytes for call in gather.call_args_list]
            seconds = np.median(times[::2]), np.median(times[1::2])
            results.put((*seconds, moved, len(sent), sum(sent)))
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
        figures = map(report.figure, [1e3 * two.unsharded, *ratios])
        rows.append([name, f"{two.moved:,}", *figures, two.exchanges, f"{two.bytes_sent:,}"])
    header = ["2²⁴ weights", "Weights that move", "Unsharded, ms", "One rank, over that"]
    return report.table(
        [*header, "Two ranks, over that", "Collectives", "Bytes that a rank sends"], rows
    )


def estimate(on_two: dict[str, Sharded]) -> str:
    """For 10¹¹ weights on 1,024 ranks, if a collective takes 0.2 ms, and 1 ms for each MB that a
    rank receives in an all-gather."""
    scale, rows = (1e11 / 1024) / (WEIGHTS / 2), []
    for name, two in on_two.items():
        if "tenth" not in name and "ball" not in name:
            # `DISFOM` gathers what each rank sends, and `Adaptive` adds it up.
            received = two.bytes_sent * (1024 if "DISFOM" in name else 1)
            figures = scale * two.seconds, 0.2 * two.exchanges + received / 1e6
            rows.append([name, *map(report.figure, figures)])
    return report.table(["Estimate for a step", "Work on each rank, s", "Exchanges, ms"], rows)


def main() -> None:
    args = report.arguments(__doc__, quick="no sharded steps").parse_args()
    torch.set_num_threads(1)
    report.save(args, "optimizers", f"{dense()}\n\n{frozen()}\n\n{sparse()}")
    if not args.quick:
        on_one, on_two = measured_on(1), measured_on(2)
        report.save(args, "optimizers-sharded", sharded(on_one, on_two))
        report.save(args, "optimizers-estimate", estimate(on_two))


if __name__ == "__main__":
    main()
