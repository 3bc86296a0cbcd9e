"""Arguments line up by position, so the same labels in another order are refused."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import disfom
from disfom import Box, L1Ball, L2Ball, Polyhedron, Simplex, prox

W = pd.Series([0.7, 0.2, 0.1], list("abc"))
CAP = pd.Series([0.9, 0.9, 0.3], list("cba"))
FRAME = pd.DataFrame(np.arange(6.0).reshape(2, 3), list("xy"), list("abc"))
TOTALS = pd.Series([1.0, 2], list("yx"))
PROBLEM = disfom.problems.FiniteSum(lambda x, rows: x, 1)

# Each call takes `fit`, which it applies to the arguments that are out of order.
CALLS = {
    "v and constraint's upper": lambda fit: prox.project(W, Simplex() & Box(0, fit(CAP))),
    "v and center": lambda fit: prox.l1_ball(W, 1, center=fit(CAP)),
    "v and weights": lambda fit: prox.l1(FRAME, 1, weights=fit(CAP), axis=1),
    "center and weights": lambda fit: prox.l1([1, 2, 3], 1, center=W, weights=fit(CAP)),
    "center and constraint's center": lambda fit: prox.l1(
        np.ones(3), 1, center=W, constraint=L2Ball(1, fit(CAP))
    ),
    "v and constraint's total": lambda fit: prox.project(FRAME, Simplex(fit(TOTALS)), axis=1),
    "v and rho": lambda fit: prox.l1_squared(FRAME.T, fit(TOTALS), axis=0),
    "v and constraint's A": lambda fit: prox.project(fit(CAP), Polyhedron(FRAME, 0, 1)),
    "constraint's A and constraint's upper": lambda fit: Polyhedron(FRAME, upper=fit(TOTALS)),
    "constraint's A and constraint's A": lambda fit: Polyhedron(FRAME) & Polyhedron(fit(CAP)),
    "constraint's lower and constraint's upper": lambda fit: Box(W / 9, fit(CAP)),
    "constraint's upper and constraint's upper": lambda fit: Box(0, W) & Box(0, fit(CAP)),
    "constraint's center and constraint's weights": lambda fit: L1Ball(1, W, weights=fit(CAP)),
    "constraint's center and constraint's upper": lambda fit: prox.project(
        np.ones(3), L1Ball(9, W) & Box(0, fit(CAP)) & Box(-1)
    ),
    "x and constraint's upper": lambda fit: Box(0, fit(CAP)).contains(W),
    "x and gradient": lambda fit: (prox.mirror_step(W, fit(CAP), 1), disfom.residual(W, fit(CAP))),
    "x0 and constraint's upper": lambda fit: disfom.minimize(
        PROBLEM, W / 9, constraint=Box(0, fit(CAP)), max_iter=1
    ),
}


@pytest.mark.parametrize("names", CALLS)
def test_the_same_labels_in_another_order_are_refused_until_they_are_aligned(names):
    with pytest.raises(
        ValueError, match=f"^{names} have the same labels in another order.*reindex"
    ):
        CALLS[names](lambda series: series)
    CALLS[names](pd.Series.sort_index)


def test_aligned_labels_give_the_answer_by_the_labels():
    x = prox.project(W, Simplex() & Box(0, CAP.reindex(W.index)))
    np.testing.assert_allclose(x, [0.3, 0.4, 0.3])


@pytest.mark.parametrize("index", [list("cbz"), list("ccb"), range(3), None])
def test_anything_else_goes_by_position(index):
    cap = CAP.to_numpy() if index is None else CAP.set_axis(index)
    np.testing.assert_allclose(prox.project(W, Simplex() & Box(0, cap)), W)


def test_only_axes_that_line_up_are_compared():
    square = pd.DataFrame(np.eye(3), list("cba"), list("abc"))
    prox.l1(square, CAP, center=W, axis=1)
    Polyhedron(square, upper=CAP) & Polyhedron(square.sort_index(), upper=W)


def test_a_transposed_table_is_refused():
    table = pd.DataFrame(np.eye(2), list("xy"), list("ab"))
    with pytest.raises(ValueError, match=r"^v and center have the same axes in other places"):
        prox.l1(table, 1, center=table.T)


def test_the_dimensions_and_coordinates_of_xarray_count_too():
    v = xr.DataArray(np.eye(3), {"asset": list("abc")}, ("day", "asset"))
    by_day, by_asset = v.sum("asset"), v.sum("day")
    prox.l1(v, by_day, center=v, weights=by_asset, axis=1)
    for keywords in ({"center": v.T}, {"weights": by_day}, {"penalty": by_asset}):
        with pytest.raises(ValueError, match=f"^v and {next(iter(keywords))} have the same axes"):
            prox.l1(v, **{"penalty": 1} | keywords, axis=1)
    for weights in (by_asset[::-1], CAP):
        with pytest.raises(ValueError, match=r"^v and weights have the same labels in another"):
            prox.l1(v, 1, weights=weights, axis=1)
