"""The operators, one in each file. Other code reads their records, and knows no name."""

from disfom._operators.entmax import ENTMAX
from disfom._operators.l1 import L1
from disfom._operators.l1_ball import L1_BALL
from disfom._operators.l1_squared import L1_SQUARED
from disfom._operators.linf import LINF
from disfom._operators.project import PROJECT, SPARSEMAX

__all__ = ["ENTMAX", "L1", "L1_BALL", "L1_SQUARED", "LINF", "OPERATORS", "PROJECT", "SPARSEMAX"]

OPERATORS = [PROJECT, SPARSEMAX, L1, L1_SQUARED, L1_BALL, LINF, ENTMAX]
