"""entmax, which runs from softmax at α = 1 to sparsemax at α = 2."""

from disfom._problem.operator import Operator

ENTMAX = Operator("entmax", "alpha", least=1.0, most=2.0, takes_masks=True, empty_vectors=True)
