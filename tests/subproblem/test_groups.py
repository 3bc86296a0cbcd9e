"""Complex values and groups, beside extended precision and a conic solver."""

import pickle
import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
from conic import minimise

from disfom import Box, L1Ball, L2Ball, Partition, Simplex, prox

DTYPES = [np.float32, np.float64, np.complex64, np.complex128]
OPERATORS = {"l1": 0.9, "l1_squared": 0.2, "l1_ball": 2.5, "linf": 2.5}
RAGGED = np.repeat(np.arange(9), [3, 0, 1, 17, 2, 70, 0, 8, 19])
# The shape of one vector, and the keywords that group it.
GROUPINGS = {
    "pairs": ((700, 2), {"group_axis": -1}),
    "threes": ((41, 3), {"group_axis": 1}),
    "long": ((5, 150), {"group_axis": 1}),
    "columns": ((2, 23, 31), {"group_axis": 0}),
    "tall columns": ((3, 40, 5), {"group_axis": 1}),
    "axes apart": ((3, 7, 4), {"group_axis": (0, 2)}),
    "filters": ((6, 3, 2, 2), {"group_axis": (1, 2, 3)}),
    "ragged": ((120,), {"groups": Partition(RAGGED, count=10)}),
    "shuffled": ((12, 10), {"groups": np.random.default_rng(0).permutation(RAGGED)}),
    "none": ((37,), {}),
}


def normal(rng, shape, dtype):
    real, imaginary = rng.standard_normal((2, *shape))
    return (real + 1j * imaginary if np.dtype(dtype).kind == "c" else real).astype(dtype)


def labels_and_weights(rng, shape, keywords):
    """Each coordinate's group, and a weight for each group in the shape that the operators take."""
    if "groups" in keywords:
        groups = keywords["groups"]
        labels = getattr(groups, "labels", groups).reshape(shape)
        each = (groups.count if isinstance(groups, Partition) else labels.max() + 1,)
    else:
        each = np.zeros(shape).sum(keywords.get("group_axis", ()), keepdims=True).shape
        labels = np.broadcast_to(np.arange(np.prod(each)).reshape(each), shape)
    return labels, rng.choice([0, 0.5, 1, 2], each, p=[0.1, 0.3, 0.3, 0.3])


def by_bisection(operator, v, parameter, labels, center, weights):
    """Each group is shortened by the threshold times its weight, in extended precision."""
    away = v.astype(np.clongdouble) - center
    squares = np.zeros(weights.size, np.longdouble)
    np.add.at(squares, labels, away.real**2 + away.imag**2)
    lengths, w = np.sqrt(squares), weights.ravel()
    lo, hi = np.longdouble(0), 2 * lengths.max()
    for _ in range(80):
        tau = parameter if operator == "l1" else (lo + hi) / 2
        left = np.maximum(lengths - tau * w, 0)
        wanted = tau / parameter if operator == "l1_squared" else parameter
        lo, hi = (tau, hi) if w @ left > wanted else (lo, tau)
    left = lengths - left if operator == "linf" else left
    return center + away * (left / np.where(lengths > 0, lengths, 1))[labels], lengths.max(), left


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("grouping", GROUPINGS)
@pytest.mark.parametrize("operator", OPERATORS)
def test_the_answer_is_exact_and_a_group_at_rest_has_its_centers_bits(
    rng, dtype, grouping, operator
):
    (shape, keywords), parameter = GROUPINGS[grouping], OPERATORS[operator]
    labels, weights = labels_and_weights(rng, shape, keywords)
    for is_plain in (True, False)[: 1 if operator == "linf" else 2]:
        center = np.zeros(shape, dtype) if is_plain else normal(rng, shape, dtype)
        v = np.where(labels % 5 == 2, center, normal(rng, shape, dtype))
        own = {} if is_plain else {"center": center, "weights": weights}
        x = getattr(prox, operator)(v, parameter, **own, **keywords)
        w = np.ones_like(weights) if is_plain else weights
        wanted, longest, left = by_bisection(operator, v, parameter, labels, center, w)
        assert (x.dtype, x.shape) == (dtype, shape)
        size = max(longest, np.abs(v).max(), np.abs(center).max())
        assert np.abs(x - wanted).max() <= 32 * np.finfo(dtype).eps * size
        rests = (left == 0)[labels]
        assert rests.any()
        assert x[rests].tobytes() == center[rests].tobytes()
        assert np.array_equal(x[(w.ravel() == 0)[labels]], v[(w.ravel() == 0)[labels]])


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("operator", OPERATORS)
def test_a_conic_solver_agrees(rng, dtype, operator):
    v, center, parameter = (
        normal(rng, (5, 3), dtype),
        normal(rng, (5, 3), dtype),
        OPERATORS[operator],
    )
    weights, x = rng.uniform(0.5, 2, (5, 1)), cp.Variable((5, 3), complex=np.iscomplexobj(v))
    own = {} if operator == "linf" else {"center": center, "weights": weights}
    norm = sum(w * cp.norm2(x[g] - center[g]) for g, w in enumerate(weights[:, 0]))
    terms = {
        "l1": parameter * norm,
        "l1_squared": parameter / 2 * cp.square(norm),
        "linf": parameter * cp.maximum(*(cp.norm2(row) for row in x)),
    }
    limit = [norm <= parameter] * (operator == "l1_ball")
    minimise(cp.sum_squares(x - v) / 2 + terms.get(operator, 0), limit)
    found = getattr(prox, operator)(v, parameter, group_axis=1, **own)
    np.testing.assert_allclose(found, x.value, atol=2e-5)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("grouping", ["threes", "long", "columns", "ragged"])
