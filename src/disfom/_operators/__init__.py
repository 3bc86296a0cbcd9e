"""The record of each operator."""

from disfom._problem.operator import BY_NAME, L1, L1_BALL, L1_SQUARED, LINF, PROJECT

__all__ = ["BY_NAME", "L1", "L1_BALL", "L1_SQUARED", "LINF", "PROJECT"]
