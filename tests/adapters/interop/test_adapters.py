"""`to_pyproximal` and `to_copt` give one function, whose value and step agree."""

import copy
import math
import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from conic import minimise

from disfom import Box, L1Ball, L2Ball, Partition, Polyhedron, Simplex, interop, prox

SHAPE = (2, 3, 4)
INDEX = np.arange(24).reshape(SHAPE)
CUTS = np.array([3, 0, 3, 1])  # Segment 2 is empty.
GROUPS = np.array([4, 0, 0, 1, 4, 4, 2, 1, 0, 0, 4, 5])  # Group 3 is empty.


def singles(index):
    return list(np.reshape(index, (-1, 1)))


# Each layout has its keywords, the shapes of a parameter and of the weights, and for each vector
# the flat indices of each group. Vectors and groups are listed in the C order of those shapes.
LAYOUTS = {
    "one vector": ({}, (), SHAPE, [singles(INDEX)]),
    "batch": ({"axis": (0, 2)}, (1, 3, 1), SHAPE, [singles(INDEX[:, j]) for j in range(3)]),
    "segments": (
        {"axis": 2, "segments": CUTS},
        (2, 3, 4),
        SHAPE,
        [singles(row[k == CUTS]) for row in INDEX.reshape(6, 4) for k in range(4)],
    ),
    "flat segments": (
        {"segments": Partition(offsets=[0, 5, 24, 24])},
        (3,),
        SHAPE,
        [singles(range(5)), singles(range(5, 24)), []],
    ),
    "group_axis": (
        {"axis": (0, 2), "group_axis": 0},
        (3,),
        (1, 3, 4),
        [[INDEX[:, j, k] for k in range(4)] for j in range(3)],
    ),
    "two group axes": ({"group_axis": (0, -1)}, (), (3, 1), [[INDEX[:, j] for j in range(3)]]),
    "groups": (
        {"axis": (1, 2), "groups": GROUPS},
        (2,),
        (2, 6),
        [[row[k == GROUPS] for k in range(6)] for row in INDEX.reshape(2, 12)],
    ),
}


def draw(rng, dtype):
    real, imaginary = rng.standard_normal((2, *SHAPE))
    return (real + 1j * imaginary if np.dtype(dtype).kind == "c" else real).astype(dtype)


def by_definition(operator, x, parameter, vectors, center, weights):
    """The function's value, by a loop over the vectors and their groups."""
    moves, total, count = (x.astype(complex) - center).ravel(), 0.0, 0
    for amount, groups in zip(np.ravel(parameter), vectors, strict=True):
        terms = []
        for group in groups:
            place = group[0] if np.shape(weights) == SHAPE else count
            weight = 1 if weights is None else weights.flat[place]
            terms.append(weight * np.linalg.norm(moves[group]))
            count += 1
        total += {
            prox.l1: amount * sum(terms),
            prox.l1_squared: amount / 2 * sum(terms) ** 2,
            prox.linf: amount * max(terms, default=0),
            prox.l1_ball: 0 if sum(terms) <= amount * (1 + 1e-5) else math.inf,
        }[operator]
    return total


def assert_is_a_proximal_step(g, rng, dtype):
    """x is the step of t·g from v only if g(y) ≥ g(x) + ⟨v − x, y − x⟩/t for every y."""
    tol = 1000 * np.finfo(dtype).eps
    v, t = 3 * draw(rng, dtype).ravel(), 0.3
    x = g(v, t)
    assert (x.shape, x.dtype) == (v.shape, v.dtype)
    assert g.value(x) < math.inf
    # The steps of other sizes move along the ray on which a wrong factor in g would show.
    for y in [g(v, 0.9 * t), g(v, 1.1 * t), g(v + draw(rng, dtype).ravel() / 9, t), v]:
        assert g.value(y) >= g.value(x) + np.vdot(v - x, y - x).real / t - tol * (1 + g.value(x))
    return v, x


