"""Opens a distributed checkpoint whose keys are those of an earlier format."""

import os
import tempfile
from pathlib import Path

import torch
from torch.optim.optimizer import StateDict


def load_old_checkpoint(
    folder: str | os.PathLike[str],
    model: torch.nn.Module,
    optimizer: torch.optim.Optimizer,
    *,
    key: str | tuple[str, ...] = "optimizer",
) -> None:
    """Load an optimiser from an old `torch.distributed.checkpoint` that has a "Missing key".

    That is one of `Adaptive` from disfom 0.2, or one of `DISFOM` from 0.4 or earlier that lacks the
    float32 copy of a half-precision weight. Load the model as usual, call this for the optimiser,
    and save anew. Each process reads the whole checkpoint. Like `dcp.load`, it unpickles, so open
    only files that you trust.

    Parameters
    ----------
    folder : path
        The checkpoint. Its optimiser's state may have been flattened.
    model : torch.nn.Module
        It gives the parameters' names, and may be sharded by now.
    optimizer : Adaptive or DISFOM
        With the groups that it had. It is changed in place, and nothing is returned.
    key : str or tuple of str
        Where the optimiser stood in the saved dict. A tuple is a path through nested dicts.

    Raises
    ------
    ValueError
        If the checkpoint has no such key, or is for other parameters.

    Examples
    --------
    >>> import torch, disfom.torch
    >>> model = torch.nn.Linear(40, 1).double()
    >>> optimizer = disfom.torch.Adaptive(model.parameters())
    >>> load_old_checkpoint("tests/stored/format-2-checkpoint", model, optimizer)
    >>> optimizer.param_groups[0]["constraint"]
    Box(lower=-2.0, upper=2.0)
    """
    from torch.distributed.checkpoint.format_utils import dcp_to_torch_save
    from torch.distributed.checkpoint.state_dict import get_optimizer_state_dict

    with tempfile.TemporaryDirectory() as scratch, torch.device("cpu"):
        dcp_to_torch_save(folder, Path(scratch) / "whole.pt")
        saved = torch.load(Path(scratch) / "whole.pt", weights_only=False)
    for part in (key,) if isinstance(key, str) else key:
        if part not in saved:
            raise ValueError(f"key has {part!r}, but the checkpoint has {', '.join(saved)}")
        saved = saved[part]

    # torch lists each group's parameters by the names that its checkpoints use.
    template: StateDict = get_optimizer_state_dict(model, optimizer)
    own = [group["params"] for group in template["param_groups"]]
    names = [name for group in own for name in group]
    if "param_groups" in saved:
        groups = saved["param_groups"]
        if [list(group["params"]) for group in groups] != own:
            raise ValueError("optimizer has other parameters than the checkpoint, or another order")
        state = {name: saved.get("state", {}).get(name, {}) for name in names}
    else:
        groups = [_under(saved, f"param_groups.{group[0]}.") | {"params": group} for group in own]
        state = {name: _under(saved, f"state.{name}.") for name in names}
    optimizer.load_state_dict({"state": state, "param_groups": groups})


def _under(flat: StateDict, prefix: str) -> StateDict:
    return {
        key.removeprefix(prefix): value for key, value in flat.items() if key.startswith(prefix)
    }
