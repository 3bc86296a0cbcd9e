"""Exact ℓ1 proximal steps, and the dimension-insensitive stochastic methods built on them."""

import importlib
from typing import TYPE_CHECKING

from disfom import prox
from disfom._checks.errors import ConvergenceWarning, InfeasibleError, SolverError
from disfom._compat import modules
from disfom._problem.partition import Partition
from disfom._sets import Intersection
from disfom._sets.box import Box
from disfom._sets.l1_ball import L1Ball
from disfom._sets.l2_ball import L2Ball
from disfom._sets.polyhedron import Polyhedron
from disfom._sets.simplex import Simplex

if TYPE_CHECKING:
    from disfom import interop, problems, theory
    from disfom._optimize import (
        Adaptive,
        DualAveraging,
        Euclidean,
        History,
        L1Squared,
        L1TrustRegion,
        Minibatch,
        Mirror,
        Spider,
        minimize,
        residual,
    )

    __version__: str

modules.register()

__all__ = [
    "Adaptive",
    "Box",
    "ConvergenceWarning",
    "DualAveraging",
    "Euclidean",
    "History",
    "InfeasibleError",
    "Intersection",
    "L1Ball",
    "L1Squared",
    "L1TrustRegion",
    "L2Ball",
    "Minibatch",
    "Mirror",
    "Partition",
    "Polyhedron",
    "Simplex",
    "SolverError",
    "Spider",
    "interop",
    "minimize",
    "problems",
    "prox",
    "residual",
    "theory",
]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__, "__version__"})


def _load(name: str) -> object:
    """Everything above `prox` loads on first use, because it needs SciPy."""
    if name == "__version__":
        value: object = importlib.import_module("importlib.metadata").version("disfom")
    elif name in ("interop", "problems", "theory"):
        value = importlib.import_module(f"disfom.{name}")
    elif name in __all__:
        value = getattr(importlib.import_module("disfom._optimize"), name)
    else:
        raise AttributeError(f"module 'disfom' has no attribute {name!r}")
    globals()[name] = value
    return value


if not TYPE_CHECKING:  # a checker would take it to allow any name
    __getattr__ = _load
