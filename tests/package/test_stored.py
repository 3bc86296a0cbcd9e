"""Pickles, today's and those of earlier releases. A file in stored/ is never rewritten."""

import copy
import pickle

import numpy as np
import pytest
import released
import released_0_4
import scipy.sparse
from processes import ROOT, script
from scipy.optimize import OptimizeResult

import disfom
from disfom import Box, L1Ball, Polyhedron, problems, prox, theory

STORED = ROOT / "tests" / "stored"
CONSTANTS = {"lipschitz": 2, "gap": 3, "sigma": 1, "dim": 10}
RELEASES = ["0.3", "0.4"]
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
    elif isinstance(expected, OptimizeResult):
        # A result that was stored before release 0.4 has no status.
        assert_same(*({k: r[k] for k in r.keys() - {"status"}} for r in (found, expected)))
    elif isinstance(expected, dict):
        assert found.keys() == expected.keys()
        for key in expected:
            assert_same(found[key], expected[key])
    elif isinstance(expected, list | tuple):
        for pair in zip(found, expected, strict=True):
            assert_same(*pair)
    elif isinstance(expected, BaseException):
        assert found.args == expected.args
    elif type(expected).__module__.startswith("disfom"):
        assert_same(*({k: v for k, v in vars(o).items() if k[0] != "_"} for o in (found, expected)))
    elif isinstance(expected, float):
        assert found == pytest.approx(expected, rel=1e-14)
    else:
        assert found == expected


def test_pickles_of_format_1_open_whole_and_work():
    stored = pickle.loads((STORED / "format-1.pickle").read_bytes())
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
    return pickle.loads((STORED / "format-1-problems.pickle").read_bytes())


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


@pytest.fixture(scope="module", params=RELEASES)
def old(request):
    return pickle.loads((STORED / f"objects-{request.param}.pickle").read_bytes())


def test_the_stored_objects_open_whole(old):
    new = released.objects()
    for name in new.keys() - {"names"}:
        assert_same(old[name], new[name])


def test_the_stored_names_open_as_todays(old):
    for then, now in zip(old["names"], released.objects()["names"], strict=True):
        retired = {"copt_prox", "pyproximal_operator"}
        assert all(then[name] is now[name] for name in then.keys() - retired)


@pytest.mark.parametrize("name", [*released.LABELS, "sparse model"])
@pytest.mark.parametrize("again", [False, True], ids=["as stored", "pickled again"])
def test_a_stored_linear_model_is_minimised_as_a_new_one(old, name, again):
    models = pickle.loads(pickle.dumps(old[name])) if again else old[name], released.objects()[name]
    found, expected = (disfom.minimize(m, m.x0, max_iter=20, rng=0) for m in models)
    assert found.fun < models[0].value(models[0].x0)
    assert_same(found, expected)
    assert_same(*(model.predict(found.x, X) for model in models))


def test_the_other_stored_objects_work(old):
    new, start = released.objects(), [1, 0.5, 0.5]
    assert_same(*(prox.project([3, 1, 0], o["region"]) for o in (old, new)))
    assert old["copt"]([9, 0, 0], 0.125).tolist() == [2, 0, 0]
    assert old["copt"]([2, 0, 0], 1).tolist() == [1.5, 0, 0]
    assert old["finite sum"].gradient(np.array([5.0]), np.array([2])).tolist() == [3]

    def runs(o):
        pairs = [(step, estimator) for step in o["steps"] for estimator in o["estimators"]]
        pairs.append((o["diminishing"].step, o["diminishing"].estimator))
        return [
            disfom.minimize(o["quadratic"], start, step=s, estimator=e, max_iter=4, rng=0)
            for s, e in pairs
        ]

    assert_same(runs(old), runs(new))
    history = copy.deepcopy(old["history"])
    history(OptimizeResult(x=np.zeros(3), nit=3, n_samples=192, constraint=None))
    assert (history.nit, history.value[2]) == ([1, 2, 3], pytest.approx(np.log(2)))


def test_the_objects_that_release_0_4_added_work():
    old = pickle.loads((STORED / "objects-0.4.pickle").read_bytes())
    new = released_0_4.objects()
    for name in ("l2 ball", "sets", "more steps", "more estimators"):
        assert_same(old[name], new[name])
    assert prox.project([6, 9], old["l2 ball"]) == pytest.approx([3, 5])
    # The unit ball's multiplier is the length of v, less 1.
    assert old["l2 info"].nu == pytest.approx([4, 8])
    assert (old["smooth"].value([1, 2]), old["smooth"].full_gradient([5]).tolist()) == (3, [1])
    assert (old["more steps"][2].stepsize(4), old["more estimators"][1].size(3)) == (0.5, 8)
    # On an identity matrix the lasso is a soft threshold.
    assert old["lasso"].x == pytest.approx([2.5, -0.5, 0])
    assert (old["lasso"].success, old["lasso"].status) == (True, 0)


@pytest.mark.parametrize(
    ("name", "count", "expected"),
    [
        ("labels", 2, [0, 1, 0, 1]),
        ("whole floats", 2, [0, 1, 0, 1]),
        ("booleans", 2, [0, 1, 0, 1]),
        ("labels and count", 4, [0, 1, 0, 1]),
        ("offsets", 2, [1, 0, 0, 1]),
        ("offsets and count", 3, [1, 0, 0, 1]),
    ],
)
def test_a_stored_partition_cuts_where_it_did(name, count, expected):
    parts = pickle.loads((STORED / "partitions-0.4.pickle").read_bytes())[name]
    assert_same(parts, released_0_4.partitions()[name])
    assert parts.count == count
    # In each part, only the largest entry is left.
    assert prox.l1_ball([3, 5, 1, 7], 1, segments=parts).tolist() == expected


@pytest.mark.parametrize("release", RELEASES)
def test_the_stored_objects_open_in_a_fresh_process(release):
    script(f"""
        import math, pickle
        old = pickle.load(open("tests/stored/objects-{release}.pickle", "rb"))
        assert math.isclose(old["softmax"].value(old["softmax"].x0), math.log(3))
        assert old["diminishing"].step.stepsize(4) == 0.25
    """)


@pytest.mark.parametrize(
    ("path", "name"), [("disfom._minimize", "minimize"), ("disfom._base.losses", "Softmax")]
)
def test_an_old_path_may_be_the_first_that_a_process_imports(path, name):
    script(rf"import pickle; assert callable(pickle.loads(b'c{path}\n{name}\n.'))")
