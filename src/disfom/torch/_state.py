"""The stored form of the torch optimiser's parameter groups: tensors and plain values only.

Format 1 is the group with "format": 1, and its "constraint" as None or as {"type": the class's
name, **its constructor's keywords}. Arrays are tensors. A sparse matrix is {"type": "csr", "data",
"indices", "indptr", "shape"}.
"""

from typing import Any

import numpy as np
import scipy.sparse
import torch

from disfom._sets import Box, ConvexSet, Intersection, L1Ball, Polyhedron, as_set

FORMAT = 1
_SETS = {kind.__name__: kind for kind in (Box, L1Ball, Polyhedron, Intersection)}


def encode(group: dict[str, Any]) -> dict[str, Any]:
    stored = group | {"constraint": as_set(group["constraint"]), "format": FORMAT}
    return {key: _plain(value) for key, value in stored.items()}


def decode(stored: dict[str, Any]) -> dict[str, Any]:
    group = dict(stored)
    version = group.pop("format", None)
    if version != FORMAT:
        raise ValueError(
            f"state_dict has format {version}, but this release of DISFOM reads format {FORMAT}; "
            "it comes from another optimiser or from a later release"
        )
    return group | {"constraint": _restored(group["constraint"])}


def _plain(value: Any) -> Any:
    if isinstance(value, ConvexSet):
        fields = {name: _plain(field) for name, field in value.__getstate__().items()}
        return {"type": type(value).__name__, **fields}
    if scipy.sparse.issparse(value):
        arrays = {name: _plain(getattr(value, name)) for name in ("data", "indices", "indptr")}
        return {"type": "csr", "shape": [int(n) for n in value.shape], **arrays}
    if isinstance(value, np.ndarray):
        return torch.from_numpy(value.copy())
    return value.item() if isinstance(value, np.generic) else value


def _restored(value: Any) -> Any:
    if isinstance(value, torch.Tensor):
        return value.cpu().numpy()
    if not isinstance(value, dict):
        return value
    fields = {name: _restored(field) for name, field in value.items() if name != "type"}
    if value["type"] == "csr":
        arrays = (fields["data"], fields["indices"], fields["indptr"])
        return scipy.sparse.csr_array(arrays, shape=tuple(fields["shape"]))
    return _SETS[value["type"]](**fields)
