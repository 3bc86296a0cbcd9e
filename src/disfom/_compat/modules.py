"""Keeps the private module paths that stored pickles name importable."""

import importlib
import sys
from types import ModuleType

_LOSSES = ("disfom._compat.linear_model", ("Logistic", "Loss", "Sigmoid", "Softmax"))
# This maps each old path to the module that took its place, and the names that pickles look for.
_MOVED: dict[str, tuple[str, tuple[str, ...]]] = {
    "disfom._minimize": ("disfom", ("minimize",)),
    "disfom._residual": ("disfom", ("residual",)),
    "disfom._base": ("disfom", ()),
    "disfom._base.losses": _LOSSES,
    "disfom.problems._losses": _LOSSES,
    "disfom.torch._checkpoint": ("disfom.torch", ("load_old_checkpoint",)),
}


class _Forwarder(ModuleType):
    """A stand-in for an old module, which imports the new one only when a name is asked for."""

    def __getattr__(self, name: str) -> object:
        home, names = _MOVED[self.__name__]
        if name not in names:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module(home), name)


def register() -> None:
    """Makes each old path importable."""
    for path in _MOVED:
        sys.modules[path] = _Forwarder(path)
