"""Sparse regression with DISFOM on several processes, through DistributedDataParallel.

    torchrun --standalone --nproc-per-node=2 examples/distributed.py

Each process gets the same averaged gradient and takes the same step, so the replicas never part.
"""

import argparse
from pathlib import Path

import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel

from disfom import Box
from disfom.torch import DISFOM

FEATURES, BATCH, STEPS = 2000, 240, 100


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--save", type=Path, help="a folder for each process's weights")
    folder = parser.parse_args().save

    dist.init_process_group("gloo")
    rank, processes = dist.get_rank(), dist.get_world_size()
    torch.set_default_dtype(torch.float64)
    torch.manual_seed(0)
    truth = (torch.arange(FEATURES) < 5).double()
    layer = torch.nn.Linear(FEATURES, 1, bias=False)
    torch.nn.init.zeros_(layer.weight)
    model = DistributedDataParallel(layer)
    optimizer = DISFOM(model.parameters(), lr=0.25, constraint=Box(-2, 2))

    for _ in range(STEPS):
        X = torch.randn(BATCH, FEATURES)
        y = X @ truth + 0.1 * torch.randn(BATCH)
        optimizer.zero_grad()
        mine = slice(rank, None, processes)
        torch.nn.functional.mse_loss(model(X[mine])[:, 0], y[mine]).backward()
        optimizer.step()

    weights = layer.weight.detach()[0]
    if rank == 0:
        error = (weights - truth).abs().max()
        print(
            f"largest error {error:.4f}, with {weights.count_nonzero()} of {FEATURES} weights used"
        )
    if folder is not None:
        folder.mkdir(parents=True, exist_ok=True)
        torch.save(weights, folder / f"rank{rank}.pt")
    dist.barrier()
    del model  # its reducer must go before the process group does
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
