"""The record of an operator. `_operators/` has a file that fills it in for each one."""

import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeVar

from disfom._checks.types import AnyArray, Array, Namespace

_Part = TypeVar("_Part")
Rates = tuple[AnyArray, Callable[[], AnyArray]]


class Point(Protocol):
    """A point x at which a value is asked for. Each norm is of x − center, with any weights and
    groups, and has an entry for each vector."""

    def l1_norms(self) -> Array: ...
    def linf_norms(self) -> Array: ...
    def is_within(self, radius: Array) -> Array:
        """True where the ℓ1 norm passes the radius by no more than rounding."""


class Answer(NamedTuple):
    """What a linearisation reads at an answer, for each vector. See `_autodiff/derivative.py`."""

    xp: Namespace
    parameter: AnyArray
    slope: AnyArray  # The rate k at which the norm falls as the threshold rises.
    norm: Callable[[], AnyArray]
    binds: Callable[[], AnyArray]  # True where a limit on the norm holds with equality.


class ArrayForm(NamedTuple):
    """An operator on some sets in a framework's own operations, which is method "native"."""

    sets: frozenset[str]  # The fields of those sets.
    # It maps a backend, a search and a problem to the answer, and None or a mask of the vectors
    # whose set is empty.
    solve: Callable[..., tuple[AnyArray, AnyArray]]
    # The ranges of the fields whose own do not apply here.
    limits: Mapping[str, tuple[float, float]] = {}
    # False for a formula with no search, which a compiler differentiates in one fused pass.
    searches: bool = True


@dataclass(frozen=True, eq=False, slots=True)
class Operator:
    """What an operator adds to ½‖x − v‖². Code that needs a part that it lacks refuses it."""

    # The public function's name, which is also that of its row in C. Torch graphs store it.
    name: str
    parameter: str  # What that function calls its parameter, or "" if it has none.
    # The least and the greatest parameter that it takes.
    least: float = 0.0
    most: float = sys.float_info.max
    # The fields of `Problem` that it takes, apart from those of the sets and the segments.
    fields: frozenset[str] = frozenset({"v", "parameter"})
    # True if the parameter limits a norm, so that a multiple of the function is the same function.
    is_limit: bool = False
    takes_masks: bool = False  # True if −inf in v is a mask, which makes that coordinate 0.
    # True if a layer gives zeros for a vector that is all −inf. Torch graphs store it.
    empty_vectors: bool = False

    # The function's value for each vector, given the parameter.
    value: Callable[[Point, Array], Array | float] | None = None
    # The (α, β) with which the threshold changes by α·dnorm + β·dparameter.
    linearisation: Callable[[Answer], tuple[AnyArray, AnyArray]] | None = None
    # In place of that, for an answer x of a fixed sum: from a namespace, x and the parameter, the
    # rate of each coordinate in its own v with the threshold held still, and a function that
    # returns its rate in the parameter.
    rates: Callable[[Namespace, AnyArray, AnyArray], Rates] | None = None
    array_forms: tuple[ArrayForm, ...] = ()
    # If given, the layers subtract that operator's answer from v, by Moreau's identity.
    conjugate: "Operator | None" = None
    # Multiplying v by u, and the parameter by u to this power, multiplies the answer by u. Only an
    # operator that reads nothing of v but its magnitudes gives it, and then takes groups.
    scaling: int | None = None
    group_pass: str | None = None  # The pass of `_prox.group_pass` that solves groups at once.

    def require(self, part: _Part | None, user: str) -> _Part:
        """Returns a part of this record, or raises ValueError if it is missing."""
        if part is None:
            raise ValueError(f"{user} cannot take the operator {self.name}")
        return part
