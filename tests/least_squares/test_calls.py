"""Batches, paths, dtypes, labels and errors of `least_squares` and `quadratic`."""

import os

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from processes import script

from disfom import Box, InfeasibleError, L1Ball, L2Ball, Polyhedron, Simplex, SolverError, prox


@pytest.mark.parametrize("n", [6, 150])
@pytest.mark.parametrize("shape", [(2, 3), (3,), (2, 1)])
@pytest.mark.parametrize(
    "varying", ["A", "b", "l1", "l2", "center", "start", "upper", "radius", "total", "C", "most"]
)
def test_any_argument_may_have_a_batch_and_each_vector_gets_its_own_answer(rng, varying, shape, n):
    tails = {"A": (8, n), "b": (8,), "radius": (), "total": (), "C": (2, n), "most": (2,)}
    names = ["l1", "l2", "center", "start", "upper", *tails]
    given = {k: 1 + rng.random(shape * (k == varying) + tails.get(k, (n,))) for k in names}

    def call(A, b, upper, radius, total, C, most, l1, l2, center, start):
        region = Box(upper=upper / 2) & Simplex(total) & L1Ball(radius + 1 + 0.3 * n, 0.3)
        region &= Polyhedron(C - 1.5, upper=most - 1)
        keywords = {"l1": l1, "l2": l2, "center": center - 1.5, "start": start}
        return prox.least_squares(A, 3 * b, constraint=region, return_info=True, **keywords)

    if shape == (2, 1):  # The batches then broadcast against each other.
        given["b"] = given["b"] * rng.uniform(1, 1.1, (2, 3, 1))
    x, info = call(**given)
    batch = np.broadcast_shapes(shape, given["b"].shape[:-1])
    assert (x.shape, info.y.shape, info.mu.shape) == ((*batch, n), (*batch, 3), batch)
    for at in np.ndindex(batch):
        own = {k: np.broadcast_to(a, batch + tails.get(k, (n,)))[at] for k, a in given.items()}
        np.testing.assert_allclose(x[at], call(**own)[0], atol=1e-12)


@pytest.mark.parametrize("region", [None, Polyhedron(np.ones(400), 0, 0)], ids=["none", "sum"])
def test_each_point_of_a_path_is_its_own_answer_and_starts_from_the_last(rng, region):
    A, b = rng.normal(size=(50, 400)), rng.normal(size=(2, 1, 50))
    penalties = np.geomspace(30, 0.3, 40)
    x, info = prox.least_squares(A, b, l1=penalties[:, None], constraint=region, return_info=True)
    alone = [
        prox.least_squares(A, b[1, 0], l1=l1, constraint=region, return_info=True)
        for l1 in penalties
    ]
    expected = np.array([point for point, _ in alone])
    np.testing.assert_allclose(x[1], expected, atol=1e-12)
    assert ((x[1] == 0) == (expected == 0)).all()
    assert info.iterations[1].sum() < sum(own.iterations for _, own in alone) / 3


def test_a_path_may_pass_through_no_penalty():
    l1 = [[0], [1], [0], [2.5]]
    x, info = prox.least_squares(np.eye(2), [3, -2], l1=l1, center=[0, 1], return_info=True)
    assert info.iterations.max() <= 3
    assert x.tolist() == [[3, -2], [2, -1], [3, -2], [0.5, 0.5]]


def test_radii_make_a_path_with_or_without_the_vectors_axis():
    for radii in ([1, 3], [[1], [3]]):
        x = prox.least_squares(np.eye(2), [3, -2], constraint=L1Ball(radii))
        assert x.tolist() == [[1, 0], [2, -1]]


def test_a_start_at_the_answer_takes_one_step_and_its_refinement(rng):
    A, b = rng.normal(size=(80, 500)), rng.normal(size=80)
    x = prox.least_squares(A, b, l1=1)
    again, info = prox.least_squares(A, b, l1=1, start=x, return_info=True)
    assert info.iterations == 2
    np.testing.assert_allclose(again, x, atol=1e-13)


@pytest.mark.parametrize("shape", [(30, 20), (20, 900)])
def test_the_workers_do_not_change_a_bit(rng, shape):
    A, b = rng.random(shape), rng.random((400, shape[0]))
    one, four = (prox.least_squares(A, b, constraint=Simplex(), workers=k) for k in (1, 4))
    assert one.tobytes() == four.tobytes()


def test_every_code_path_gives_the_answer():
    source = """
        import numpy as np, scipy.optimize
        from disfom import Box, prox
        rng = np.random.default_rng(0)
        A, b = rng.normal(size=(1100, 150)), rng.normal(size=1100)
        x = prox.least_squares(A, b, constraint=Box(0))
        assert abs(x - scipy.optimize.nnls(A, b)[0]).max() < 1e-13
    """
    for isa in {"portable", "avx2" if prox.isa() == "avx512" else prox.isa()}:
        script(source, DISFOM_ISA=isa)