@pytest.mark.parametrize("operator", OPERATORS)
def test_huge_and_tiny_data_give_the_scaled_answer(rng, dtype, grouping, operator):
    (shape, keywords), info = GROUPINGS[grouping], np.finfo(dtype)
    v, call = normal(rng, shape, dtype), getattr(prox, operator)
    own = {} if operator == "linf" else {"center": -v[::-1] / 2}
    wanted = call(v, OPERATORS[operator], **own, **keywords)
    # These are near 1e200 or 1e25, and then so large that the lengths themselves overflow.
    for exponent in (int(info.maxexp * 0.65), -int(info.maxexp * 0.65), info.maxexp - 3):
        unit = 2.0**exponent
        parameter = OPERATORS[operator] * (1 if operator == "l1_squared" else unit)
        x = call(v * unit, parameter, **{k: a * unit for k, a in own.items()}, **keywords)
        np.testing.assert_allclose(x * 2.0**-exponent, wanted, rtol=0, atol=256 * info.eps)


@pytest.mark.parametrize(("dtype", "size"), [(np.complex128, 1e200), (np.complex64, 1e25)])
def test_a_point_that_dwarfs_the_ball_keeps_its_phase(dtype, size):
    x = prox.l1_ball(np.array([3 - 4j, 1, 0], dtype) * size, 5 / size)
    np.testing.assert_allclose(x * size, [3 - 4j, 0, 0], rtol=8 * np.finfo(dtype).eps)


@pytest.mark.parametrize("operator", OPERATORS)
def test_a_group_of_one_is_the_real_operator_and_a_complex_number_is_a_pair(rng, operator):
    call, parameter, v = getattr(prox, operator), OPERATORS[operator], rng.standard_normal((50, 2))
    real = call(v, parameter)
    assert call(v[..., None], parameter, group_axis=2).tobytes() == real.tobytes()
    np.testing.assert_allclose(call(v, parameter, groups=np.arange(100)), real, rtol=1e-15)
    assert call(v.view(complex), parameter).tobytes() == call(v, parameter, group_axis=1).tobytes()


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
@pytest.mark.parametrize("grouping", ["pairs", "columns", "axes apart", "ragged", "shuffled"])
@pytest.mark.parametrize("operator", ["l1", "l1_ball"])
def test_each_vector_of_a_batch_has_its_own_bits_and_multiplier(rng, dtype, grouping, operator):
    (shape, keywords), call = GROUPINGS[grouping], getattr(prox, operator)
    v, center, amounts = normal(rng, (*shape, 3), dtype), normal(rng, shape, dtype), [0.7, 1.1, 3]
    if "group_axis" in keywords:
        keywords = {"group_axis": tuple(np.atleast_1d(keywords["group_axis"]) % len(shape))}
    own = {"center": center[..., None], "axis": tuple(range(len(shape))), **keywords}
    x, info = call(v, amounts, return_info=True, **own)
    for i, amount in enumerate(amounts):
        alone, own_info = call(v[..., i], amount, center=center, return_info=True, **keywords)
        assert alone.tobytes() == call(v[..., i], amount, center=center, **keywords).tobytes()
        assert (x[..., i].tobytes(), info.tau[i]) == (alone.tobytes(), own_info.tau)
    assert call(v, amounts, out=v, **own) is v
    assert v.tobytes() == x.tobytes()


