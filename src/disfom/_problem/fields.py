"""What there is to know about one field of a problem. `record.py` has the table of them."""

import enum
import math
import sys
from typing import TYPE_CHECKING

from disfom._checks.types import AnyArray
from disfom._problem.operator import Operator

if TYPE_CHECKING:
    from disfom._problem.record import Problem


class Scope(enum.Enum):
    """What one entry of a field belongs to."""

    COORDINATE = enum.auto()
    VECTOR = enum.auto()
    ROW = enum.auto()  # A row of a polyhedron.
    MATRIX = enum.auto()  # A row of a polyhedron and a coordinate.
    BATCH = enum.auto()  # The whole batch, so the field is never broadcast or sliced.


# The least and the greatest value that a field may hold.
_LARGEST = sys.float_info.max
FINITE = (-_LARGEST, _LARGEST)
AMOUNT = (0.0, _LARGEST)
POSITIVE = (math.ulp(0.0), _LARGEST)
RADIUS = (0.0, math.inf)
LOWER = (-math.inf, _LARGEST)
UPPER = (-_LARGEST, math.inf)

FIELDS: dict[str, "Field"] = {}


class Field:
    """An attribute of `Problem`, which is None if the problem lacks it.

    `owner` is the class of the set that fills the field, or None for an operator's own argument.
    `keyword` is what the user calls it there. `default` is the value that its absence stands for.
    """

    name: str

    def __init__(
        self,
        scope: Scope,
        owner: str | None,
        keyword: str,
        limits: tuple[float, float] = FINITE,
        *,
        default: float | None = None,
        has_gradient: bool = True,
        may_be_complex: bool = False,
    ) -> None:
        self.scope, self.owner, self.keyword, self.limits = scope, owner, keyword, limits
        self.default, self.has_gradient, self.may_be_complex = default, has_gradient, may_be_complex
        # Its name in an error message. The parameter has none but the one that its operator gives.
        self.title = f"constraint's {keyword}" if owner else keyword
        # A coordinate's data are rounded to the dtype of v. All other numbers stay float64.
        self.is_rounded = scope is Scope.COORDINATE
        # How many axes follow those of the batch, once a problem is arranged.
        self.own_axes = 2 if scope is Scope.MATRIX else 1

    def __set_name__(self, _: type, name: str) -> None:
        self.name = name
        FIELDS[name] = self

    def __get__(self, problem: "Problem | None", _: type | None = None) -> AnyArray:
        return self if problem is None else problem.fields.get(self.name)

    def title_under(self, operator: Operator) -> str:
        """The same as `title`, except that each operator names its own parameter."""
        return self.title or operator.parameter

    def limits_under(self, operator: Operator) -> tuple[float, float]:
        """The same as `limits`, except that each operator has its own for its parameter."""
        return self.limits if self.keyword else (operator.least, operator.most)
