"""Promise 3: arrays as users hold them, batches, and `out`."""

import tracemalloc

import numpy as np
import pytest
import scipy.optimize
from forms import FORMS, WRITABLE

from disfom import Box, L1Ball, Polyhedron, prox, residual


def answers(v, center, lower, radii):
    box = Box(lower, 2)
    return [
        prox.l1_squared(v, 0.5),
        prox.l1_ball(v, 2, method="sort"),
        prox.l1_ball(v, radii, center=center, constraint=box, axis=1),
        prox.l1_squared(v, 0.1, constraint=L1Ball(radii, center) & box, axis=-1),
        prox.l1_squared(v, 0.1, center=center, constraint=box, method="bisect"),
        prox.project(v, Polyhedron(center, radii - 5, 0) & box, axis=1),
        prox.mirror_step(v, center, 1, constraint=box),
        residual(center, v, box),
        box.contains(v, axis=0),
    ]


@pytest.mark.parametrize("form", FORMS)
def test_any_form_gives_the_clean_arrays_answer(rng, tmp_path, form):
    clean = [
        rng.standard_normal((3, 7)),
        *rng.uniform([[[-1]], [[-2]]], [[[1]], [[-1]]], (2, 3, 7)),
    ]
    clean.append(np.array([1.0, 2, 3]))
    held = [FORMS[form](a, tmp_path) for a in clean]
    radii = held[3] if form not in ("list", "buffer") else clean[3]
    for found, expected in zip(answers(*held[:3], radii), answers(*clean), strict=True):
        assert type(found) is type(expected)
        np.testing.assert_array_equal(found, expected, strict=True)
    for after, before in zip(held, clean, strict=True):
        np.testing.assert_array_equal(np.asarray(after, float), before)


@pytest.mark.parametrize("form", WRITABLE)
@pytest.mark.parametrize("axis", [None, 0, 1])
@pytest.mark.parametrize("method", ["auto", "bisect"])
def test_any_writable_array_can_be_out(rng, tmp_path, form, axis, method):
    v = rng.standard_normal((3, 7)).astype(np.float32)
    out = WRITABLE[form](np.zeros_like(v), tmp_path)
    assert prox.l1_ball(v, 1, axis=axis, out=out, method=method) is out
    np.testing.assert_array_equal(out, prox.l1_ball(v, 1, axis=axis, method=method))


@pytest.mark.parametrize("shift", [-40, -1, 0, 1, 40])
@pytest.mark.parametrize("which", [0, 1])
@pytest.mark.parametrize("axis", [None, 1])
@pytest.mark.parametrize("constraint", [None, L1Ball(20) & Box(-1, 1)])
def test_out_may_overlap_an_input(rng, shift, which, axis, constraint):
    memory = rng.standard_normal((2, 400))
    v, center = (row[100:300].reshape(4, 50) for row in memory)
    keywords = {"center": center, "axis": axis, "constraint": constraint}
    expected = prox.l1_squared(v, 0.05, **keywords)
    out = memory[which, 100 + shift : 300 + shift].reshape(4, 50)
    np.testing.assert_array_equal(prox.l1_squared(v, 0.05, out=out, **keywords), expected)


def test_out_may_hold_a_scalar_center_or_the_radii(rng):
    v, out = rng.standard_normal((4, 50)), np.full((4, 50), 0.5)
    prox.l1_ball(v, 1, center=out[0, 0, ...], out=out)
    np.testing.assert_array_equal(out, prox.l1_ball(v, 1, center=0.5))
    out[0, :4] = 1, 2, 3, 4
    prox.l1_ball(v, out[0, :4], axis=1, out=out)
    np.testing.assert_array_equal(out, prox.l1_ball(v, [1, 2, 3, 4], axis=1))


@pytest.mark.parametrize(
    ("v", "dtype"),
    [
        (np.float32([3, 1]), np.float32),
        (np.int8([3, -128]), np.float64),
        (np.array([True, False]), np.float64),
        ([np.float32(3), np.float32(1)], np.float64),
        ([2**70, 1], np.float64),
        (range(3), np.float64),
        (3, np.float64),
        (np.float32(3), np.float32),
    ],
)
def test_v_alone_sets_the_dtype(v, dtype):
    x = prox.l1_ball(v, np.float32(1), center=np.float16(0), constraint=Box(np.longdouble(-5), 5))
    assert (x.dtype, x.shape) == (dtype, np.shape(v))
    assert np.abs(x).sum() == 1