@pytest.mark.parametrize(
    ("shape", "keywords"),
    [
        ((2**16, 8), {"group_axis": 1}),
        ((8, 2**16), {"group_axis": 0}),
        ((2**19,), {"groups": Partition(offsets=np.arange(0, 2**19 + 1, 16))}),
    ],
)
@pytest.mark.parametrize("operator", ["l1", "l1_ball"])
def test_threads_change_no_bit_and_no_array_is_as_large_as_v(rng, shape, keywords, operator):
    v, out = rng.standard_normal((2, *shape))
    wanted = getattr(prox, operator)(v, 2.0, **keywords)
    tracemalloc.start()
    getattr(prox, operator)(v, 2.0, out=out, workers=2, **keywords)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < v.nbytes / 2
    assert out.tobytes() == wanted.tobytes()


def test_a_complex_point_is_projected_onto_either_ball():
    v = np.array([[4 + 4j, 1j], [1 + 0j, 0]])
    for ball, wanted in (
        (L1Ball(2.5, [1, 0], weights=[1, 9]), [2.5 + 2j, 0]),
        (L2Ball([26**0.5 / 2, 1], [1, 0]), [2.5 + 2j, 0.5j]),
    ):
        x = prox.project(v, ball, axis=1)
        np.testing.assert_allclose(x, [wanted, [1, 0]], rtol=1e-15)
        assert ball.contains(x, axis=1).all()
        assert ball.contains(v, axis=1).tolist() == [False, True]
    x = prox.project([3j, 4, -2j], L1Ball([1, 3]), segments=[1, 1, 0])
    np.testing.assert_allclose(x, [1j, 2, -1j], rtol=1e-15)


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_a_ball_may_have_a_complex_center(rng, dtype):
    for kind in (L1Ball, L2Ball):
        for center in (1j, [1j]):
            x = prox.project(np.array([3 + 5j], dtype), kind(1, center))
            np.testing.assert_allclose(x, [0.6 + 1.8j], rtol=4 * np.finfo(dtype).eps)
    center = 100 * normal(rng, (50, 4), np.complex128)
    v = (center + normal(rng, center.shape, dtype)).astype(dtype)
    for kind, order in ((L1Ball, 1), (L2Ball, 2)):
        ball = pickle.loads(pickle.dumps(kind(0.5, center)))
        x = prox.project(v, ball, axis=1)
        distances = np.linalg.norm(x - center.astype(dtype), order, axis=1)
        np.testing.assert_allclose(distances, 0.5, atol=1000 * np.finfo(dtype).eps)
        assert ball.contains(x, axis=1).all()
        assert not ball.contains(x + (v - x) / 100, axis=1).any()


@pytest.mark.parametrize("operator", ["l1", "l1_squared", "l1_ball"])
def test_groups_may_be_held_on_one_side_of_their_center(rng, operator):
    assert prox.l1([3, -4, 1], 1, groups=[0, 0, 1], constraint=Box(0)).tolist() == [2, 0, 0]
    (v, center), side = rng.standard_normal((2, 5, 3)), rng.integers(-1, 2, (5, 3))
    box = Box(np.where(side > 0, center, -np.inf), np.where(side < 0, center, np.inf))
    x, parameter = cp.Variable((5, 3)), OPERATORS[operator]
    norm = cp.sum(cp.norm(x - center, 2, axis=1))
    terms = {"l1": parameter * norm, "l1_squared": parameter / 2 * cp.square(norm)}
    limits = [cp.multiply(side, x - center) >= 0] + [norm <= parameter] * (operator == "l1_ball")
    minimise(cp.sum_squares(x - v) / 2 + terms.get(operator, 0), limits)
    found = getattr(prox, operator)(v, parameter, center=center, group_axis=1, constraint=box)
    np.testing.assert_allclose(found, x.value, atol=2e-5)
    assert box.contains(found, tol=0)


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
@pytest.mark.parametrize(
    "keywords",
    [{"axis": 1}, {"axis": 1, "groups": [1, 0, 1]}, {"axis": 1, "group_axis": 1}, {"segments": 1}],
)
@pytest.mark.parametrize("operator", OPERATORS)
def test_a_length_that_overflows_changes_no_other_vector(rng, dtype, keywords, operator):
    info, call = np.finfo(dtype), getattr(prox, operator)
    v = (rng.uniform(0.9, 1, (2, 3)) * (1 + 1j) * [[info.tiny], [info.max]]).astype(dtype)
    amounts = [0.2, 0.2] if operator == "l1_squared" else [float(info.tiny), float(info.max) / 2]
    if "segments" in keywords:
        x = call(v.T, amounts, segments=[0, 1] * 3).T
        keywords = {"axis": 1}
    else:
        x = call(v, amounts, **keywords)
    for i, amount in enumerate(amounts):
        assert x[i].tobytes() == call(v[i : i + 1], amount, **keywords).tobytes()
    wanted = call(
        v[1:] / 2**20, amounts[1] / (1 if operator == "l1_squared" else 2**20), **keywords
    )
    np.testing.assert_allclose(x[1:] / 2**20, wanted, rtol=32 * info.eps)


