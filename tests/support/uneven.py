"""A run of `Adaptive` whose weights have noises of very different sizes, and a sparse gradient.

`python tests/support/uneven.py FOLDER N` stored it, under the release that writes format N.
"""

import sys

import numpy as np
import torch

from disfom.torch import Adaptive

STEPS = 80


def fresh():
    model = torch.nn.Module()
    model.dense = torch.nn.Parameter(torch.zeros(30, dtype=torch.float64))
    model.table = torch.nn.Parameter(torch.zeros(20, 2, dtype=torch.float64))
    return model, Adaptive(model.parameters())


def step(model, optimizer, k):
    """Towards a 1 in every third weight. The loudest noise is 100 times the quietest."""
    rng, rows = np.random.default_rng(k), torch.arange(k % 4, 20, 4)
    noise = torch.from_numpy(rng.standard_normal(30) * np.geomspace(0.02, 2, 30))
    model.dense.grad = model.dense.detach() - (torch.arange(30) % 3 == 0).double() + noise
    values = model.table.detach()[rows] - (rows[:, None] % 3 == 0).double()
    values += torch.from_numpy(0.1 * rng.standard_normal((5, 2)))
    model.table.grad = torch.sparse_coo_tensor(rows[None], values, (20, 2), check_invariants=True)
    optimizer.step()
    optimizer.zero_grad()
    return torch.nn.utils.parameters_to_vector(model.parameters()).detach()


def write(folder, version):
    import copy

    import torch.distributed.checkpoint as checkpoint
    from torch.distributed.checkpoint.state_dict import get_optimizer_state_dict

    model, optimizer = fresh()
    for k in range(STEPS):
        step(model, optimizer, k)
    state = {"optimizer": get_optimizer_state_dict(model, optimizer)}
    checkpoint.save(state, checkpoint_id=f"{folder}/format-{version}-uneven-checkpoint")
    stored = copy.deepcopy({"model": model.state_dict(), "optimizer": optimizer.state_dict()})
    stored["next"] = step(model, optimizer, STEPS)
    torch.save(stored, f"{folder}/format-{version}-uneven.pt")


if __name__ == "__main__":
    write(*sys.argv[1:])