@pytest.mark.parametrize("dtype", ["float64", "float32", "complex128", "complex64"])
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("operator", [prox.l1, prox.l1_squared, prox.l1_ball, prox.linf])
def test_the_value_and_the_step_describe_the_same_function(operator, layout, dtype):
    keywords, of_parameter, of_weights, vectors = LAYOUTS[layout]
    rng = np.random.default_rng(0)
    parameter = rng.uniform(0.5, 2, of_parameter)
    weights = rng.uniform(0.5, 2, of_weights)
    weights.flat[1] = 0
    options = [{}, {"center": draw(rng, dtype), "weights": weights}]
    for own in options[: 1 if operator is prox.linf else 2]:
        g = interop.to_copt(operator, parameter, shape=SHAPE, **keywords, **own)
        v, x = assert_is_a_proximal_step(g, rng, dtype)
        for y in (v, x, 1.01 * x):
            known = own.get("center", 0), own.get("weights")
            expected = by_definition(operator, y.reshape(SHAPE), parameter, vectors, *known)
            assert g.value(y) == pytest.approx(expected, rel=100 * float(np.finfo(dtype).eps))


SETS = {
    "capped simplex": Simplex(0.5) & Box(0, 0.5),
    "l1": L1Ball(1.5, 0.1, weights=[1, 2, 3, 0.5]),
    "l2": L2Ball(0.7, [0.1, 0, 0, -0.1]),
}


@pytest.mark.parametrize("layout", ["one vector", "batch", "segments"])
@pytest.mark.parametrize(
    ("operator", "region", "dtype"),
    [
        *((f, s, "float64") for f in (prox.l1, prox.l1_squared, prox.l1_ball) for s in SETS),
        *((prox.project, s, d) for s in SETS for d in ("float64", "float32")),
        *((prox.project, s, d) for s in ("l1", "l2") for d in ("complex128", "complex64")),
    ],
)
def test_the_value_is_finite_just_on_the_set_that_the_step_reaches(operator, region, dtype, layout):
    parameter = None if operator is prox.project else 0.8
    keywords = LAYOUTS[layout][0] | {"constraint": SETS[region]}
    if (operator, region) == (prox.l1_ball, "l1"):
        keywords["center"] = 0.1  # The two balls would not meet otherwise.
    g = interop.to_copt(operator, parameter, shape=SHAPE, **keywords)
    v, x = assert_is_a_proximal_step(g, np.random.default_rng(1), dtype)
    assert g.value(v) == math.inf
    if operator is prox.project:
        assert (g.value(x), g.value(x + (v - x) / 1000)) == (0, math.inf)


def test_a_balls_slack_is_that_of_contains():
    g, ball = interop.to_copt(prox.l1_ball, 1, center=[1000, 0]), L1Ball(1, [1000, 0])
    points = [[1000 + a, 1 - a + 2.0**-k] for a in (0, 0.5) for k in range(38, 52)]
    inside = [ball.contains(x) for x in points]
    assert [g.value(x) == 0 for x in points] == inside
    assert 0 < sum(inside[:14]) < sum(inside[14:]) < 14


@pytest.mark.parametrize("scale", [1e200, 1e-200])
@pytest.mark.parametrize("keywords", [{"group_axis": 1}, {"groups": [0, 0, 1, 1]}])
def test_a_length_neither_overflows_nor_underflows(scale, keywords):
    g = interop.to_copt(prox.l1, 2, **keywords)
    assert g.value(scale * np.array([[3, 4], [0, 0]])) / scale == pytest.approx(10, rel=1e-15)


def test_a_point_that_is_not_finite_has_an_infinite_value():
    g = interop.to_copt(prox.l1, 0)
    assert [g.value([x, 1e308]) for x in (np.nan, np.inf, 1e308)] == [math.inf, math.inf, 0]


RNG = np.random.default_rng(0)
A, B = RNG.standard_normal((20, 6)), 4 * RNG.standard_normal(20)
STEP = 1 / np.linalg.norm(A, 2) ** 2
# Each has the adapter's arguments, and the same penalty and constraints on a 3 × 2 matrix in CVXPY.
PROBLEMS = {
    "group lasso": (
        (prox.l1, 12, {"group_axis": 1}),
        lambda X: (12 * cp.sum(cp.norm(X, 2, axis=1)), []),
    ),
    "simplices": (
        (prox.project, Simplex(), {"axis": 0}),
        lambda X: (0, [X >= 0, cp.sum(X, axis=0) == 1]),
    ),
    "largest of each column": (
        (prox.linf, [3, 9], {"axis": 0}),
        lambda X: (3 * cp.norm_inf(X[:, 0]) + 9 * cp.norm_inf(X[:, 1]), []),
    ),
    "squared norm about a center, in a box": (
        (prox.l1_squared, 3, {"center": 0.1, "constraint": Box(-0.2, 0.3)}),
        lambda X: (1.5 * cp.square(cp.sum(cp.abs(X - 0.1))), [X >= -0.2, X <= 0.3]),
    ),
    "no penalty, in a ball": (
        (prox.l1_squared, 0, {"constraint": L1Ball(0.8)}),
        lambda X: (0, [cp.sum(cp.abs(X)) <= 0.8]),
    ),
    "squared norm on a plane": (
        (prox.l1_squared, 3, {"constraint": Polyhedron(np.ones(6), 1, 1)}),
        lambda X: (1.5 * cp.square(cp.sum(cp.abs(X))), [cp.sum(X) == 1]),
    ),
}


