"""The ready problems."""

import datetime

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import scipy.stats
from forms import FORMS

from disfom import L1Squared, Minibatch, minimize, residual
from disfom.problems import FiniteSum, LinearModel, NonconvexQuadratic

LOSSES = ["squared", "logistic", "softmax", "sigmoid"]


def finite_differences(function, x):
    steps = 1e-6 * np.eye(x.size).reshape(-1, *x.shape)
    return np.reshape([(function(x + h) - function(x - h)) / 2e-6 for h in steps], x.shape)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("intercept", [False, True])
def test_each_gradient_matches_finite_differences(rng, loss, intercept):
    X, y = rng.standard_normal((9, 4)), np.arange(9) % (3 if loss == "softmax" else 2)
    model = LinearModel(X, y, loss=loss, intercept=intercept)
    assert model.x0.shape == (4 + intercept, *[3] * (loss == "softmax"))
    x = rng.standard_normal(model.x0.shape)
    np.testing.assert_allclose(
        model.full_gradient(x), finite_differences(model.value, x), atol=1e-8
    )
    batch = np.array([0, 1, 2, 2, 7])
    part = LinearModel(X[batch], y[batch], loss=loss, intercept=intercept)
    np.testing.assert_allclose(
        model.gradient(x, batch), finite_differences(part.value, x), atol=1e-8
    )


@pytest.mark.parametrize(
    ("loss", "x", "value"),
    [
        ("squared", [2.0], (4 + 9) / 4),
        ("logistic", [2.0], np.log(1 + np.e**2)),
        ("logistic", [1e4], 1e4),
        ("sigmoid", [2.0], 1 / (1 + np.e**-2)),
        ("softmax", [[0, 2.0]], np.log(1 + np.e**2)),
        ("softmax", [[0, 1e4]], 1e4),
    ],
)
def test_each_loss_has_its_formula_and_does_not_overflow(loss, x, value):
    model = LinearModel([[1], [-1]], [0, 1], loss=loss)
    assert model.value(x) == pytest.approx(value)
    assert np.isfinite(model.full_gradient(x)).all()


SPARSE = {
    kind.__name__: lambda a, _, kind=kind: kind(a)
    for kind in (
        scipy.sparse.csr_matrix,
        scipy.sparse.csc_array,
        scipy.sparse.coo_matrix,
        scipy.sparse.lil_matrix,
    )
}


@pytest.mark.parametrize("form", FORMS | SPARSE)
@pytest.mark.parametrize("loss", ["squared", "softmax"])
def test_data_in_any_form_give_the_same_run(rng, tmp_path, form, loss):
    X, y = rng.standard_normal((12, 5)), np.arange(12.0) % 3

    def fit(X, y):
        model = LinearModel(X, y, loss=loss, intercept=True)
        x = minimize(
            model, model.x0, step=L1Squared(0.2), estimator=Minibatch(4), max_iter=9, rng=1
        ).x
        return x, model.predict(x, X).astype(float)

    held = (
        (FORMS | SPARSE)[form](X, tmp_path),
        FORMS.get(form, lambda a, _: a[:, None])(y, tmp_path),
    )
    for found, expected in zip(fit(*held), fit(X, y), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-13)


@pytest.mark.parametrize("loss", LOSSES[1:])
@pytest.mark.parametrize(
    "labels",
    [
        ["yes", "no"],
        [True, False],
        [7, -3],
        [1, "one"],
        [("a", 1), ("b", 2)],
        [b"x", b"y"],
        [datetime.date(2020, 1, 2), datetime.date(2020, 1, 1)],
        np.array(["2020-01-02", "2020-01-01"], "datetime64[D]"),
        pd.Series(["b", "a"], dtype="category"),
        pd.Series([2**60 + 1, 2**60], dtype="Int64"),
    ],
    ids=str,
)
def test_labels_come_back_as_they_were_given(loss, labels):
    model = LinearModel([[1], [-1]], labels, loss=loss)
    x = minimize(model, model.x0, step=L1Squared(1), estimator=Minibatch(4), max_iter=9, rng=0).x
    assert model.predict(x, [[1], [-1]]).tolist() == list(labels)


def test_a_data_frames_columns_are_matched_by_name():
    frame = pd.DataFrame({"a": [1.0, 2], "b": [True, False], "c": [3, 4]})
    model = LinearModel(frame, [0, 0], loss="squared")
    assert model.predict([1, 10, 100], frame[["c", "a", "b"]]).tolist() == [311, 402]
    with pytest.raises(ValueError, match="column 'b'"):
        model.predict([1, 10, 100], frame.rename(columns={"b": "d"}))


