"""What an operator adds to ½‖x − v‖²."""

import math
import sys
from typing import NamedTuple


class Operator(NamedTuple):
    name: str  # The public function's name. Exported torch graphs store it.
    parameter: str  # What that function calls its parameter.
    most: float = sys.float_info.max  # The largest parameter that it takes.


PROJECT = Operator("project", "")
L1 = Operator("l1", "penalty")
L1_SQUARED = Operator("l1_squared", "rho")
L1_BALL = Operator("l1_ball", "radius", math.inf)
LINF = Operator("linf", "penalty")
BY_NAME = {operator.name: operator for operator in (PROJECT, L1, L1_SQUARED, L1_BALL, LINF)}