def by_pyproximal(solver, g):
    pyproximal, pylops = pytest.importorskip("pyproximal"), pytest.importorskip("pylops")
    fit = pyproximal.L2(pylops.MatrixMult(A), B, densesolver="numpy")
    start, primal = np.zeros(6), pyproximal.optimization.primal
    if solver == "PrimalDual":
        run = pyproximal.optimization.primaldual.PrimalDual
        return run(fit, g, pylops.Identity(6), start, tau=1 / 16, mu=15.0, niter=200)
    x = getattr(primal, solver)(fit, g, start, tau=STEP, niter=200)
    return x[1] if solver == "ADMM" else x


def by_copt(solver, step):
    def fit(x, return_gradient=True):
        loss = np.sum((A @ x - B) ** 2) / 2
        return (loss, A.T @ (A @ x - B)) if return_gradient else loss

    fixed = {"step_size": STEP / 2, "line_search": False, "max_iter": 600}
    settings = {
        "minimize_proximal_gradient": {"prox": step, "jac": True, "step": lambda _: STEP},
        "minimize_three_split": {"prox_2": step, **fixed},
        "minimize_primal_dual": {"prox_2": step, "step_size2": 20.0, **fixed},
    }[solver]
    return getattr(pytest.importorskip("copt"), solver)(fit, np.zeros(6), tol=1e-9, **settings).x


@pytest.mark.parametrize("problem", PROBLEMS)
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_each_librarys_solvers_find_the_minimiser(problem):
    pytest.importorskip("pyproximal")
    (operator, parameter, keywords), model = PROBLEMS[problem]
    x = cp.Variable(6)
    penalty, constraints = model(cp.reshape(x, (3, 2), order="C"))
    minimise(cp.sum_squares(A @ x - B) / 2 + penalty, constraints)
    g = interop.to_pyproximal(operator, parameter, shape=(3, 2), **keywords)
    for solver in ("ProximalGradient", "AndersonProximalGradient", "ADMM", "PrimalDual"):
        np.testing.assert_allclose(by_pyproximal(solver, g), x.value, atol=1e-5, err_msg=solver)
    step = interop.to_copt(operator, parameter, shape=(3, 2), **keywords)
    for solver in ("minimize_proximal_gradient", "minimize_three_split", "minimize_primal_dual"):
        np.testing.assert_allclose(by_copt(solver, step), x.value, atol=1e-5, err_msg=solver)


@pytest.mark.parametrize("tau", [0.3, np.float32([0.3])])
def test_the_conjugate_of_a_norm_is_the_indicator_of_the_dual_ball(tau):
    pytest.importorskip("pyproximal")
    g, v = interop.to_pyproximal(prox.l1, 2), np.array([3, -1, -7.0])
    np.testing.assert_allclose(g.proxdual(v, tau), [2, -1, -2], rtol=1e-14)


def test_a_step_that_is_not_positive_or_has_another_shape_is_refused_by_name():
    pytest.importorskip("pyproximal")
    g, step = (f(prox.project, Simplex()) for f in (interop.to_pyproximal, interop.to_copt))
    for call, name in [(g.prox, "tau"), (g.proxdual, "tau"), (step, "step_size")]:
        with pytest.raises(ValueError, match=rf"^{name} must broadcast to .* shape \(3,\)"):
            call(np.eye(2), np.ones(3))
        with pytest.raises(ValueError, match=f"^{name} must be finite and positive"):
            call(np.eye(2), 0)
        for bad in (0, -1, np.nan, np.inf):
            with pytest.raises(ValueError, match=f"^{name} must be (finite and positive|a number)"):
                call(np.ones(2), [1, bad])