def test_centers_and_bounds_are_rounded_to_the_dtype_but_radii_are_not():
    x = prox.l1_ball(np.float32([0.1, 9]), 1e300, center=[0.1, 0], constraint=Box(-1e300, 0.3))
    np.testing.assert_array_equal(x, np.float32([0.1, 0.3]))
    assert Box(0, 0.3).contains(x, tol=0)


def test_the_result_is_fresh_even_when_nothing_moves():
    v = np.ones(3)
    for x in [prox.l1_ball(v, 9), prox.l1_squared(v, 0), prox.project(v, None)]:
        assert not np.shares_memory(x, v)


@pytest.mark.parametrize("shape", [(0,), (0, 3), (3, 0)])
@pytest.mark.parametrize("axis", [None, -1])
@pytest.mark.parametrize("method", ["auto", "sort", "bisect", "admm"])
def test_empty_arrays_work(shape, axis, method):
    v = np.zeros(shape, np.float32)
    constraint = None if method == "sort" else L1Ball(1, v) & Box(v, 1)
    keywords = {"center": v, "constraint": constraint, "axis": axis, "method": method}
    x, info = prox.l1_squared(v, 1, return_info=True, **keywords)
    assert (x.shape, x.dtype, info.tau.shape) == (shape, v.dtype, v.sum(axis=axis).shape)
    assert prox.l1_ball(v, 1, **keywords).shape == shape


@pytest.mark.parametrize("axis", [0, 1, -1, (0, 2), (2, 1), (0, 1, 2), ()])
@pytest.mark.parametrize("operand_shape", [(), (5,), (4, 1), (3, 1, 1), (3, 4, 5)])
def test_a_batch_is_its_vectors_solved_one_by_one(rng, axis, operand_shape):
    v = rng.standard_normal((3, 4, 5))
    center, w, lower = rng.uniform(-0.1, 0.1, (3, *operand_shape))
    batch_shape = v.sum(axis=axis).shape
    rho, radius = rng.uniform(0, 1, batch_shape), rng.uniform(0.5, 2, batch_shape[-1:])
    constraint = L1Ball(radius, w) & Box(lower - 0.3, 1)
    x, info = prox.l1_squared(
        v, rho, center=center, constraint=constraint, axis=axis, return_info=True
    )
    assert info.tau.shape == info.mu.shape == info.iterations.shape == batch_shape
    assert np.all(constraint.contains(x, axis=axis))
    vector_axes = np.atleast_1d(np.array(axis, int)) % 3
    for index in np.ndindex(batch_shape):
        positions = iter(index)
        at = tuple(slice(None) if a in vector_axes else next(positions) for a in range(3))
        c, wi, low = (np.broadcast_to(a, v.shape)[at] for a in (center, w, lower))
        alone = L1Ball(radius[index[-1:]], wi) & Box(low - 0.3, 1)
        expected, own = prox.l1_squared(
            v[at], rho[index], center=c, constraint=alone, return_info=True
        )
        np.testing.assert_array_equal(x[at], expected)
        assert (info.tau[index], info.mu[index]) == (own.tau, own.mu)


def test_scipy_bounds_are_a_box():
    np.testing.assert_array_equal(prox.project([[3, -3]], scipy.optimize.Bounds(0, 1)), [[1, 0]])
    np.testing.assert_array_equal(prox.project([3, 3], scipy.optimize.Bounds(0, [1, 2])), [1, 2])
    assert prox.project(3, scipy.optimize.Bounds(0, 1)) == 1


@pytest.mark.parametrize("axis", [None, 1])
def test_scalar_and_broadcast_operands_are_not_expanded(axis):
    v = np.ones((100, 10_000))
    out = np.empty_like(v)
    tracemalloc.start()
    center = 0.5 if axis is None else np.zeros((100, 1))
    prox.l1_ball(v, 1, center=center, constraint=Box(0, 1), axis=axis, out=out)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < v[0].nbytes
