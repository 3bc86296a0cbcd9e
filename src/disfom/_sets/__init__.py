"""The feasible sets, one in each file."""

from disfom._sets.ball import L1Ball
from disfom._sets.base import ConvexSet
from disfom._sets.box import Box
from disfom._sets.intersection import Constraint, Intersection, as_set
from disfom._sets.parts import Parts, parts_of
from disfom._sets.polyhedron import Polyhedron
from disfom._sets.simplex import Simplex

__all__ = [
    "Box",
    "Constraint",
    "ConvexSet",
    "Intersection",
    "L1Ball",
    "Parts",
    "Polyhedron",
    "Simplex",
    "as_set",
    "parts_of",
]