def test_a_step_for_each_coordinate_is_a_metric():
    pyproximal = pytest.importorskip("pyproximal")
    x, steps = np.array([3.0, 3, -1, 0.5]), np.array([1, 2, 0.25, 1])
    g = interop.to_pyproximal(prox.l1, 1, shape=(2, 2))
    assert g.prox(x, steps).tolist() == pyproximal.L1().prox(x, steps).tolist() == [2, 1, -0.75, 0]
    assert g.proxdual(x, steps).tolist() == [1, 1, -1, 0.5]
    # Each row gives up its excess in proportion to the steps.
    step = interop.to_copt(prox.project, Simplex(3), shape=(2, 2), axis=1)
    assert step([3, 3, 1, 0.75], steps).tolist() == [2, 1, 1.25, 1.75]

    grouped = interop.to_copt(prox.l1, 5, group_axis=0)
    assert grouped([6, 8], [1, 1]).tolist() == [3, 4]
    for refusing in (grouped, interop.to_copt(prox.linf, 1)):
        with pytest.raises(ValueError, match="step_size differs within a vector"):
            refusing([6, 8], [1, 2])
    with pytest.raises(TypeError, match=r"'metric'.* a step size for each coordinate"):
        interop.to_copt(prox.l1, 1, metric=2)


def test_a_step_for_each_column_is_one_for_each_of_its_coordinates():
    x, step = np.full((2, 2), 3.0), interop.to_copt(prox.l1_squared, 2, center=1, axis=0)
    # Two equal moves of 2 shrink to 2 / (1 + 2·rho·t).
    np.testing.assert_allclose(step(x, np.broadcast_to([0.25, 0.75], x.shape)), [[2, 1.5]] * 2)


@pytest.mark.parametrize(
    ("operator", "keywords"),
    [
        (prox.l1, {}),
        (prox.l1, {"group_axis": 0, "weights": 2}),
        (prox.l1_squared, {"axis": 0}),
        (prox.l1_squared, {"axis": 0, "groups": [0, 1, 0]}),
        (prox.linf, {"axis": 0, "segments": [0, 1, 0]}),
        (prox.l1_ball, {"axis": 0}),
    ],
)
@pytest.mark.parametrize("dtype", [float, complex])
def test_tau_may_have_an_entry_for_each_column(operator, keywords, dtype):
    pytest.importorskip("pyproximal")
    x, tau = 3 * draw(np.random.default_rng(0), dtype)[0], np.float32([0.25, 0.5, 1, 2])
    g = interop.to_pyproximal(operator, 0.7, **keywords)
    for step in (g.prox, g.proxdual):
        columns = [step(x[:, j], t) for j, t in enumerate(tau)]
        np.testing.assert_allclose(step(x, tau), np.transpose(columns), atol=1e-14)


@pytest.mark.parametrize("tau", [1, 0.3])
@pytest.mark.parametrize(("dtype", "size"), [(np.float32, 1e4), (np.float64, 1e17)])
@pytest.mark.parametrize(
    ("operator", "keywords", "wanted"),
    [
        (prox.l1, {}, [1e-3, -1e-3]),
        (prox.l1, {"center": 1, "weights": [2, 0]}, [2e-3, 0]),
        (prox.l1, {"groups": ["a", "a"]}, [0.8e-3, -0.6e-3]),
        (prox.l1, {"constraint": L2Ball(1e30)}, [1e-3, -1e-3]),
        (prox.linf, {}, [1e-3, 0]),
    ],
)
def test_the_conjugates_step_does_not_cancel(operator, keywords, wanted, dtype, size, tau):
    pytest.importorskip("pyproximal")
    y = interop.to_pyproximal(operator, 1e-3, **keywords).proxdual(dtype([4, -3]) * size, tau)
    assert y.dtype == dtype
    np.testing.assert_allclose(y, wanted, rtol=4 * np.finfo(dtype).eps)


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("operator", [prox.l1, prox.l1_squared, prox.l1_ball, prox.linf])
def test_the_two_steps_meet_moreaus_identity(operator, layout, dtype):
    pytest.importorskip("pyproximal")
    (keywords, of_parameter, of_weights, _), rng = LAYOUTS[layout], np.random.default_rng(0)
    x, options = 3 * draw(rng, dtype).ravel(), [{}]
    if operator is not prox.linf:
        options.append({"center": draw(rng, dtype), "weights": rng.integers(3, size=of_weights)})
        if dtype == "float64" and not {"groups", "group_axis"} & keywords.keys():
            options += [{"constraint": Box(-0.3, 1)}, {"constraint": Simplex(0.4)}]
    for own in options:
        parameter = rng.uniform(0.5, 2, of_parameter)
        g = interop.to_pyproximal(operator, parameter, shape=SHAPE, **keywords, **own)
        for t in [0.3, rng.uniform(0.5, 2, x.size)][: 1 + ("constraint" in own)]:
            np.testing.assert_allclose(g.proxdual(x, t) + t * g.prox(x / t, 1 / t), x, atol=1e-12)


