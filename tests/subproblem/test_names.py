"""Segments and groups by name, and the amounts that are looked up by those names."""

import datetime
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

from disfom import Box, InfeasibleError, L1Ball, L2Ball, Partition, Simplex, prox

V = [1.0, 2, 3, 4]
DAYS = [datetime.date(2024, 3, day) for day in (9, 1, 5)]
# Three labels of each kind. The second sorts before the first, and no position has the third.
NAMES = {
    "strings": ["west", "east", "north"],
    "small integers": [2, 1, 3],
    "negative integers": [7, -1, 0],
    "large integers": [2**62 + 1, 2**62, 5],
    "whole floats": [4e8, 3.0, 5.0],
    "booleans": [True, False],
    "dates": DAYS,
    "times": [datetime.datetime.combine(day, datetime.time(7)) for day in DAYS],
}
COLUMNS = {
    "list": list,
    "numpy": np.array,
    "objects": lambda items: np.array(items, object),
    "pandas": pd.Series,
    "nullable": lambda items: pd.Series(items).convert_dtypes(),
    "category": pd.Categorical,
    "index": pd.Index,
    "polars": pl.Series,
    "arrow": pa.array,
    "dictionary": lambda items: pa.chunked_array([pa.array(items).dictionary_encode()]),
}


@pytest.mark.parametrize("column", COLUMNS)
@pytest.mark.parametrize("kind", NAMES)
def test_a_total_is_looked_up_by_labels_of_any_kind_in_any_column(kind, column):
    names = NAMES[kind]
    labels = COLUMNS[column](names[:2] * 2)
    region = Simplex(pd.Series([100, 10, 1][: len(names)], names))
    for parts in (labels, Partition(labels), pickle.loads(pickle.dumps(Partition(labels)))):
        x = prox.project(V, region, segments=parts)
        assert x.tolist() == [49, 4, 51, 6]
        assert region.contains(x, segments=parts).all()


@pytest.mark.parametrize(
    "labels",
    [
        pd.Series(pd.to_datetime(DAYS[:2] * 2, utc=True).tz_convert("Asia/Tokyo")),
        pd.Series(pd.PeriodIndex(["2024-02", "2024-01"] * 2, freq="M")),
        pd.cut(pd.Series([1.5, 0.5] * 2), [0, 1, 2]),
        pd.Series(np.uint64([2**63, 1] * 2)),
        pd.Series([2**70 + 1, 2**70] * 2),
        pd.Series([1, "1"] * 2),
    ],
    ids=lambda labels: str(labels.dtype),
)
def test_what_groupby_returns_is_found(labels):
    totals = pd.Series([50, 5, 50, 5]).groupby(labels, sort=False).sum()
    assert prox.project(V, Simplex(totals), segments=labels).tolist() == [49, 4, 51, 6]


def test_two_columns_make_one_label():
    table = pd.DataFrame({"shop": list("aaaa"), "year": [2021, 2020] * 2, "sold": [50, 5] * 2})
    totals = table.groupby(["shop", "year"])["sold"].sum().iloc[::-1]
    labels = pd.MultiIndex.from_frame(table[["shop", "year"]])
    assert prox.project(V, Simplex(totals), segments=labels).tolist() == [49, 4, 51, 6]


@pytest.mark.parametrize(
    ("labels", "names"),
    [
        (["b", "a", "b", "a"], ["a", "b"]),
        (pl.Series(["b", "a"] * 2, dtype=pl.Categorical), ["a", "b"]),
        (pl.Series(["high", "low"] * 2, dtype=pl.Enum(["low", "mid", "high"])), ["low", "high"]),
        (pd.Categorical(["high", "low"] * 2, ["low", "mid", "high"]), ["low", "high"]),
        (pl.Series([1, 0] * 2), [0, 1]),
        ([10**9, -3] * 2, [-3, 10**9]),
    ],
)
def test_plain_arrays_and_results_are_in_the_order_of_the_names(labels, names):
    parts = pickle.loads(pickle.dumps(Partition(labels)))
    assert (parts.names.tolist(), parts.count, parts.labels.tolist()) == (names, 2, [1, 0, 1, 0])
    for radii in ([2, 1], pd.Series([2, 1])):
        x, info = prox.l1_ball(V, radii, segments=parts, return_info=True)
        assert (x.tolist(), info.tau.tolist()) == ([0, 0, 1, 2], [2, 2])


def test_numbered_parts_may_be_given_names():
    radii = pd.Series({"b": 1, "a": 2})
    for own in ({"labels": [0, 0, 2, 2]}, {"offsets": [0, 2, 2, 4]}):
        parts = Partition(**own, names=["b", "empty", "a"])
        assert prox.l1_ball(V, radii, segments=parts).tolist() == [0, 1, 0.5, 1.5]


@pytest.mark.parametrize("largest", [5, 10**5])
@pytest.mark.parametrize("form", [list, Partition])
def test_a_plain_array_is_indexed_by_integer_labels(largest, form):
    labels, amounts = form([largest, 1] * 2), np.zeros(largest + 1)
    amounts[[largest, 1]] = 100, 10
    x, info = prox.l1(V, 0, constraint=Simplex(amounts), segments=labels, return_info=True)
    assert (x.tolist(), info.y[largest, 0]) == ([49, 4, 51, 6], 48)
    assert Simplex(amounts).contains(x, segments=labels).all()
    assert prox.l1(np.multiply(V, 1j), amounts / 50, segments=labels) == pytest.approx(
        [0, 1.8j, 1j, 3.8j]
    )
    assert prox.l1([3, 0, 4, 1], 1, groups=labels, weights=amounts / 40).tolist() == [
        1.5,
        0,
        2,
        0.75,
    ]


