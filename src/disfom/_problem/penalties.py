"""What an operator adds to ½‖x − v‖²."""

import math
import sys
from typing import NamedTuple


class Penalty(NamedTuple):
    operator: str  # The public function's name. Exported torch graphs store it.
    parameter: str  # What that function calls the penalty's parameter.
    most: float = sys.float_info.max  # The largest parameter that it takes.


NONE = Penalty("project", "")
L1 = Penalty("l1", "penalty")
L1_SQUARED = Penalty("l1_squared", "rho")
L1_BALL = Penalty("l1_ball", "radius", math.inf)
LINF = Penalty("linf", "penalty")
BY_OPERATOR = {penalty.operator: penalty for penalty in (NONE, L1, L1_SQUARED, L1_BALL, LINF)}
