"""`LinearModel` takes time and memory that follow the data as stored."""

import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pyarrow
import pytest
import scipy.sparse

from disfom.problems import LinearModel


def peak_bytes(call):
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def use(X, dense):
    """Checks each whole-data method against NumPy, and returns the peak memory of them all."""
    rng = np.random.default_rng(1)
    x, y = rng.standard_normal(dense.shape[1]), rng.standard_normal(len(dense))
    scores = dense @ x
    gradient = dense.T @ (scores - y) / len(y)

    def call():
        model = LinearModel(X, y, loss="squared")
        assert model.value(x) == pytest.approx(np.mean((scores - y) ** 2) / 2, rel=1e-13)
        np.testing.assert_allclose(model.full_gradient(x), gradient, rtol=0, atol=1e-11)
        np.testing.assert_allclose(model.predict(x, X), scores, rtol=0, atol=1e-11)

    return peak_bytes(call)


@pytest.mark.parametrize("dtype", [np.float32, np.uint8, bool])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_narrow_data_are_never_widened_whole(rng, dtype, form):
    X = (3 * rng.random((4000, 1000))).astype(dtype)
    assert use(form(X), X.astype(float)) < X.size


def test_one_bool_column_does_not_turn_a_frame_into_objects(rng):
    frame = pd.DataFrame(rng.random((2000, 500), np.float32)).assign(flag=True)
    assert use(frame, frame.to_numpy(float)) < 3 * 4 * frame.size


def test_sparse_columns_stay_sparse(rng):
    frame = pd.DataFrame({"kind": rng.integers(1000, size=4000).astype(str), "size": 0.5})
    frame = pd.get_dummies(frame, sparse=True)
    frame["ones"] = pd.arrays.SparseArray(np.ones(4000), fill_value=1)
    assert use(frame, frame.to_numpy(float)) < frame.size


def test_a_missing_entry_is_found_in_a_sparse_column():
    frame = pd.DataFrame({"a": pd.arrays.SparseArray([1, np.nan]), "b": [1, 2]})
    with pytest.raises(ValueError, match=r"^X must be finite"):
        LinearModel(frame, [0, 1], loss="squared")


def test_an_arrow_tables_columns_are_matched_by_name():
    table = pyarrow.table({"a": [1.0, 2], "b": [True, False], "c": [3, 4]})
    model = LinearModel(table, [0, 0], loss="squared")
    for X in [table, table.select(["c", "a", "b"]), table.to_pandas()[["b", "c", "a"]]]:
        assert model.predict([1, 10, 100], X).tolist() == [311, 402]
    with pytest.raises(ValueError, match="column 'b'"):
        model.predict([1, 10, 100], table.drop_columns("b"))


@pytest.mark.parametrize("table", [pd.DataFrame, pl.DataFrame, pyarrow.table, pyarrow.record_batch])
def test_a_column_may_have_any_name(table):
    columns = {"column_names": [1.0, 2], "columns": [True, False], "^.*$": [3, 4], "shape": [0, 0]}
    model = LinearModel(table(columns), [0, 0], loss="squared")
    for own in (columns, dict(reversed(columns.items()))):
        assert model.predict([1, 10, 100, 7], table(own)).tolist() == [311, 402]
