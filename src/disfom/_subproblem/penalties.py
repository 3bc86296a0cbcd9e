"""What a subproblem adds to ½‖x − v‖²."""

import math
from typing import NamedTuple

from disfom import _prox
from disfom._base.checks import LARGEST_FLOAT


class Penalty(NamedTuple):
    code: int  # the kernel's
    parameter: str  # what the public function calls its parameter
    most: float = LARGEST_FLOAT


NONE = Penalty(_prox.NONE, "")
LINEAR = Penalty(_prox.LINEAR, "penalty")
SQUARED = Penalty(_prox.SQUARED, "rho")
RADIUS = Penalty(_prox.RADIUS, "radius", math.inf)
LARGEST = Penalty(_prox.LARGEST, "penalty")
