"""Keeps the private module paths that stored pickles name importable."""

import importlib
import sys
from types import ModuleType
from typing import Any

# Each path, with the public name that a pickle looks for there.
_STORED_PATHS = {"disfom._minimize": "minimize", "disfom._residual": "residual"}


class _Forwarder(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name != _STORED_PATHS[self.__name__]:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module("disfom"), name)


def register() -> None:
    for path in _STORED_PATHS:
        sys.modules[path] = _Forwarder(path)
