"""The runs of `state_dict` format 5 in tests/stored/.

`python tests/support/released_0_5.py FOLDER` wrote those files, under release 0.5. FOLDER is a
relative path, since a distributed checkpoint records it.
"""

import sys

from disfom import Box

SETTINGS = {
    "DISFOM": {"weight_decay": 0.25, "maximize": True},
    "Adaptive": {"weight_decay": 0.25, "maximize": True, "decoupled_weight_decay": True},
}


def run(kind, settings):
    """A model in half precision, and its optimiser."""
    import torch

    import disfom.torch

    model = torch.nn.ParameterList([torch.ones(3, dtype=torch.bfloat16)])
    return model, getattr(disfom.torch, kind)(model, 0.3, constraint=Box(0, [2, 3, 4]), **settings)


def write(folder):
    import torch
    import torch.distributed.checkpoint as checkpoint
    from torch.distributed.checkpoint.state_dict import StateDictOptions, get_optimizer_state_dict

    runs = {kind: run(kind, settings) for kind, settings in SETTINGS.items()}
    for model, optimizer in runs.values():
        model[0].grad = torch.ones_like(model[0])
        for _ in range(5):
            optimizer.step()
    for name, flat in (("checkpoint", False), ("flat-checkpoint", True)):
        options = StateDictOptions(flatten_optimizer_state_dict=flat)
        state = {k: get_optimizer_state_dict(*own, options=options) for k, own in runs.items()}
        checkpoint.save(state, checkpoint_id=f"{folder}/format-5-{name}")
    stored = {
        k: {"model": m.state_dict(), "optimizer": o.state_dict()} for k, (m, o) in runs.items()
    }
    torch.save(stored, f"{folder}/format-5.pt")


if __name__ == "__main__":
    write(sys.argv[1])
