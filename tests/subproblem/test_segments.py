"""Ragged vectors. Each segment has the bits of the call on it alone."""

import itertools
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest

from disfom import Box, InfeasibleError, L1Ball, L2Ball, Partition, Polyhedron, Simplex, prox

LENGTHS = [0, 1, 5, 2, 8, 9, 0, 0, 3, 33, 64, 65, 1, 17, 1024, 7, 1025, 4, 2, 2, 30, 0]
# Each takes v, a number for each vector, a center, weights and upper bounds.
CALLS = {
    "simplex": lambda v, t, c, w, hi, **k: prox.l1(v, 0, constraint=Simplex(t), **k),
    "capped": lambda v, t, c, w, hi, **k: prox.project(v, Simplex(t / 2) & Box(0, hi), **plain(k)),
    "ball": lambda v, t, c, w, hi, **k: prox.project(v, L1Ball(t, c, weights=w), **plain(k)),
    "l2 ball": lambda v, t, c, w, hi, **k: prox.project(v, L2Ball(t, c) & Box(-1, hi), **plain(k)),
    "linf": lambda v, t, c, w, hi, **k: prox.linf(v, t, **plain(k)),
    "l1": lambda v, t, c, w, hi, **k: prox.l1(v, t, center=c, constraint=Box(-1, hi), **k),
    "l1 alike": lambda v, t, c, w, hi, **k: prox.l1(v, 0.5, weights=w, **k),
    "l1_squared": lambda v, t, c, w, hi, **k: prox.l1_squared(v, t, **k),
    "boxed": lambda v, t, c, w, hi, **k: prox.l1_squared(
        v, t, center=c, constraint=Box(0, hi), **k
    ),
    "l1_ball": lambda v, t, c, w, hi, **k: prox.l1_ball(v, t, center=c, weights=w, **k),
    "turnover": lambda v, t, c, w, hi, **k: prox.l1_ball(
        v, 2 * t, center=c, constraint=Simplex(), **k
    ),
    "two balls": lambda v, t, c, w, hi, **k: prox.l1_squared(v, t, constraint=L1Ball(t, c), **k),
    "simplex and ball": lambda v, t, c, w, hi, **k: prox.l1(
        v, t, constraint=Simplex() & L1Ball(2 * t, c), **k
    ),
    "l2 ball and simplex": lambda v, t, c, w, hi, **k: prox.l1_squared(
        v, t, constraint=Simplex(0.8) & L2Ball(t), **k
    ),
}


def plain(keywords):
    return {name: value for name, value in keywords.items() if name != "return_info"}


def data(rng, shape, count_shape, dtype=np.float64):
    v, t = rng.standard_normal(shape, dtype), rng.uniform(0.8, 1.5, count_shape)
    return v, t, rng.uniform(0, 1e-3, shape), rng.uniform(0.5, 2, shape), rng.uniform(0.8, 1, shape)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("how", ["offsets", "sorted", "shuffled"])
@pytest.mark.parametrize("name", CALLS)
def test_each_segment_has_the_bits_and_the_multipliers_that_it_has_alone(rng, name, how, dtype):
    labels = np.repeat(np.arange(len(LENGTHS)), LENGTHS)
    labels = rng.permutation(labels) if how == "shuffled" else labels
    parts = Partition(labels, count=len(LENGTHS))
    parts = Partition(offsets=np.cumsum([0, *LENGTHS])) if how == "offsets" else parts
    v, t, *others = data(rng, (labels.size, 2), (len(LENGTHS), 2), dtype)
    found = CALLS[name](v, t, *others, axis=0, segments=parts, return_info=True)
    x, info = found if isinstance(found, tuple) else (found, None)
    assert x.dtype == dtype
    for segment, head in itertools.product(range(len(LENGTHS)), range(2)):
        own = labels == segment
        if not own.any():
            assert info is None or info.tau[segment, head] == info.mu[segment, head] == 0
            continue
        arrays = (a[own, head] for a in others)
        alone = CALLS[name](v[own, head], t[segment, head], *arrays, return_info=True)
        assert x[own, head].tobytes() == (alone[0] if info else alone).tobytes()
        for key, values in vars(info).items() if info else ():
            assert values is None or np.array_equal(values[segment, head], getattr(alone[1], key))


@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize("name", ["capped", "l1", "l1 alike", "boxed", "turnover"])
def test_workers_and_out_change_no_bit(rng, name, shuffled):
    labels = np.repeat(np.arange(30_000), rng.geometric(0.1, 30_000))
    labels = rng.permutation(labels) if shuffled else labels
    v, *others = data(rng, labels.size, 30_000)
    x = CALLS[name](v, *others, segments=labels)
    assert CALLS[name](v, *others, segments=labels, workers=2, out=v) is v
    assert v.tobytes() == x.tobytes()


def test_with_no_axis_the_flattened_array_is_cut():
    x = prox.project(np.asfortranarray([[1.0, 2], [4, 3]]), Simplex([1, 2]), segments=[0, 1, 0, 1])
    assert x.tolist() == [[0, 0.5], [1, 1.5]]


