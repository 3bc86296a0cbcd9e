"""Exact ℓ1 proximal steps, and the dimension-insensitive stochastic methods built on them."""

from importlib.metadata import version

from disfom import interop, problems, prox, theory
from disfom._base import moved
from disfom._base.errors import ConvergenceWarning, InfeasibleError, SolverError
from disfom._optimize.estimators import Minibatch, Spider
from disfom._optimize.history import History
from disfom._optimize.minimize import minimize
from disfom._optimize.residual import residual
from disfom._optimize.steps import Euclidean, L1Squared, L1TrustRegion, Mirror
from disfom._sets import Box, Intersection, L1Ball, Polyhedron

__version__ = version("disfom")
moved.register()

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
