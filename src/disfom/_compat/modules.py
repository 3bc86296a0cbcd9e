"""Keeps the private module paths that stored pickles name importable."""

import importlib
import sys
from types import ModuleType

_LOSSES = ("disfom._linear.losses", ("Logistic", "Loss", "Sigmoid", "Softmax"))
# Each old path, with the module that took its place and the names that a pickle may look for.
_MOVED: dict[str, tuple[str, tuple[str, ...]]] = {
    "disfom._minimize": ("disfom", ("minimize",)),
    "disfom._residual": ("disfom", ("residual",)),
    "disfom._base": ("disfom", ()),
    "disfom._base.losses": _LOSSES,
    "disfom.problems._losses": _LOSSES,
    "disfom.torch._checkpoint": ("disfom.torch", ("load_old_checkpoint",)),
}


class _Forwarder(ModuleType):
    def __getattr__(self, name: str) -> object:
        home, names = _MOVED[self.__name__]
        if name not in names:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module(home), name)


def register() -> None:
    for path in _MOVED:
        sys.modules[path] = _Forwarder(path)
