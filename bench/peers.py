"""Other libraries' projections onto the ℓ1 ball, each as a function of (v, radius, out)."""

from collections.abc import Callable
from importlib.metadata import version

import numpy as np

Projection = Callable[[np.ndarray, float, np.ndarray], np.ndarray]


def _fastprox() -> Projection:
    import fastprox

    return lambda v, radius, out: fastprox.project_l1_ball(v, radius, out=out, threads=1)


def _spams() -> Projection:
    import spams

    return lambda v, radius, out: spams.sparseProject(
        v.reshape(-1, 1, order="F"), thrs=radius, mode=1, pos=False, numThreads=1
    )


def _copt() -> Projection:
    from copt.constraint import euclidean_proj_l1ball

    return lambda v, radius, out: euclidean_proj_l1ball(v, radius)


def _pyproximal() -> Projection:
    from pyproximal.projection import L1BallProj

    return lambda v, radius, out: L1BallProj(v.size, radius)(v)


_LOADERS = {"fastprox": _fastprox, "spams-bin": _spams, "copt": _copt, "pyproximal": _pyproximal}


def load() -> dict[str, Projection | None]:
    """Each peer under its name and version; None for one that is not installed."""
    found: dict[str, Projection | None] = {}
    for name, loader in _LOADERS.items():
        try:
            found[f"{name} {version(name)}"] = loader()
        except ImportError:
            found[name] = None
    return found
