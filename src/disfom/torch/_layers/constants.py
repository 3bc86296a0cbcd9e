"""Keeps the arrays of a checked set or partition on each device that has used them."""

import numpy as np
import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from disfom._checks import frameworks
from disfom._problem.partition import Partition
from disfom._problem.record import Fields
from disfom._sets import ConvexSet
from disfom.torch._layers import modes

# The tensors are kept apart from the set, so that it pickles and copies without them.
_KEPT = WeakIdKeyDictionary()


def on_device(owner: object, like: Tensor, dtype: torch.dtype) -> Fields:
    """The constant arrays of a set or a partition by their fields' names, beside `like`.

    A graph that is being recorded gets none, and so makes its own copy for each use.
    """
    if not isinstance(owner, (ConvexSet, Partition)) or modes.may_be_fake(like):
        return {}
    if isinstance(owner, Partition):
        labels = owner._labels
        return {} if labels is None else _kept(owner, {"labels": labels}, like, torch.int64)
    found: Fields = {}
    for member in owner._members():
        arrays = {k: a for k, a in member._data.items() if isinstance(a, np.ndarray)}
        if arrays and member._is_checked:
            found |= _kept(member, arrays, like, dtype)
    return found


def _kept(owner: object, arrays: Fields, like: Tensor, dtype: torch.dtype) -> Fields:
    kept, place = _KEPT.setdefault(owner, {}), (like.device, dtype)
    if place not in kept:
        with modes.lasting():
            kept[place] = {k: frameworks.as_tensor(a).to(*place) for k, a in arrays.items()}
    return dict(kept[place])
