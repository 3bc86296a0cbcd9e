"""Arguments line up by position, so labels that differ are refused."""

import copy
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from processes import ROOT, script

import disfom
from disfom import Box, L1Ball, L2Ball, Partition, Polyhedron, Simplex, prox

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
        PROBLEM, W / 9, constraint=Box(0, fit(CAP))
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


@pytest.mark.parametrize("names", CALLS)
def test_other_labels_are_refused(names):
    with pytest.raises(ValueError, match=f"^{names} have different labels.* at position 0"):
        CALLS[names](lambda series: series.sort_index().rename(str.upper))


def test_the_message_shows_a_stray_space():
    with pytest.raises(ValueError, match="different labels, 'b' and 'b ' at position 1"):
        prox.l1(W, 1, center=W.set_axis(["a", "b ", "c"]))


def same(value):
    return value


def pickled(value):
    return pickle.loads(pickle.dumps(value))


DAYS = pd.date_range("2024-03-30", periods=3)
INDEXES = {
    "strings": W.index,
    "integers": pd.Index([7, 3, 2**62]),
    "with NaN": pd.Index([1.5, np.nan, 2]),
    "with NA": pd.Index(["a", pd.NA, "c"], dtype="string"),
    "days": DAYS,
    "zoned": DAYS.tz_localize("Europe/Oslo"),
    "months": pd.period_range("2024-01", periods=3, freq="M"),
    "levels": pd.MultiIndex.from_arrays([list("aab"), [1, 2, 1]]),
    "categories": pd.CategoricalIndex(list("abc"), list("cbaz")),
}


@pytest.mark.parametrize("kept", [same, pickled, copy.deepcopy])
@pytest.mark.parametrize("index", INDEXES)
def test_a_set_and_a_partition_keep_labels_of_any_kind(index, kept):
    v = W.set_axis(INDEXES[index])
    for keywords in (
        {"constraint": Box(0, v) & Box(-1)},
        {"constraint": Simplex() & L1Ball(9, v)},
        {"constraint": Polyhedron(v, upper=9) & Polyhedron([1, 1, 1], 0)},
        {"segments": Partition(0 * v)},
        {"groups": Partition(0 * v)},
    ):
        np.testing.assert_allclose(prox.l1(v, 0, **kept(keywords)), W)
        with pytest.raises(ValueError, match=r"^v and .* labels"):
            prox.l1(v.iloc[::-1], 0, **kept(keywords))


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (DAYS, DAYS.as_unit("s")),
        (pd.CategoricalIndex(list("abc")), INDEXES["categories"]),
        (pd.Index([1, 2, 3]), pd.Index([1.0, 2, 3])),
    ],
)
def test_equal_labels_of_another_dtype_line_up(ours, theirs):
    assert Box(0, W.set_axis(theirs)).contains(W.set_axis(ours))


def test_a_labelled_set_opens_without_pandas(tmp_path):
    (tmp_path / "box").write_bytes(pickle.dumps(Box(0, CAP)))
    script(f"""
        import pickle, sys
        sys.modules["pandas"] = None
        box = pickle.load(open({str(tmp_path / "box")!r}, "rb"))
        assert box.contains([0.5, 0.5, 0]) and not box.contains([0, 0.5, 0.5])
    """)


def test_a_pickle_that_has_no_labels_goes_by_position():
    old = pickle.loads((ROOT / "tests/stored/labels-1.pickle").read_bytes())
    np.testing.assert_allclose(prox.project(W, Simplex() & old["box"]), W)
    assert Simplex().contains([0.5, 1, 1, 0.5], segments=old["partition"])[[0, -1]].tolist() == [
        0,
        1,
    ]
    assert old["partition"].count == 70_001


def test_a_pickle_with_labels_keeps_opening():
    old = pickle.loads((ROOT / "tests/stored/labels-2.pickle").read_bytes())
    with pytest.raises(ValueError, match="another order"):
        prox.project(W, old["box"])
    x = prox.project(W, old["totals"], segments=old["partition"])
    np.testing.assert_allclose(x, [0.8, 2, 0.2])
    with pytest.raises(ValueError, match="another order"):
        prox.project(CAP, old["totals"], segments=old["partition"])


TABLES = [pd.DataFrame, pl.DataFrame, pa.table, pa.record_batch]


@pytest.mark.parametrize("first", TABLES)
@pytest.mark.parametrize("second", TABLES)
def test_the_columns_of_any_two_tables_must_be_in_one_order(first, second):
    a, b = {"a": [3.0, 4]}, {"b": [0.0, 1]}
    x = prox.l1(first(a | b), 9, center=second({"a": [1.0, 2], "b": [5.0, 6]}))
    assert x.tolist() == [[1, 5], [2, 6]]
    for call in (
        lambda: prox.l1(first(a | b), 9, center=second(b | a)),
        lambda: Box(0, second(b | a)).contains(first(a | b)),
        lambda: prox.least_squares(first(a | b), [1, 2], l1=second(b | a)),
    ):
        with pytest.raises(ValueError, match="same labels in another order"):
            call()


def test_a_null_among_arrows_categories_is_not_read_as_one():
    column = pa.chunked_array([pa.array([1.0, None, 2]).dictionary_encode()])
    table, model = pa.table({"a": column}), disfom.problems.LinearModel([[1]], [1], loss="squared")
    for call in (lambda: Box(column), lambda: Box(table), lambda: model.predict([1], table)):
        with pytest.raises(ValueError, match="holds a missing value"):
            call()


def test_the_names_that_polars_makes_up_are_a_default_index():
    assert Box(0, pl.DataFrame(FRAME.to_numpy())).contains(FRAME)


def test_groups_line_up_with_the_vectors_axis_and_their_weights_with_the_batch():
    groups = pd.Series([0, 0], FRAME.index)
    prox.l1(FRAME, 1, axis=0, groups=groups, weights=pd.DataFrame(1, FRAME.columns, [0]))
    with pytest.raises(ValueError, match=r"^v and groups have the same labels in another"):
        prox.l1(FRAME, 1, axis=0, groups=groups[::-1])
    with pytest.raises(ValueError, match=r"^v and weights have the same labels in another"):
        prox.l1(FRAME, 1, axis=0, groups=groups, weights=CAP.to_frame())


@pytest.mark.parametrize("index", [range(3), [0, 1, 2], None])
def test_a_default_index_goes_by_position(index):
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