def test_there_is_one_weight_for_each_group():
    v, wanted = [[3.0, 4], [6, 8]], [[2.4, 3.2], [4.8, 6.4]]
    for own, weights in [({"group_axis": 1}, [[1], [2]]), ({"groups": [1, 1, 0, 0]}, [2, 1])]:
        np.testing.assert_allclose(prox.l1(v, 1, weights=weights, **own), wanted)
        with pytest.raises(ValueError, match="weights cannot differ inside it"):
            prox.l1(v, 1, weights=[[1, 1], [2, 3]], **own)


@pytest.mark.parametrize("shape", [(0, 3), (3, 0), ()])
def test_an_array_may_be_empty_or_have_no_axes(shape):
    for operator in (prox.l1, prox.l1_ball):
        for group_axis in (None, *range(len(shape))):
            x = operator(np.full(shape, 2j), 1, center=0, group_axis=group_axis)
            np.testing.assert_array_equal(x, np.full(shape, 1j), strict=True)


Z = np.array([[1j, 2], [3, 4]])


@pytest.mark.parametrize(
    ("call", "error", "match"),
    [
        (lambda: prox.l1(Z, 1, constraint=Box(0)), ValueError, "^a complex v cannot.*Box"),
        (lambda: prox.l1(Z, 1, constraint=L1Ball(1)), ValueError, "^a complex v cannot.*L1Ball"),
        (lambda: prox.project(Z, L2Ball(1) & Box(0)), ValueError, "^a complex v cannot.*Box"),
        (lambda: Simplex().contains(Z), ValueError, "^a complex x cannot.*Simplex"),
        (
            lambda: prox.l1(Z.real, 1, group_axis=0, constraint=Box(0, 1)),
            ValueError,
            "^group_axis.*Box",
        ),
        (lambda: prox.l1(Z.real, 1, center=Z), TypeError, "^center is complex, but v is real"),
        (lambda: prox.l1(Z.real, 1, center=Z, group_axis=0), TypeError, "^center is complex"),
        (lambda: prox.project(Z.real, L2Ball(1, 1j)), TypeError, "^constraint's center is complex"),
        (lambda: L1Ball(1, Z).contains(Z.real), TypeError, "^constraint's center is complex"),
        (lambda: L1Ball(1, weights=Z), TypeError, "^weights must be real"),
        (lambda: L2Ball(1, Z * np.nan), ValueError, "^center must be finite"),
        (lambda: prox.l1([-np.inf], 1, groups=[0], constraint=Box(0)), ValueError, "^v must be"),
        (lambda: prox.l1([1], 1, groups=[0], center=1, constraint=Box(0)), ValueError, "^groups"),
        (lambda: prox.l1(Z, 1j), TypeError, "^penalty must be real"),
        (lambda: prox.l1(Z, 1, weights=-1), ValueError, "^weights must be"),
        (lambda: prox.l1(Z, 1, weights=[1, 2, 3], group_axis=0), ValueError, "for each group"),
        (lambda: prox.l1(Z * np.nan, 1), ValueError, "^v must be finite"),
        (lambda: prox.l1_ball(Z, 1, center=np.inf), ValueError, "^center must be finite"),
        (lambda: prox.l1_ball(Z, 1, method="sort"), ValueError, "^method 'sort'.*complex"),
        (lambda: prox.l1(Z, 1, axis=0, group_axis=1), ValueError, "^group_axis must be among"),
        (lambda: prox.l1(Z, 1, groups=[0, 1]), ValueError, "^groups covers 2"),
        (lambda: prox.l1(Z, 1, groups=[0, 1, 1, None]), ValueError, "^groups holds a missing"),
        (lambda: prox.l1(Z, 1, groups=[0] * 4, group_axis=0), ValueError, "^groups.*group_axis"),
        (lambda: prox.l1(Z, 1, groups=[0] * 4, segments=[0] * 4), ValueError, "^groups.*segments"),
        (lambda: prox.l1(Z, 1, out=Z.real.copy()), TypeError, "^out has dtype"),
        (lambda: prox.l1(np.ma.array(Z), 1), TypeError, "^v is a masked array"),
    ],
)
def test_bad_input_is_named(call, error, match):
    with pytest.raises(error, match=match):
        call()