@pytest.mark.parametrize(
    ("change", "error", "match"),
    [
        ({"X": [[1], [np.nan]]}, ValueError, "^X must be finite"),
        ({"X": scipy.sparse.csr_array([[1], [np.inf]])}, ValueError, "^X must be finite"),
        ({"X": [1, 2]}, ValueError, "^X must be a matrix"),
        ({"X": pd.DataFrame({"a": ["u", "v"]})}, TypeError, "^X must hold real"),
        ({"X": np.zeros((0, 2))}, ValueError, "^X has no rows"),
        ({"y": [0, 1, 1]}, ValueError, "^y has 3 entries"),
        ({"y": [1, 1]}, ValueError, "^y must have two classes"),
        ({"y": [0, np.nan]}, ValueError, "^y holds a missing"),
        ({"y": ["a", None]}, ValueError, "^y holds a missing"),
        ({"y": pd.Series(["a", None], dtype="string")}, ValueError, "^y holds a missing"),
        ({"y": np.ma.array([0, 1])}, TypeError, "^y is a masked"),
        ({"y": ["a", "b"], "loss": "squared"}, TypeError, "^y must hold real"),
        ({"loss": "hinge"}, ValueError, "^loss must be"),
    ],
)
def test_bad_data_is_named(change, error, match):
    with pytest.raises(error, match=match):
        LinearModel(**{"X": [[1], [2]], "y": [0, 1], "loss": "logistic"} | change)


def test_rows_are_drawn_uniformly_with_replacement(rng):
    for problem in [FiniteSum(print, 5), LinearModel(np.eye(5), range(5), loss="squared")]:
        counts = np.bincount(problem.sample(rng, 5000))
        assert len(counts) == 5
        assert scipy.stats.chisquare(counts).pvalue > 1e-3


def test_a_finite_sums_full_gradient_is_the_mean_of_all_terms():
    problem = FiniteSum(lambda x, indices: x * indices.mean(), 10_001)
    np.testing.assert_allclose(problem.full_gradient([1, 2]), [5000, 10_000])


@pytest.mark.parametrize("dim", [1, 7, 130])
@pytest.mark.parametrize(("truncation", "dtype"), [(3, np.float32), (0.5, np.float64)])
def test_sampled_gradients_average_to_the_closed_form(rng, dim, truncation, dtype):
    problem = NonconvexQuadratic(dim, rng=1, truncation=truncation, sample_dtype=dtype)
    x = rng.uniform(-3, 3, dim)
    gradient = problem.full_gradient(x)
    np.testing.assert_allclose(gradient, finite_differences(problem.value, x), atol=1e-6)
    means = np.array([problem.gradient(x, problem.sample(rng, 1000)) for _ in range(100)])
    assert np.all(np.abs(means.mean(axis=0) - gradient) < 5 * means.std(axis=0) / 10)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("truncation", [1, 3])
def test_the_samples_are_independent_normals_truncated_and_not_clipped(rng, dtype, truncation):
    s = NonconvexQuadratic(64, truncation=truncation, sample_dtype=dtype).sample(rng, 4000)[0]
    law = scipy.stats.truncnorm(-truncation, truncation)
    assert scipy.stats.kstest(s.ravel().astype(float), law.cdf).pvalue > 1e-3
    assert np.count_nonzero(np.abs(s) >= truncation) == 0
    first, second = s.ravel()[: 2**15].reshape(2, -1)
    assert abs(np.corrcoef(first**2, second**2)[0, 1]) < 0.04


def test_the_quadratic_has_the_papers_constants():
    problem = NonconvexQuadratic(120, rng=0)
    variance = scipy.stats.truncnorm(-3, 3).var()
    assert problem.x_true.tolist() == [1] * 100 + [0] * 20
    assert problem.value(problem.x_true) == pytest.approx(variance / 2 + 2.5 * 50)
    at_zero = problem.full_gradient(problem.x0)
    hessian = [(problem.full_gradient(1e-6 * e) - at_zero) / 1e-6 for e in np.eye(120)]
    spectrum = np.linalg.eigvalsh(hessian)
    assert spectrum[-1] == pytest.approx(problem.lipschitz)
    assert spectrum[0] == pytest.approx(variance + 5)
    assert problem.weak_convexity == pytest.approx(1.25 - variance)


@pytest.mark.parametrize("bound", [3, 0.1])
def test_the_reference_solution_is_stationary(bound):
    problem = NonconvexQuadratic(100_000, rng=0, bound=bound)
    x = problem.reference_solution()
    assert residual(x, problem.full_gradient(x), problem.constraint) < 1e-5
    assert problem.value(x) < problem.value(problem.x0)
