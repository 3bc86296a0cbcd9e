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
L1 = Penalty(_prox.L1, "penalty")
L1_SQUARED = Penalty(_prox.L1_SQUARED, "rho")
L1_BALL = Penalty(_prox.L1_BALL, "radius", math.inf)
LINF = Penalty(_prox.LINF, "penalty")
BY_CODE = {penalty.code: penalty for penalty in (NONE, L1, L1_SQUARED, L1_BALL)}
