"""The adapters that earlier releases pickled. A file in stored/ is never rewritten."""

import pickle
from math import inf

import numpy as np
import pytest
from processes import ROOT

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
        assert_expected(name, step, step.value)


@pytest.mark.parametrize("name", EXPECTED)
def test_a_stored_adapter_for_pyproximal_has_its_step_and_its_value(name):
    pyproximal = pytest.importorskip("pyproximal")
    for g in stored_and_pickled_again("pyproximal-0.4.pickle", name):
        assert isinstance(g, pyproximal.ProxOperator)
        assert g.sigmame == 0.5
        assert_expected(name, g.prox, g)