def test_float32_is_kept_and_is_the_rounded_answer_with_the_bits_of_its_bounds(rng):
    A, b = rng.normal(size=(9, 25)).astype("f"), rng.normal(size=(4, 9)).astype("f")
    region = Simplex() & Box(0.01, 0.1)
    x = prox.least_squares(A, b, constraint=region)
    assert x.dtype == np.float32
    assert (x == prox.least_squares(A, b.astype(float), constraint=region).astype("f")).all()
    assert (x.min(), x.max()) == (np.float32(0.01), np.float32(0.1))
    short = Simplex() & Box(upper=np.float32(0.04))  # The caps add up to 1 − 2e-8.
    assert (prox.least_squares(A, b, constraint=short) == np.float32(0.04)).all()


def test_a_singular_hessian_that_was_rounded_to_float32_is_semidefinite(rng):
    A, b = rng.random((5, 30)), rng.random(5)
    x = prox.quadratic((A.T @ A).astype("f"), (-b @ A).astype("f"), constraint=Simplex())
    np.testing.assert_allclose(A @ x, A @ prox.least_squares(A, b, constraint=Simplex()), atol=1e-5)


@pytest.mark.parametrize("n", [30, 200])
def test_the_rounding_of_a_float32_covariance_neither_makes_nor_hides_an_endless_fall(rng, n):
    budget = Polyhedron(np.ones(n), 1, 1)
    for _ in range(20):
        returns = rng.normal(size=(10, n)).astype("f")
        H = returns.T @ returns
        x = prox.quadratic(H, np.zeros(n), constraint=budget)
        assert budget.contains(x)
        assert np.sum((returns @ x) ** 2) < 1e-6 * H.diagonal().min()  # The least variance is 0.
        with pytest.raises(ValueError, match="unbounded"):
            prox.quadratic(H, rng.normal(size=n), constraint=budget)


def test_a_variance_is_never_unbounded_even_if_float32_blurs_two_columns(rng):
    refused = 0
    for _ in range(50):
        returns = rng.normal(size=(20, 6))
        returns[:, 1] = returns[:, 0] + 1e-4 * returns[:, 1]
        H = (returns.T @ returns).astype("f")
        try:
            x = prox.quadratic(H, np.zeros(6), constraint=Polyhedron(np.ones(6), 1, 1))
        except SolverError:
            refused += 1
        else:  # It is at least as good as the portfolio without the first twin.
            assert x @ H @ x <= 1.001 / np.linalg.inv(H[1:, 1:]).sum()
    assert refused < 50
    with pytest.raises(ValueError, match="unbounded"):
        prox.quadratic(np.ones((2, 2), "f"), [1, 1.001])


def test_any_layout_of_the_data_gives_the_same_answer_and_is_left_alone(rng):
    A, b = rng.integers(-3, 4, (6, 4)), rng.normal(size=12)[::2]
    expected = np.linalg.lstsq(A, b, rcond=None)[0]
    half = scipy.sparse.csc_array(A / 2)
    twice = (np.repeat(half.data, 2), np.repeat(half.indices, 2), 2 * half.indptr)
    twice = scipy.sparse.csc_array(twice, shape=A.shape)
    for form in (
        A.tolist(),
        A.astype(">f8"),
        np.asfortranarray(A),
        scipy.sparse.coo_matrix(A),
        twice,
    ):
        x = prox.least_squares(form, b, constraint=scipy.optimize.Bounds(-9, 9))
        np.testing.assert_allclose(x, expected, atol=1e-14)
    assert twice.nnz == 2 * half.nnz


def test_empty_shapes_have_answers():
    assert prox.least_squares(np.eye(3), np.ones((0, 3)), constraint=Simplex()).shape == (0, 3)
    assert prox.least_squares(np.ones((3, 0)), np.ones(3)).shape == (0,)
    assert prox.quadratic(np.ones((0, 0)), []).shape == (0,)
    assert prox.least_squares(np.ones((0, 2)), [], center=5, constraint=Box(0, 1)).tolist() == [
        1,
        1,
    ]


def test_labels_in_another_order_are_refused():
    pd = pytest.importorskip("pandas")
    A = pd.DataFrame([[1.0, 0], [0, 2]], index=["a", "b"], columns=["b", "a"])
    rows, columns = pd.Series([1.0, 4], A.index), pd.Series([3.0, 5], A.columns)
    assert prox.least_squares(A, rows, constraint=Box(upper=columns)).tolist() == [1, 2]
    for call in (
        lambda: prox.least_squares(A, rows[::-1]),
        lambda: prox.least_squares(A, rows, l1=columns[::-1]),
        lambda: prox.least_squares(A, rows, constraint=Box(upper=columns[::-1])),
        lambda: prox.quadratic(A, [1, 1]),
        lambda: prox.quadratic(A.set_axis(A.index, axis=1), columns),
    ):
        with pytest.raises(ValueError, match="same labels in another order"):
            call()
    with pytest.raises(ValueError, match="H's rows and H's columns"):
        prox.quadratic(A, [1, 1])


