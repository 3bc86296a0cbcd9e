"""A new pickle names only what is public, so that any private file or class may move."""

import importlib
import inspect
import pickle
import pickletools
import pkgutil

import numpy as np
import pytest
import released
import scipy.sparse

import disfom
from disfom import interop, prox, theory

MODULES = ["disfom"] + [
    f"disfom.{module.name}"
    for module in pkgutil.iter_modules(disfom.__path__)
    if not module.name.startswith("_")
]
# The optional package that a module's examples need.
NEEDS = {f"disfom.{name}": name for name in ("torch", "jax", "sklearn")} | {
    "disfom.interop": "pyproximal"
}


def core_examples():
    found = released.objects()
    del found["names"]
    listed = [item for v in found.values() for item in (v if isinstance(v, list) else [v])]
    return [
        *listed,
        disfom.Box(0, 1),
        disfom.L1Ball(1, [0, 1]),
        disfom.L2Ball(1, [0, 1]),
        disfom.Partition([1, 0, 1], count=3),
        disfom.Partition(offsets=[0, 2, 2]),
        disfom.Polyhedron(scipy.sparse.csr_array(released.X), upper=1),
        disfom.Simplex(2),
        disfom.Euclidean(0.1),
        disfom.Accelerated(),
        disfom.Newton(),
        disfom.FullBatch(),
        disfom.problems.Smooth(np.sum, np.ones_like),
        theory.PowerDecay(1, 0.5),
        theory.LinearGrowth(2),
    ]


def torch_examples():
    """Returns each optimiser in the middle of a run, and its `state_dict`."""
    examples = []
    for kind in ("Adaptive", "DISFOM"):
        layer, optimizer = released.regression(kind)
        released.train(layer, optimizer, 10, 0)
        examples += [optimizer, optimizer.state_dict()]
    return examples


def sklearn_examples():
    """Returns each estimator in the middle of a stream, and after a whole fit."""
    from sklearn.base import clone

    from disfom.sklearn import ConstrainedLasso, ConstrainedLogisticLasso

    streams, (X, y) = released.streaming_estimators(), released.stream()
    models = streams["regressor"], streams["classifier"]
    exact = [ConstrainedLasso(constraint=disfom.Simplex()), ConstrainedLogisticLasso(0.1)]
    fits = [*exact, *(clone(m).set_params(max_iter=5) for m in models)]
    return [*models, *(m.fit(X, y > 2) for m in fits)]


def interop_examples():
    settings = {"center": np.zeros(3), "constraint": disfom.Box(0, 2)}
    examples = []
    for adapt in (interop.to_copt, interop.to_pyproximal):
        examples.append(adapt(prox.l1, [1, 2], segments=[0, 1, 0], shape=3, **settings))
        examples.append(adapt(prox.project, disfom.Simplex() & disfom.Box(0, 1), axis=0))
    return examples


EXAMPLES = {
    "disfom.torch": torch_examples,
    "disfom.sklearn": sklearn_examples,
    "disfom.interop": interop_examples,
}


def globals_named(data):
    """Yields the module and the qualified name of each global in a pickle of protocol 4."""
    memo, pushed = [], [None]
    for opcode, argument, _ in pickletools.genops(data):
        if opcode.name == "STACK_GLOBAL":
            yield tuple(pushed[-2:])
        if opcode.name == "MEMOIZE":
            memo.append(pushed[-1])
        elif opcode.name != "FRAME":
            pushed.append(memo[argument] if opcode.name.endswith("BINGET") else argument)


def private_names(thing):
    """Returns the package's names in a pickle of `thing` that no public module exports."""
    return {
        f"{module}.{name}"
        for module, name in globals_named(pickle.dumps(thing, 4))
        if module.partition(".")[0] == "disfom"
        and (module not in MODULES or name not in importlib.import_module(module).__all__)
    }


def imported(name):
    pytest.importorskip(NEEDS.get(name, "numpy"))
    return importlib.import_module(name)


def test_a_private_name_is_found_however_deep_it_lies():
    hidden = [disfom.Box(0, 1), theory.plan, {"key": theory._round_up}, disfom._checks.checks.count]
    assert private_names(hidden) == {"disfom.theory._round_up", "disfom._checks.checks.count"}


@pytest.mark.parametrize("module", MODULES)
def test_each_public_function_and_class_pickles_by_a_public_name(module):
    for name, thing in released.public_names(imported(module)).items():
        assert not name.startswith("_")
        assert private_names(thing) == set(), name
        assert pickle.loads(pickle.dumps(thing)) is thing


@pytest.mark.parametrize("module", MODULES)
def test_an_object_of_each_public_class_pickles_with_public_names_only(module):
    classes = filter(inspect.isclass, released.public_names(imported(module)).values())
    make = EXAMPLES.get(module, core_examples)
    examples = make()
    missing = sorted(kind.__name__ for kind in set(classes) - set(map(type, examples)))
    assert not missing, f"add an object of {', '.join(missing)} to {make.__name__}() in this file"
    for example in examples:
        assert private_names(example) == set(), type(example).__name__
        assert type(pickle.loads(pickle.dumps(example))) is type(example)