def test_memory_follows_the_data_with_one_huge_segment_among_tiny_ones(rng):
    lengths = np.append(np.ones(50_000, int), 200_000)
    v, parts = rng.standard_normal(lengths.sum()), Partition(offsets=np.append(0, lengths.cumsum()))
    for region in (Simplex(), Simplex() & L2Ball(1)):
        tracemalloc.start()
        x = prox.project(v, region, segments=parts)
        assert region.contains(x, segments=parts).all()
        _, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        assert peak < 20 * v.nbytes
        np.testing.assert_allclose(x[:50_000], 1, rtol=1e-12)
        assert x[50_000:].tobytes() == prox.project(v[50_000:], region).tobytes()


def test_contains_judges_each_segment():
    x, parts = [[0.5, 1], [1, 1], [0.5, 1]], Partition([2, 0, 2], count=4)
    inside = Simplex([[1], [9], [1], [9]]).contains(x, axis=0, segments=parts)
    assert inside.tolist() == [[True, True], [True, True], [True, False], [True, True]]


@pytest.mark.parametrize(
    "region", [Simplex(), Simplex() & L1Ball(2), Simplex() & L2Ball(1)], ids=repr
)
def test_there_may_be_nothing_to_cut(region):
    for parts, count in (([], 0), (Partition([], count=3), 3), (Partition(offsets=[0]), 0)):
        x, info = prox.l1([], 1, constraint=region, segments=parts, return_info=True)
        assert x.shape == (0,)
        assert info.y.tolist() == [[0]] * count


@pytest.mark.parametrize("ball", [None, L1Ball(9), L2Ball(9)], ids=repr)
def test_a_segment_at_fault_is_named_and_the_input_is_kept(ball):
    v, labels = np.arange(10.0).reshape(2, 5), [0, 2, 0, 2, 1]
    with pytest.raises(InfeasibleError, match="in segment 1 of vector 0 of the batch"):
        prox.project(v, Simplex() & Box(0, 0.6) & ball, axis=1, segments=labels, out=v)
    assert v.ravel().tolist() == list(range(10))
    with pytest.raises(ValueError, match=r"^v must be finite.* in segment 2$"):
        prox.project([1, np.nan, 1, 1, 1], Simplex() & ball, segments=labels)


@pytest.mark.parametrize(
    ("call", "error", "match"),
    [
        (lambda: Partition([0, -1], count=2), ValueError, "^labels must be at least 0"),
        (lambda: prox.l1([1, 2], 1, segments=[0, 0.5]), ValueError, "^segments must hold whole"),
        (
            lambda: prox.l1([1, 2], 1, segments=[0.0, np.nan]),
            ValueError,
            "^segments must hold whole",
        ),
        (lambda: Partition(["a", "b"], count=2), TypeError, "^labels must be numbers from 0"),
        (lambda: prox.l1([1, 2], 1, segments=[0]), ValueError, "^segments covers 1 .* 2"),
        (lambda: prox.l1([1, 2], 1, segments=[[0, 1]]), ValueError, "^segments must have one axis"),
        (lambda: prox.l1([1, 2], [1, 2], segments=[0, 2]), ValueError, r"^penalty has.*\(3,\)"),
        (lambda: prox.l1([[1]], 1, segments=[0], axis=(0, 1)), ValueError, "^segments cuts one"),
        (lambda: prox.l1_ball([1], 1, segments=[0], method="sort"), ValueError, "'sort'.*segments"),
        (
            lambda: prox.project([1], Polyhedron([1]), segments=[0]),
            ValueError,
            "^segments.*Polyhed",
        ),
        (lambda: Polyhedron([1]).contains([1], segments=[0]), ValueError, "^segments.*Polyhedron"),
        (lambda: Partition(offsets=[0, 2, 1]), ValueError, "^offsets must not fall"),
        (lambda: Partition(offsets=[1, 2]), ValueError, "^offsets must start with 0"),
        (lambda: Partition(offsets=[]), ValueError, "^offsets must start with 0"),
        (lambda: Partition(offsets=[0, 2], count=2), ValueError, "^count is 2"),
        (lambda: Partition([0, 2], count=2), ValueError, "^labels must be below count"),
        (lambda: Partition([0], count=2, names=["a"]), ValueError, "^count is 2, but names"),
        (lambda: prox.l1([1, 2, 3], 1, segments=[[0, 1], [2]]), ValueError, "^segments.*not lists"),
        (lambda: Partition([0], offsets=[0, 1]), TypeError, "either labels or offsets"),
        (Partition, TypeError, "either labels or offsets"),
    ],
)
def test_bad_input_is_named(call, error, match):
    with pytest.raises(error, match=match):
        call()


def test_the_labels_of_a_table_must_line_up():
    table = pd.DataFrame({"score": [1.0, 2, 3], "user": [1, 0, 1]}, list("abc"))
    totals = table["user"].value_counts()
    for users in (table["user"][::-1], Partition(table["user"][::-1])):
        with pytest.raises(ValueError, match=r"^v and segments have the same labels"):
            prox.project(table["score"], Simplex(), segments=users)
    x = prox.project(table["score"], Simplex(totals), segments=table["user"])
    assert x.tolist() == [0, 1, 2]


def test_a_partition_keeps_its_own_copy_and_pickles():
    labels = np.array([1, 0, 1])
    parts = Partition(labels, count=3)
    labels[:] = 7
    for own in (parts, pickle.loads(pickle.dumps(parts))):
        assert repr(own) == "Partition(labels=[1, 0, 1], offsets=None, count=3)"
        assert prox.project([1, 2, 3], Simplex(), segments=own).tolist() == [0, 1, 1]
