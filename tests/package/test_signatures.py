"""`help` shows each public signature as it is written, and expands no alias."""

import importlib
import inspect
import re

import pytest
from released import public_names

NEEDS = {f"disfom.{name}": name for name in ("torch", "jax", "sklearn")}
MODULES = ["disfom", *(f"disfom.{name}" for name in ("prox", "problems", "theory", "interop"))]
# An evaluated annotation is printed with the path of each type's module.
EXPANDED = re.compile(r"\w\._|\b(disfom|numpy|typing|collections)\.|Union\[")


def documented(module):
    """Yields each public function and class, and each method of ours that `help` lists."""
    for name, thing in public_names(module).items():
        if inspect.isclass(thing):
            if issubclass(thing, Exception):
                continue
            for own, method in inspect.getmembers(thing, inspect.isfunction):
                if method.__module__.startswith("disfom") and not re.match("_[^_]", own):
                    yield f"{name}.{own}", method
        yield name, thing


def types_of(function):
    """Returns the annotations as `help` prints them."""
    signature = inspect.signature(function)
    types = [signature.return_annotation, *(p.annotation for p in signature.parameters.values())]
    return ", ".join(inspect.formatannotation(t) for t in types if t is not signature.empty)


@pytest.mark.parametrize("module", [*MODULES, *NEEDS])
def test_no_public_signature_shows_an_expanded_type(module):
    pytest.importorskip(NEEDS.get(module, "numpy"))
    shown = {name: types_of(f) for name, f in documented(importlib.import_module(module))}
    assert any(shown.values())
    assert {name: text for name, text in shown.items() if EXPANDED.search(text)} == {}
