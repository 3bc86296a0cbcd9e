"""The adapters that earlier releases pickled. A file in stored/ is never rewritten."""

import pickle
from math import inf

import numpy as np
import pytest
from processes import ROOT, script

from disfom import Box, interop, prox

STORED = ROOT / "tests" / "stored"
X = np.array([3.0, 4, 0, -1])
# For each adapter in `released_0_4.adapters`: its step of size 1 from X, g(X), and g at that step.
EXPECTED = {
    "l1": ([2, 4, 1, -1], 4, 1),
    "l1_squared": ([2 / 3, 5 / 3, 0, 0], inf, 49 / 18),
    "l1_ball": ([1, 2, 0, 0], inf, 0),
    "linf": ([2.5, 2.5, 0, -1], 8, 5),
    "project": ([0.75, 0.75, 0.25, 0.25], inf, 0),
    "groups": ([1.5, 2, 0, 0], 15, 6.25),
    "group_axis": ([1.5, 2, 0, 0], 15, 6.25),
    "retired": ([1, 2, 0, 0], inf, 2),
    "retired, rho alone": ([1.25, 2.25, 0, 0], 16, 3.0625),
    "retired, a set alone": ([0, 1, 0, 0], inf, 0),
}


def stored_and_pickled_again(file, name):
    adapter = pickle.loads((STORED / file).read_bytes())[name]
    return adapter, pickle.loads(pickle.dumps(adapter))


def assert_expected(name, step, value):
    x, *values = EXPECTED[name]
    assert step(X, 1.0) == pytest.approx(x, abs=1e-14)
    assert [value(X), value(np.array(x))] == pytest.approx(values, abs=1e-14)


@pytest.mark.parametrize("name", EXPECTED)
def test_a_stored_adapter_for_copt_has_its_step_and_its_value(name):
    for step in stored_and_pickled_again("copt-0.4.pickle", name):
        assert type(step) is type(interop.to_copt(prox.l1, 1))
        assert_expected(name, step, step.value)


@pytest.mark.parametrize("name", EXPECTED)
def test_a_stored_adapter_for_pyproximal_has_its_step_and_its_value(name):
    pytest.importorskip("pyproximal")
    for g in stored_and_pickled_again("pyproximal-0.4.pickle", name):
        assert type(g) is type(interop.to_pyproximal(prox.l1, 1))
        assert g.sigmame == 0.5
        assert_expected(name, g.prox, g)


def test_an_operator_of_release_0_3_works_in_a_fresh_process():
    pytest.importorskip("pyproximal")
    script("""
        import pickle
        stored = pickle.load(open("tests/stored/pyproximal-0.3.pickle", "rb"))
        import numpy as np, pyproximal
        for g in (stored, pickle.loads(pickle.dumps(stored))):
            assert isinstance(g, pyproximal.ProxOperator)
            assert (g(np.array([1, 2.0])), g(np.array([1, 3.0]))) == (4.5, np.inf)
            assert g.prox(np.array([3, -1.0]), 1).tolist() == [1.5, 0]
    """)


# joblib's unpickler derives from the one that is written in Python.
@pytest.mark.parametrize("loads", [pickle.loads, pickle._loads], ids=["C", "Python"])
@pytest.mark.parametrize("release", ["0.3", "0.4"])
def test_the_retired_functions_and_their_step_open_as_todays_adapters(release, loads):
    pytest.importorskip("pyproximal")
    old = loads((STORED / f"objects-{release}.pickle").read_bytes())
    assert type(old["copt"]) is type(interop.to_copt(prox.l1, 1))
    functions, keywords = old["names"][-1], {"center": [1, 0, 0, 0], "constraint": Box(-1, 2)}
    assert loads(pickle.dumps(functions)) == functions
    step, g = (functions[name](1, **keywords) for name in ("copt_prox", "pyproximal_operator"))
    assert_expected("retired", step, step.value)
    assert_expected("retired", g.prox, g)


@pytest.mark.parametrize("name", ["copt_prox", "pyproximal_operator"])
def test_a_program_cannot_reach_a_retired_function(name):
    assert name not in dir(interop)
    with pytest.raises(ImportError, match=name):
        exec(f"from disfom.interop import {name}")
    for use in (f"interop.{name}", f"interop.{name}(1)"):
        with pytest.raises(AttributeError, match="use to_copt or to_pyproximal"):
            eval(use)
    assert not hasattr(interop, f"no_{name}")
