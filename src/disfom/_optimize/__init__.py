"""Holds the loop of `minimize`, with its steps, estimators and measures."""

from disfom._optimize.accelerated import Accelerated
from disfom._optimize.adaptive import Adaptive
from disfom._optimize.estimators import FullBatch, Minibatch, Spider
from disfom._optimize.history import History
from disfom._optimize.loop import minimize
from disfom._optimize.newton import Newton
from disfom._optimize.stationarity import residual
from disfom._optimize.steps import DualAveraging, Euclidean, L1Squared, L1TrustRegion, Mirror

__all__ = [
    "Accelerated",
    "Adaptive",
    "DualAveraging",
    "Euclidean",
    "FullBatch",
    "History",
    "L1Squared",
    "L1TrustRegion",
    "Minibatch",
    "Mirror",
    "Newton",
    "Spider",
    "minimize",
    "residual",
]

# Pickles name these by their public home, so that they can move.
minimize.__module__ = residual.__module__ = "disfom"