EYE = np.eye(2)


@pytest.mark.parametrize(
    ("keywords", "error", "words"),
    [
        ({"A": [[1, np.nan], [0, 1]]}, ValueError, "A must be finite"),
        ({"A": scipy.sparse.csr_array([[1, np.inf], [0, 1]])}, ValueError, "A must be finite"),
        ({"b": [[1, 1], [1, np.inf]]}, ValueError, "b must be finite"),
        ({"A": 1e200 * EYE}, OverflowError, "rescale"),
        ({"A": 1e-200 * EYE}, OverflowError, "rescale"),
        ({"A": np.float32(1e-30 * EYE), "b": np.float32([1e30, 1])}, OverflowError, "float32"),
        ({"A": 1j * EYE}, TypeError, "A must be real"),
        ({"A": [1, 2]}, ValueError, "A must be a matrix"),
        ({"b": [1, 2, 3]}, ValueError, r"\(2, 2\) and \(3,\)"),
        ({"b": [[1], [2]]}, ValueError, "flatten a column"),
        ({"b": 0}, ValueError, "repeat a number"),
        ({"l1": -1}, ValueError, "l1 must be finite and at least 0"),
        ({"l2": [1, np.nan]}, ValueError, "l2 must be finite and at least 0"),
        ({"l1": [1, 2, 3]}, ValueError, r"l1 has shape \(3,\)"),
        ({"b": np.ones((3, 2)), "l1": np.ones((4, 1))}, ValueError, r"\(3,\) in b, \(4,\) in l1"),
        ({"center": np.nan}, ValueError, "center must be finite"),
        ({"start": np.inf}, ValueError, "start must be finite"),
        ({"workers": 0}, ValueError, "workers"),
        ({"constraint": L2Ball(1)}, ValueError, "least_squares cannot take .* L2Ball.*minimize"),
        ({"constraint": Polyhedron(np.ones(3), 0)}, ValueError, "3 columns"),
        ({"constraint": Simplex([1, 3, 4]) & Box(0, 1)}, InfeasibleError, "empty in vector 1"),
        ({"constraint": Simplex() & Box(0, 0.5 - 1e-12)}, InfeasibleError, "empty.*its total"),
        ({"constraint": Simplex() & L1Ball(0.9)}, InfeasibleError, "empty.*L1Ball"),
        ({"constraint": Polyhedron([[1, 1], [2, 2]], [1, 3], [1, 3])}, InfeasibleError, "row 1"),
        ({"constraint": Polyhedron(np.ones((4097, 2)), 0)}, ValueError, "4096 rows"),
        ({"A": np.ones((2, 5000)), "l2": 1}, ValueError, "at most 4096 free"),
    ],
)
def test_bad_arguments_are_named(keywords, error, words):
    with pytest.raises(error, match=words):
        prox.least_squares(**({"A": EYE, "b": [1, 1]} | keywords))


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array])
@pytest.mark.parametrize(
    ("H", "words"),
    [
        ([[1, 1], [0, 1]], "symmetric"),
        ([[1, 2], [2, 1]], "semidefinite.* -1e-14 that float64 allows.*diagonal"),
        ([[0, 1], [1, 0]], "semidefinite"),
        ([[1e12, 0], [0, -1e-12]], "semidefinite"),
        ([[1, 1 + 1e-10], [1 + 1e-10, 1]], "semidefinite"),
        ([[1, np.nan], [np.nan, 1]], "H must be finite"),
        ([[1, 0, 0], [0, 1, 0]], "square"),
        ([[1, -1], [-1, 1]], "unbounded"),
        ([[1, 0], [0, 0]], "unbounded"),
    ],
)
def test_a_bad_quadratic_is_refused(form, H, words):
    with pytest.raises(ValueError, match=words):
        prox.quadratic(form(H), [1, -2], l1=0.25, constraint=Box(0))


def test_a_fit_that_rounding_decides_is_a_solver_error(rng):
    A = np.vander(np.linspace(-9, -3, 50), 18)
    with pytest.raises(SolverError, match="too nearly dependent"):
        prox.least_squares(A, rng.normal(size=(20, 50)))


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
@pytest.mark.parametrize("workers", [1, 2])
def test_ctrl_c_stops_a_long_solve(workers):
    script(f"""
        import os, signal, threading
        import numpy as np
        from disfom import prox
        signal.signal(signal.SIGINT, signal.default_int_handler)
        rng = np.random.default_rng(0)
        A, b = rng.normal(size=(3000, 1000)).T, rng.normal(size=(1000, 1000))
        threading.Timer(0.2, os.kill, (os.getpid(), signal.SIGINT)).start()
        signal.alarm(8)
        try:
            prox.least_squares(A, b, l1=0.1, workers={workers})
        except KeyboardInterrupt:
            raise SystemExit(0)
        raise SystemExit("not interrupted")
    """)
