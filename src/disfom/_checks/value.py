"""The base of the small immutable objects that users keep: sets, steps, estimators and plans."""

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np


class Value:
    """Prints and pickles as the keywords of its constructor.

    Those keywords are public and never change, so a pickle holds nothing private and opens in
    every later release. For the same reason a subclass sets `__module__` to its public home.
    """

    _fields: ClassVar[tuple[str, ...]]
    # Fields that are left out when None. A torch.distributed checkpoint that lacks a key cannot be
    # loaded into an object that writes it, so every field that a later release adds is one.
    _optional: ClassVar[tuple[str, ...]] = ()

    def _set(self, **attributes: object) -> None:
        self.__dict__.update(attributes)

    def __setattr__(self, name: str, value: object) -> None:
        if name in self._fields:
            raise AttributeError(f"{name} is read-only; make a new {type(self).__name__}")
        super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, Any]:
        state = {name: getattr(self, name) for name in self._fields}
        return {name: v for name, v in state.items() if v is not None or name not in self._optional}

    def __setstate__(self, state: dict[str, Any]) -> None:
        type(self).__init__(self, **state)

    def __repr__(self) -> str:
        arguments = ", ".join(f"{name}={_show(v)}" for name, v in self.__getstate__().items())
        return f"{type(self).__name__}({arguments})"


def _show(value: object) -> str:
    if isinstance(value, np.ndarray | np.generic):
        if value.ndim == 0:
            return repr(value.item())
        if value.size <= 12:
            return repr(value.tolist())
    shape = getattr(value, "shape", None)
    return repr(value) if shape is None else f"<{type(value).__name__} of shape {shape}>"
