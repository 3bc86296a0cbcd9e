"""Exact ℓ1 proximal steps, and the dimension-insensitive stochastic methods built on them."""

from importlib.metadata import version as _version

from disfom import interop, problems, prox, theory
from disfom._errors import ConvergenceWarning, InfeasibleError, SolverError
from disfom._estimators import Minibatch, Spider
from disfom._history import History
from disfom._minimize import minimize
from disfom._residual import residual
from disfom._sets import Box, Intersection, L1Ball, Polyhedron
from disfom._steps import Euclidean, L1Squared, L1TrustRegion, Mirror

__version__ = _version("disfom")

__all__ = [
    "Box",
    "ConvergenceWarning",
    "Euclidean",
    "History",
    "InfeasibleError",
    "Intersection",
    "L1Ball",
    "L1Squared",
    "L1TrustRegion",
    "Minibatch",
    "Mirror",
    "Polyhedron",
    "SolverError",
    "Spider",
    "interop",
    "minimize",
    "problems",
    "prox",
    "residual",
    "theory",
]
