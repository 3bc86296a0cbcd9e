"""The linear models refuse data whose labels, masks or sizes would spoil a fit in silence."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from limits import refuse

import disfom
from disfom import Box
from disfom.problems import LinearModel

pytest.importorskip("sklearn")
from sklearn.model_selection import GridSearchCV

from disfom.sklearn import (
    ConstrainedLasso,
    ConstrainedLogisticLasso,
    DISFOMClassifier,
    DISFOMRegressor,
)

TABLE = pd.DataFrame(np.random.default_rng(0).standard_normal((40, 3)), columns=list("abc"))
X, Y = TABLE.set_axis(range(100, 140)), (TABLE["a"] > 0).astype(int).set_axis(range(100, 140))
FITS = {
    "LinearModel": lambda X, y: LinearModel(X, y, loss="squared"),
    "lasso": ConstrainedLasso(0.1).fit,
    "logistic": ConstrainedLogisticLasso(0.1).fit,
    "regressor": DISFOMRegressor(max_iter=2).fit,
    "classifier": DISFOMClassifier(max_iter=2).fit,
    "stream": lambda X, y: DISFOMRegressor().partial_fit(X, y),
}


@pytest.mark.parametrize("fit", FITS)
def test_the_rows_of_x_and_y_must_line_up(fit):
    for rows, y in ((X, Y), (TABLE, Y), (X, Y.to_numpy()), (pl.DataFrame(X), Y)):
        FITS[fit](rows, y)
    for rows, y, words in (
        (X, Y.sort_values(), "the same labels in another order"),
        (TABLE.sort_values("a"), Y.reset_index(drop=True), "the same labels in another order"),
        (X[1:], Y[:-1], "different labels, 101 and 100"),
    ):
        with pytest.raises(ValueError, match=f"^X and y have {words}"):
            FITS[fit](rows, y)


@pytest.mark.parametrize("fit", FITS)
def test_a_mask_or_a_missing_target_is_named(fit):
    with pytest.raises(TypeError, match=r"^X is a masked array"):
        FITS[fit](np.ma.masked_less(X.to_numpy(), 0), Y)
    with pytest.raises(TypeError, match=r"^y is a masked array"):
        FITS[fit](X, np.ma.masked_less(Y.to_numpy(), 1))
    for y in ([None, *Y[1:]], np.array([None, *Y[1:]]), pd.Series([None, *Y[1:]], dtype=object)):
        with pytest.raises(ValueError, match=r"^y holds a missing or infinite label: None"):
            FITS[fit](X, y)


@pytest.mark.parametrize("fit", ["lasso", "regressor", "classifier"])
def test_weights_and_new_rows_are_checked_too(fit):
    with pytest.raises(ValueError, match=r"^X and sample_weight have the same labels in another"):
        FITS[fit](X, Y, sample_weight=1 + Y[::-1])
    with pytest.raises(TypeError, match=r"^X is a masked array"):
        FITS[fit](X.to_numpy(), Y).predict(np.ma.masked_less(X.to_numpy(), 0))


@pytest.mark.parametrize("intercept", [[], ["constant"]])
@pytest.mark.parametrize("table", [pd.DataFrame, pl.DataFrame])
def test_whatever_has_an_entry_for_each_column_must_be_in_their_order(table, intercept):
    model = LinearModel(table(X), Y, loss="squared", intercept=bool(intercept))
    for call in (
        lambda a: disfom.minimize(model, model.x0, l1=a, max_iter=0, tol=9),
        lambda a: disfom.minimize(model, model.x0, constraint=Box(0, a), max_iter=0),
        lambda a: disfom.minimize(model, a, max_iter=0),
        lambda a: model.predict(a, X.to_numpy()),
        lambda a: model.gradient(a, [0]),
        model.full_gradient,
        model.value,
    ):
        call(pd.Series(1.0, [*"abc", *intercept]))
        call(pd.Series(np.ones(model.x0.size)))
        with pytest.raises(ValueError, match=r"^X's columns and .* labels in another order"):
            call(pd.Series(1.0, [*"cba", *intercept]))


def test_the_coefficients_of_a_softmax_must_be_in_the_order_of_its_classes():
    model = LinearModel(X, list("wxyz") * 10, loss="softmax")
    x = pd.DataFrame(0.0, list("abc"), list("wxyz"))
    assert model.value(x) == pytest.approx(np.log(4))
    for wrong, name in ((x[::-1], "X's columns"), (x[list("zyxw")], "the classes")):
        with pytest.raises(ValueError, match=f"^{name} and x have the same labels in another"):
            model.value(wrong)


def test_a_parallel_search_checks_a_sets_labels():
    model = ConstrainedLasso(constraint=Box(0, pd.Series([1, 2, 3], list("cba"))))
    search = GridSearchCV(model, {"alpha": [0.1]}, n_jobs=2, refit=False, error_score="raise")
    with pytest.raises(ValueError, match="another order"):
        search.fit(X, Y)


def test_a_table_that_stands_for_too_many_entries_is_refused():
    names = "ConstrainedLasso", "DISFOMClassifier", "DISFOMRegressor"
    calls = [f"{name}().fit(square, column)" for name in names]
    refuse(calls, imports="from disfom.sklearn import *")
