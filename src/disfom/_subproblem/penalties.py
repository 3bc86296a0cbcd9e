"""What a subproblem adds to ½‖x − v‖²."""

import math
import sys
from typing import NamedTuple

from disfom import _prox


class Penalty(NamedTuple):
    code: int  # the kernel's
    parameter: str  # what the public function calls its parameter
    most: float = sys.float_info.max


NONE = Penalty(_prox.NONE, "")
LINEAR = Penalty(_prox.LINEAR, "penalty")
SQUARED = Penalty(_prox.SQUARED, "rho")
RADIUS = Penalty(_prox.RADIUS, "radius", math.inf)
LARGEST = Penalty(_prox.LARGEST, "penalty")
