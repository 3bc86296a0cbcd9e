"""The stored form of the torch optimisers: tensors and plain values only.

A group has its "constraint" as None or as {"type": the class's name, **its constructor's keywords}.
Arrays are tensors, and several regions are a list. A sparse matrix is {"type": "csr", "data",
"indices", "indptr", "shape"}.

torch.distributed loads only the keys that the receiving optimiser has, and fails on a key that the
checkpoint lacks. So a group has the keys of `OPTIONAL` only where they are in use. It repeats them
under "format", which every checkpoint has. That is a JSON string, since torch would take a list or
a dict apart. It lists the format's number, those settings, and the keys of the constraint. Formats
1 to 4 have only the number.

`Adaptive` keeps for each parameter the tensors that `Block` names, and "push" for a set that is no
box. Its group has "numbers", which is `ScalarState` as a tuple of (name, value) pairs.
`_compat/torch_states.py` migrates the earlier formats.
"""

import json
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor
from torch.optim.optimizer import StateDict

from disfom._adaptive.array_form import STATE
from disfom._checks import frameworks
from disfom._compat.torch_states import flat_shapes
from disfom._sets import ConvexSet
from disfom._sets.base import KINDS
from disfom.torch._optim import shards
from disfom.torch._optim.parameters import Group, distinct

FORMAT = 5
OPTIONAL = {"weight_decay": float, "maximize": bool, "decoupled_weight_decay": bool}
_HOST = torch.device("cpu")


def encode(state: StateDict) -> StateDict:
    """The stored form of what torch's own `state_dict` returns.

    To load a full state dict, torch.distributed needs all its tensors on one device. So the sets'
    arrays join the state's tensors, unless that device could not hold them exactly.
    """
    tensors = [t for own in state["state"].values() for t in own.values() if isinstance(t, Tensor)]
    device = next((t.device for t in tensors if t.ndim and not t.is_meta), _HOST)
    device = device if frameworks.has_float64(device) else _HOST
    groups = [{k: _plain(value, device) for k, value in g.items()} for g in state["param_groups"]]
    for group in groups:
        settings = {key: kind(group[key]) for key, kind in OPTIONAL.items() if key in group}
        group["format"] = json.dumps([FORMAT, settings, _outline(group["constraint"])])
    return state | {"param_groups": groups}


def decode(stored: Group, keys: list[str]) -> Group:
    """A group from its stored form, which must have these keys."""
    header, outline = stored.get("format"), _outline(stored.get("constraint"))
    parts: list[Any] = json.loads(header) if isinstance(header, str) else [header, {}, outline]
    version = parts[0]
    if version not in range(1, FORMAT + 1) or not all(key in stored for key in keys):
        raise ValueError(
            f"state_dict has format {version}, but this optimiser reads formats up to {FORMAT}, "
            f"with the keys {', '.join(keys)}; it comes from another optimiser or a later release"
        )
    _, settings, saved_outline = parts
    if outline != saved_outline:
        raise ValueError(
            f"state_dict's constraint was saved with the keys {saved_outline}, but has {outline}; "
            "to load a distributed checkpoint, build the optimiser with the same kind of set"
        )
    return {**settings, **stored, "constraint": _restored(stored["constraint"])}


def _outline(value: object) -> object:
    """The keys of a stored set, with None in place of its data."""
    if isinstance(value, dict):
        return {key: _outline(item) for key, item in value.items()}
    return list(map(_outline, value)) if isinstance(value, list) else None


def own_tensors(stored: StateDict, groups: list[Group]) -> dict[Tensor, dict[str, Tensor | None]]:
    """Copies of the state's tensors, which torch would cast to each parameter's dtype."""
    found: dict[Tensor, dict[str, Tensor | None]] = {}
    for saved, group in zip(stored["param_groups"], groups, strict=False):
        length = sum(p.numel() for p in distinct(group))
        for key, p in zip(saved["params"], group["params"], strict=False):
            entries = stored["state"].get(key, {})
            flat = flat_shapes(entries, length)
            for name, value in entries.items():
                if name not in ("master", "push", *STATE, *flat):
                    continue
                # torch.distributed leaves an empty dict for what a checkpoint lacks.
                if not isinstance(value, Tensor):
                    found.setdefault(p, {})[name] = None
                    continue
                shapes = flat.get(name, (tuple(p.shape),))
                if tuple(value.shape) not in shapes:
                    raise ValueError(
                        f"state_dict's {name} has shape {tuple(value.shape)}, "
                        f"but the parameters need {shapes[0]}"
                    )
                with torch.inference_mode(False):
                    placed = value.cpu() if name in flat else shards.spread_like(value, p)
                    found.setdefault(p, {})[name] = placed.detach().clone()
    return found


def constant(region: ConvexSet | None) -> ConvexSet | None:
    """The set with a copy of its data in NumPy, so that it follows no tensor."""
    return region if region is None or region._is_checked else _restored(_plain(region, _HOST))


def _plain(value: Any, device: torch.device) -> Any:
    """The value in tensors and plain values. A tensor with axes goes to the device."""
    if isinstance(value, ConvexSet):
        fields = {
            name: [_plain(member, device) for member in field]
            if isinstance(field, tuple)
            else _plain(field, device)
            for name, field in value.__getstate__().items()
        }
        return {"type": type(value).__name__, **fields}
    if scipy.sparse.issparse(value):
        names = ("data", "indices", "indptr")
        arrays = {name: _plain(getattr(value, name), device) for name in names}
        return {"type": "csr", "shape": [int(n) for n in value.shape], **arrays}
    if isinstance(value, np.ndarray):
        value = torch.from_numpy(value.copy())
    if isinstance(value, Tensor):
        value = shards.whole(shards.local(value.detach()), value)
        return value.to(device) if value.ndim else value
    return value.item() if isinstance(value, np.generic) else value


def _restored(value: Any) -> Any:
    if isinstance(value, Tensor):
        return (value.float() if value.dtype == torch.bfloat16 else value).numpy(force=True)
    if isinstance(value, list):
        return list(map(_restored, value))
    if not isinstance(value, dict):
        return value
    fields = {name: _restored(field) for name, field in value.items() if name != "type"}
    if value["type"] == "csr":
        arrays = (fields["data"], fields["indices"], fields["indptr"])
        return scipy.sparse.csr_array(arrays, shape=tuple(fields["shape"]))
    return KINDS[value["type"]](**fields)
