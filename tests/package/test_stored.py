"""Pickles, today's and those of earlier releases. A file in stored/ is never rewritten."""

import copy
import pickle

import numpy as np
import pytest
import scipy.sparse
from processes import ROOT
from scipy.optimize import OptimizeResult

import disfom
from disfom import Box, L1Ball, Polyhedron, problems, prox, theory

CONSTANTS = {"lipschitz": 2, "gap": 3, "sigma": 1, "dim": 10}
ROWS = [[1.0, 0, 2], [0, 1, -1]]


def gradient(x, indices):
    return x - 1


def objects_of_format_1():
    problem = problems.FiniteSum(gradient, 1)
    settings = {"step": disfom.Euclidean(0.5), "estimator": disfom.Minibatch(2), "max_iter": 1}
    return {
        "box": Box([0, -np.inf, 0.25], 1),
        "ball": L1Ball(2, np.float32([1, 0, -1])),
        "dense polyhedron": Polyhedron(ROWS, 0, [1, 0]),
        "sparse polyhedron and box": Polyhedron(scipy.sparse.csr_array(ROWS), 0) & Box(0, 1),
        "ball and box": L1Ball(1) & Box(0),
        "l1 squared": disfom.L1Squared(0.1, 3),
        "trust region": disfom.L1TrustRegion(0.1, 0.2),
        "euclidean": disfom.Euclidean(0.1),
        "mirror": disfom.Mirror(0.1, p=1.5),
        "minibatch": disfom.Minibatch(32),
        "spider": disfom.Spider(10, 100, 9),
        "plan": theory.plan("l1_squared", "spider", epsilon=0.5, **CONSTANTS),
        "diminishing plan": theory.diminishing(
            "trust_region", max_iter=9, first_size=2, **CONSTANTS
        ),
        "info": prox.Info(tau=np.array([1.5]), mu=np.array([0.0]), iterations=np.array([2])),
        "result": disfom.minimize(problem, [0, 3], **settings),
    }


def assert_same(found, expected):
    assert type(found) is type(expected)
    if scipy.sparse.issparse(expected):
        assert_same(found.toarray(), expected.toarray())
    elif isinstance(expected, np.ndarray):
        np.testing.assert_array_equal(found, expected, strict=True)
    elif isinstance(expected, dict):
        assert found.keys() == expected.keys()
        for key in expected:
            assert_same(found[key], expected[key])
    elif type(expected).__module__.startswith("disfom"):
        assert_same(*({k: v for k, v in vars(o).items() if k[0] != "_"} for o in (found, expected)))
    elif isinstance(expected, float):
        assert found == pytest.approx(expected, rel=1e-14)
    else:
        assert found == expected


def test_pickles_of_format_1_open_whole_and_work():
    stored = pickle.loads((ROOT / "tests" / "stored" / "format-1.pickle").read_bytes())
    assert_same(stored, objects_of_format_1())
    assert isinstance(stored["result"], OptimizeResult)
    assert prox.project([3, 2, -1], stored["ball and box"]).tolist() == [1, 0, 0]
    assert stored["sparse polyhedron and box"].contains([1, 1, 0])
    assert stored["diminishing plan"].step.radius(4) == 0.25


@pytest.mark.parametrize("name", objects_of_format_1())
def test_each_object_survives_pickling_and_copying(name):
    original = objects_of_format_1()[name]
    assert_same(pickle.loads(pickle.dumps(original)), original)
    assert_same(copy.deepcopy(original), original)
    assert " at 0x" not in repr(original)


def test_a_repr_reads_as_the_call_that_builds_it():
    assert (
        repr(L1Ball(2) & Box([0, 1]))
        == "L1Ball(radius=2.0, center=None) & Box(lower=[0.0, 1.0], upper=inf)"
    )
    assert repr(disfom.Spider(10, 100, 9)) == "Spider(size=10, refresh_size=100, period=9)"
    assert repr(Box(np.zeros(999))) == "Box(lower=<ndarray of shape (999,)>, upper=inf)"


@pytest.fixture(scope="module")
def stored():
    return pickle.loads((ROOT / "tests" / "stored" / "format-1-problems.pickle").read_bytes())


X = np.array([[1.0, 0, 2], [0, 1, -1], [2, 1, 0], [-1, 0, 1]])


@pytest.mark.parametrize(
    ("loss", "y", "intercept"),
    [
        ("squared", [1, 2, 3, 4], True),
        ("logistic", list("abba"), False),
        ("sigmoid", [True, False, False, True], False),
        ("softmax", [0, 1, 2, 1], True),
    ],
)
def test_a_stored_linear_model_works_as_a_new_one(rng, stored, loss, y, intercept):
    old, new = stored[loss], problems.LinearModel(X, y, loss=loss, intercept=intercept)
    x = rng.standard_normal(new.x0.shape)
    assert old.value(x) == pytest.approx(new.value(x), rel=1e-14)
    np.testing.assert_allclose(old.gradient(x, [0, 3]), new.gradient(x, [0, 3]), rtol=1e-14)
    np.testing.assert_array_equal(old.predict(x, X), new.predict(x, X))


def test_the_other_stored_problems_and_functions_work(stored):
    assert (stored["minimize"], stored["residual"]) == (disfom.minimize, disfom.residual)
    new = problems.NonconvexQuadratic(3, rng=0)
    assert stored["quadratic"].value([1, 2, 0]) == pytest.approx(new.value([1, 2, 0]), rel=1e-14)
    assert stored["finite sum"].full_gradient([5.0]).tolist() == [5]
    assert stored["copt prox"]([9, 0], 1).tolist() == [2, 0]
    history = stored["history"]
    assert (history.nit, history.n_samples, history.problem.loss) == ([2, 4], [4, 8], "squared")
    history(OptimizeResult(x=np.zeros(4), nit=6, n_samples=12, constraint=None))
    assert history.value[2:] == [30 / 8]
