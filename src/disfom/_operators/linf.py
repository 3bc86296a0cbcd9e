"""The penalty λ‖x‖∞, whose conjugate is the limit ‖x‖₁ ≤ λ."""

from disfom._operators.l1_ball import L1_BALL
from disfom._problem.operator import Operator

LINF = Operator(
    "linf",
    "penalty",
    value=lambda x, penalty: penalty * x.linf_norms(),
    conjugate=L1_BALL,
    scaling=1,
)
