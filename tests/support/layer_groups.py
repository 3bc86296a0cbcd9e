"""Cases with complex values and groups, and derivatives by differences of `disfom.prox`."""

import numpy as np

from disfom import Partition, prox

OPERATORS = ["l1", "l1_squared", "l1_ball", "linf"]
SHAPE = (3, 4, 2)
LABELS = np.array([2, 0, 0, 4, 2, 2, 1, 0])
# For each: whether v is complex, the keywords, and the shape of the weights.
CASES = {
    "complex": (True, {"axis": (1, 2)}, (4, 2)),
    "last axis": (False, {"axis": (1, 2), "group_axis": 2}, (4, 1)),
    "axes apart": (False, {"group_axis": (0, 2)}, (4, 1)),
    "complex groups": (True, {"axis": (0, 1), "group_axis": 0}, (4, 2)),
    "labels": (False, {"axis": (1, 2), "groups": Partition(LABELS)}, (5,)),
    "complex labels": (True, {"axis": (0, 1), "groups": np.arange(12) % 5}, (2, 5)),
    "complex segments": (True, {"axis": 1, "segments": Partition([0, 1, 0, 0])}, (4, 1)),
}


def problem(rng, case, operator):
    """The arrays that have gradients, and the other keywords."""
    is_complex, keywords, weights_shape = CASES[case]
    v, center = rng.standard_normal((2, *SHAPE, 2)) @ ([1, 1j] if is_complex else [1, 0])
    amount = np.array({"l1": 1.5, "l1_squared": 0.4}.get(operator, 2.0))
    if operator == "linf":
        return [v, amount], keywords
    return [v, amount, center[0]], keywords | {"weights": rng.uniform(0.5, 1.5, weights_shape)}


def caller(module, operator, keywords):
    def call(v, amount, *center):
        return getattr(module, operator)(
            v, amount, **dict(zip(["center"], center, strict=False)), **keywords
        )

    return call


def direction(rng, like):
    return (rng.standard_normal((*like.shape, 2)) @ [1, 1j if np.iscomplexobj(like) else 0])[...]


def difference(operator, keywords, arrays, directions, step=1e-6):
    call = caller(prox, operator, keywords)
    ahead, behind = (
        call(*[a + sign * step * d for a, d in zip(arrays, directions, strict=True)])
        for sign in (1, -1)
    )
    return (ahead - behind) / (2 * step)
