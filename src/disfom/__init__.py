"""Exact ℓ1 proximal steps, and the dimension-insensitive stochastic methods built on them."""

import importlib
import os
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
        Accelerated,
        Adaptive,
        DualAveraging,
        Euclidean,
        FullBatch,
        History,
        L1Squared,
        L1TrustRegion,
        Minibatch,
        Mirror,
        Newton,
        Spider,
        minimize,
        residual,
    )

    __version__: str

modules.register()

__all__ = [
    "Accelerated",
    "Adaptive",
    "Box",
    "ConvergenceWarning",
    "DualAveraging",
    "Euclidean",
    "FullBatch",
    "History",
    "InfeasibleError",
    "Intersection",
    "L1Ball",
    "L1Squared",
    "L1TrustRegion",
    "L2Ball",
    "Minibatch",
    "Mirror",
    "Newton",
    "Partition",
    "Polyhedron",
    "Simplex",
    "SolverError",
    "Spider",
    "get_include",
    "interop",
    "minimize",
    "problems",
    "prox",
    "residual",
    "theory",
]


def get_include() -> str:
    """The folder of disfom.h, which a module that cimports `disfom.cython_prox` compiles against.

    Returns
    -------
    str
        It goes into an extension's include directories.

    Examples
    --------
    >>> import os
    >>> os.listdir(get_include())
    ['disfom.h']
    """
    # An editable install has the header in the checkout, and not beside this file.
    header = importlib.import_module("importlib.resources").files("disfom") / "include" / "disfom.h"
    return os.path.dirname(str(header))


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