def test_an_adapter_looks_its_amounts_up_by_label():
    amounts, labels = pd.Series({"west": 1, "north": 9, "east": 2}), ["west", "east", "east"]
    for g, x, value in [
        (interop.to_copt(prox.l1, amounts, segments=labels), [2, 1, 2], 17),
        (interop.to_copt(prox.l1, 1, weights=amounts, groups=labels, shape=3), [2, 1.8, 2.4], 13),
        (interop.to_copt(prox.project, Simplex(amounts), segments=labels), [1, 0.5, 1.5], math.inf),
    ]:
        for own in (g, pickle.loads(pickle.dumps(g))):
            np.testing.assert_allclose(own([3, 3, 4], 1), x)
            assert own.value([3, 3, 4]) == value
            assert own.value(x) < math.inf


CAP = pd.Series([2.0, 3], list("ba"))
ROW = Polyhedron(CAP.to_frame().T, upper=9)


@pytest.mark.parametrize("adapt", [interop.to_copt, interop.to_pyproximal])
@pytest.mark.parametrize(
    ("arguments", "keywords", "error", "message"),
    [
        ((prox.l1, 1), {"out": np.zeros(2)}, TypeError, "cannot take 'out'"),
        ((prox.l1, 1), {"return_info": False}, TypeError, "cannot take 'return_info'"),
        ((prox.l1_ball, 1), {"method": "admm"}, TypeError, "cannot take 'method'"),
        ((prox.linf, 1), {"center": 0}, TypeError, "cannot take 'center' with prox.linf"),
        ((prox.mirror_step, 1), {}, TypeError, "operator must be one of"),
        ((prox.l1_ball,), {}, TypeError, "needs its radius"),
        ((prox.project, Box()), {"constraint": Box()}, TypeError, "constraint is given twice"),
        ((prox.l1_squared, -1), {}, ValueError, "rho must be"),
        ((prox.l1, 1), {"weights": [-1]}, ValueError, "weights must be"),
        ((prox.l1, 1), {"center": [np.nan]}, ValueError, "center must be finite"),
        ((prox.l1, 1), {"segments": [0.5]}, ValueError, "segments must hold whole"),
        ((prox.l1, 1), {"shape": (2, -1)}, ValueError, "shape must be at least 0"),
        ((prox.l1, 1), {"center": CAP[::-1], "constraint": Box(0, CAP)}, ValueError, "order"),
    ],
)
def test_a_bad_setting_is_refused_when_it_is_given(adapt, arguments, keywords, error, message):
    pytest.importorskip("pyproximal")
    with pytest.raises(error, match=message):
        adapt(*arguments, **keywords)


@pytest.mark.parametrize(
    ("keywords", "x", "message"),
    [
        ({"shape": (2, 3)}, np.zeros((3, 2)), r"x has shape \(3, 2\), but shape is \(2, 3\)"),
        ({"center": np.zeros((3, 2))}, np.zeros(2), "center has shape"),
        ({"center": CAP}, CAP[::-1], "same labels in another order"),
        ({"center": CAP[::-1], "constraint": ROW}, np.zeros(2), "same labels in another order"),
        ({"groups": CAP}, CAP[::-1], "same labels in another order"),
        ({"groups": [0, 0], "constraint": Box(0, 1)}, np.zeros(2), "groups"),
    ],
)
def test_the_value_refuses_what_the_step_refuses(keywords, x, message):
    g = interop.to_copt(prox.l1, 1, **keywords)
    with pytest.raises(ValueError, match=message):
        g.value(x)
    with pytest.raises(ValueError, match=message):
        g(x, 1)


def test_an_adapter_keeps_its_own_arrays_also_through_a_pickle():
    pytest.importorskip("pyproximal")
    arrays = {"penalty": np.array([1.0, 2]), "center": np.ones(2), "weights": np.array([1.0, 2])}
    g = interop.to_pyproximal(prox.l1, shape=(2, 2), axis=1, **arrays)
    g.sigmame = 0.5
    for array in arrays.values():
        array[:] = 9
    for h in (g, pickle.loads(pickle.dumps(g)), copy.deepcopy(g)):
        assert (h([4] * 4), h.prox([4] * 4, 0.5).tolist(), h.sigmame) == (27, [3.5, 3, 3, 2], 0.5)
