"""The feasible sets, one in each file. Each writes its data into the fields of a `Problem`."""

from disfom._sets.base import Constraint, ConvexSet, Intersection, as_set

__all__ = ["Constraint", "ConvexSet", "Intersection", "as_set"]
