"""Keeps the arrays of a checked set on each device that has used them, while the set lives."""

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


def on_device(region: ConvexSet | None, like: Tensor, dtype: torch.dtype) -> Fields:
    """The set's constant arrays by their fields' names, on the device of `like`.

    A graph that is being recorded gets none, and so makes its own copy for each use.
    """
    if region is None or modes.may_be_fake(like):
        return {}
    found: Fields = {}
    for member in region._members():
        arrays = {k: a for k, a in member._data.items() if isinstance(a, np.ndarray)}
        if arrays and member._is_checked:
            kept, place = _KEPT.setdefault(member, {}), (like.device, dtype)
            if place not in kept:
                with modes.lasting():
                    kept[place] = {k: frameworks.as_tensor(a).to(*place) for k, a in arrays.items()}
            found |= kept[place]
    return found


def labels_on_device(parts: Partition, like: Tensor) -> Fields:
    """The same for the labels of a checked partition."""
    if modes.may_be_fake(like) or parts._sorting is None:
        return {}
    kept = _KEPT.setdefault(parts, {})
    if like.device not in kept:
        with modes.lasting():
            kept[like.device] = frameworks.as_tensor(parts._labels).to(like.device)
    return {"labels": kept[like.device]}
