"""Sparse regression on several processes, through DistributedDataParallel.

    torchrun --standalone --nproc-per-node=2 examples/distributed.py

Each process gets the same averaged gradient and takes the same step, so the replicas never part.
"""

import argparse
import gc
from pathlib import Path

import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel

from disfom import Box
from disfom.torch import DISFOM, Adaptive

FEATURES, BATCH, STEPS = 2000, 240, 100


def train(kind: str) -> torch.Tensor:
    torch.manual_seed(0)
    layer = torch.nn.Linear(FEATURES, 1, bias=False)
    torch.nn.init.zeros_(layer.weight)
    model = DistributedDataParallel(layer)
    if kind == "DISFOM":
        optimizer = DISFOM(model.parameters(), lr=0.25, constraint=Box(-2, 2))
    else:
        optimizer = Adaptive(model.parameters(), constraint=Box(-2, 2))
    scheduler = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, STEPS)

    truth = (torch.arange(FEATURES) < 5).double()
    mine = slice(dist.get_rank(), None, dist.get_world_size())
    for _ in range(STEPS):
        X = torch.randn(BATCH, FEATURES)
        y = X @ truth + 0.1 * torch.randn(BATCH)
        optimizer.zero_grad()
        torch.nn.functional.mse_loss(model(X[mine])[:, 0], y[mine]).backward()
        optimizer.step()
        scheduler.step()

    weights = layer.weight.detach()[0]
    if dist.get_rank() == 0:
        error, used = (weights - truth).abs().max(), weights.count_nonzero()
        print(f"{kind}: largest error {error:.4f}, with {used} of {FEATURES} weights used")
    return weights


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--save", type=Path, help="a folder for each process's weights")
    folder = parser.parse_args().save

    dist.init_process_group("gloo")
    torch.set_default_dtype(torch.float64)
    weights = {kind: train(kind) for kind in ("DISFOM", "Adaptive")}
    if folder is not None:
        folder.mkdir(parents=True, exist_ok=True)
        torch.save(weights, folder / f"rank{dist.get_rank()}.pt")
    dist.barrier()
    gc.collect()  # each model's reducer must go before the process group does
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