def test_memory_follows_the_data_and_not_the_labels():
    tracemalloc.start()
    labels = [4 * 10**8, 0] * 2
    x, info = prox.l1_ball(V, 1, segments=Partition(labels), return_info=True)
    prox.l1(V, 1, groups=labels)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert (x.tolist(), info.tau.tolist(), peak < 10**6) == ([0, 0, 1, 1], [3, 2], True)


AMOUNTS, LABELS = pd.Series({"b": 1.0, "c": 9, "a": 2}), list("baba")


@pytest.mark.parametrize(
    "call",
    [
        lambda t, **k: prox.l1(V, t, **k),
        lambda t, **k: prox.l1_squared(V, t, constraint=Box(0) & L1Ball(t / 4), **k),
        lambda t, **k: prox.linf(V, t, **k),
        lambda t, **k: prox.project(V, L2Ball(t) & Simplex(t), **k),
        lambda t, **k: prox.project(np.multiply(V, 1j), L2Ball(t, 1j), **k),
        lambda t, **k: prox.l1_ball(np.multiply(V, 1j), t, **k),
        lambda t, **k: L1Ball(3 * t).contains(np.multiply(V, 1j), **k),
        lambda t, segments: prox.l1(V, 1, weights=t, groups=segments),
    ],
)
@pytest.mark.parametrize("form", [pd.Series, xr.DataArray])
def test_every_amount_is_looked_up(call, form):
    wanted = call(np.array([2.0, 1]), segments=[1, 0, 1, 0])
    assert call(form(AMOUNTS), segments=LABELS).tolist() == wanted.tolist()


def test_a_group_lasso_takes_its_weights_from_value_counts():
    u = pd.Series([0, 1, 1, 1])
    x = prox.l1([1.5, 2, 2, 1], 1, groups=u, weights=np.sqrt(u.value_counts()))
    np.testing.assert_allclose(x, [0.5, *(np.array([2, 2, 1]) * (1 - 3**0.5 / 3))])


def test_a_batch_is_looked_up_along_the_axis_that_is_cut():
    v = pd.DataFrame({"x": V, "y": V})
    totals = pd.DataFrame({"x": AMOUNTS, "y": 2 * AMOUNTS})
    x = prox.project(v, Simplex(totals), axis=0, segments=LABELS)
    assert x.T.tolist() == [[0, 0, 1, 2], [0, 1, 2, 3]]
    assert prox.project(v.T, Simplex(totals.T), axis=1, segments=LABELS).tolist() == x.T.tolist()
    shared = prox.project(v.to_numpy(), Simplex(AMOUNTS[["b", "a"]]), axis=0, segments=LABELS)
    assert shared.T.tolist() == [[0, 0, 1, 2]] * 2
    by_column = prox.project(v, Simplex(totals.loc["a"]), axis=0, segments=LABELS)
    assert by_column.T.tolist() == [[0, 0, 2, 2], [1, 1, 3, 3]]
    with pytest.raises(ValueError, match=r"^v and constraint's total have the same labels in"):
        prox.project(v, Simplex(totals[["y", "x"]]), axis=0, segments=LABELS)


@pytest.mark.filterwarnings("error")
def test_codes_from_factorize_go_with_amounts_in_the_order_of_their_names():
    def solve(ids):
        codes, names = pd.factorize(pd.Series(ids * 2), sort=True)
        totals = pd.Series([100, 10], ids).reindex(names)
        return prox.project(V, Simplex(totals), segments=codes).tolist()

    assert solve(["b", "a"]) == solve([20, 10]) == [49, 4, 51, 6]
    with pytest.raises(ValueError, match="label 0, which constraint's total lacks"):
        solve([2, 1])


@pytest.mark.parametrize(
    ("labels", "index", "match"),
    [
        (LABELS, ["a", "B"], "^segments has the label 'b', which radius lacks"),
        (LABELS, ["a"], "^segments has the label 'b', which radius lacks"),
        ([1, 2, 1, 2], ["0", "1", "2"], "^segments has the label 1, which radius lacks"),
        ([1, 2, 1, 2], [0, 1], "^segments has the label 2, which radius lacks"),
        (LABELS, ["a", "b", "a"], "^radius has the label 'a' twice"),
    ],
)
def test_a_label_must_have_one_amount(labels, index, match):
    with pytest.raises(ValueError, match=match):
        prox.l1_ball(V, pd.Series(1, index), segments=labels)


@pytest.mark.parametrize("column", COLUMNS)
@pytest.mark.parametrize("kind", ["strings", "small integers", "times"])
def test_a_missing_label_is_refused(kind, column):
    with pytest.raises(ValueError, match=r"^groups (holds a missing|must hold whole.*nan)"):
        prox.l1(V, 1, groups=COLUMNS[column]([None, *NAMES[kind]]))


def test_an_error_names_the_segment_by_its_label():
    with pytest.raises(InfeasibleError, match="empty in segment 'a':"):
        prox.project(V, Simplex(AMOUNTS) & Box(0, 0.6), segments=LABELS)


def test_a_column_with_a_total_for_each_row_is_not_looked_up_by_integer_ids():
    rows = pd.DataFrame({"id": [3, 1, 3, 2, 1], "v": 1.0, "budget": [30, 10, 30, 20, 10]})
    with pytest.raises(ValueError, match="total has an entry for each position"):
        prox.project(rows["v"], Simplex(rows["budget"]), segments=rows["id"])


def test_labels_that_differ_only_in_type_say_so():
    with pytest.raises(ValueError, match="types str and int"):
        prox.project([1, 2], Simplex(pd.Series({7: 1, 8: 2})), segments=["7", "8"])
