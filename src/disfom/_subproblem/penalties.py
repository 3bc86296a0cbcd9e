"""What a subproblem adds to ½‖x − v‖²."""

import math
from dataclasses import dataclass

from disfom import _prox
from disfom._base.checks import LARGEST_FLOAT


@dataclass(frozen=True, eq=False)
class Penalty:
    code: int  # the kernel's
    parameter: str  # what the public function calls its parameter
    most: float = LARGEST_FLOAT


NONE = Penalty(_prox.NONE, "")
LINEAR = Penalty(_prox.LINEAR, "penalty")
SQUARED = Penalty(_prox.SQUARED, "rho")
RADIUS = Penalty(_prox.RADIUS, "radius", math.inf)
LARGEST = Penalty(_prox.LARGEST, "penalty")
