"""The operations that graphs from release 0.3 hold, in terms of today's.

Their schema and the penalties' numbers are a stored format. A graph holds `disfom::solve`, or
`disfom::solve_on_host` once it is decomposed.
"""

import torch
from torch import Tensor

from disfom._autodiff import host
from disfom._operators import L1, L1_BALL, L1_SQUARED, PROJECT
from disfom._problem.record import Problem

_PENALTIES = {0: PROJECT, 1: L1, 2: L1_SQUARED, 3: L1_BALL}
_OPTIONAL = (
    *("parameter", "center", "weights", "lower", "upper", "radius", "ball_center", "ball_weights"),
    *("total", "row_lower", "row_upper", "A", "A_indices", "A_indptr"),
)
_TENSORS = "Tensor v, " + ", ".join(f"Tensor? {name}" for name in _OPTIONAL)


def _solve(penalty: int, empty_rows: bool, *tensors: Tensor | None) -> tuple[Tensor, Tensor]:
    """The answer, and the signs of its multipliers: the two norms', the rows', and the sum's."""
    old = {k: t for k, t in zip(("v", *_OPTIONAL), tensors, strict=False) if t is not None}
    renamed = {"radius": "ball_radius", "A": "A_data" if "A_indptr" in old else "A"}
    p = Problem(_PENALTIES[penalty], {renamed.get(k, k): t for k, t in old.items()})
    x, multipliers = torch.ops.disfom.solve_problem(
        p.operator.name, empty_rows, " ".join(p.fields), list(p.fields.values())
    )
    found = {name: multipliers[..., slot] for name, slot in host.slots(p).items()}
    norms = [found.get(k, x.new_zeros((*x.shape[:-1], 1))) for k in ("parameter", "ball_radius")]
    signs = torch.cat(norms + [found[k] for k in ("rows", "total") if k in found], -1).sign()
    return x, signs.to(torch.int8)


def register(library: torch.library.Library) -> None:
    """Defines the old operations in the library that has today's."""
    for name in ("solve", "solve_on_host"):
        library.define(f"{name}(int penalty, bool empty_rows, {_TENSORS}) -> (Tensor, Tensor)")
        library.impl(name, _solve, "CompositeImplicitAutograd")
