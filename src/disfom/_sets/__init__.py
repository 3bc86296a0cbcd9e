"""The feasible sets, one in each file. Each writes its data into the fields of a `Problem`."""

from disfom._sets.base import Constraint, ConvexSet, as_set
from disfom._sets.intersection import Intersection, intersect

__all__ = ["Constraint", "ConvexSet", "Intersection", "as_set", "intersect"]
