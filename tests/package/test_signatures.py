"""`help` shows each public signature as it is written, and expands no alias."""

import importlib
import inspect
import pydoc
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


@pytest.mark.parametrize("module", ["disfom.prox", "disfom.torch", "disfom.jax"])
@pytest.mark.parametrize("name", ["project", "l1", "l1_squared", "l1_ball", "linf"])
def test_the_help_of_an_operator_opens_with_each_keyword_and_no_expanded_type(module, name):
    pytest.importorskip(NEEDS.get(module, "numpy"))
    text = pydoc.plain(pydoc.render_doc(getattr(importlib.import_module(module), name)))
    opening = re.match(rf".*\n\n({name}\((?s:.*?)\) -> .*)", text)[1]
    assert re.search(r"\bsegments: ", opening)
    assert "**" not in opening
    assert not EXPANDED.search(opening)
