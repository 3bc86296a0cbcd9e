"""prox.entmax, and its array form in NumPy."""

import numpy as np
import pytest
from entmax_oracle import ALPHAS, assert_exact, exact, hard_vectors
from scipy.special import softmax

from disfom import Partition, Simplex, interop, prox
from disfom._array import operators, search
from disfom._array.backend import Backend
from disfom._operators import ENTMAX
from disfom._problem.record import Problem

each_dtype = pytest.mark.parametrize("dtype", [np.float32, np.float64])


def natively(v, alpha):
    p = Problem(ENTMAX, {"v": v, "parameter": np.full((1,) * v.ndim, alpha, v.dtype)})
    with np.errstate(all="ignore"):
        return operators.solve(Backend(), search.by_sorting, p)[0]


@each_dtype
@pytest.mark.parametrize("alpha", ALPHAS)
def test_the_kernel_is_right_to_rounding(rng, dtype, alpha):
    for v in hard_vectors(rng, alpha):
        assert_exact(prox.entmax(v.astype(dtype), alpha), v.astype(dtype), alpha)


@each_dtype
@pytest.mark.parametrize("alpha", ALPHAS)
def test_the_array_form_is_right_to_rounding_whatever_the_code_path(rng, dtype, alpha):
    for v in hard_vectors(rng, alpha):
        v = v[:100_000].astype(dtype)
        assert_exact(natively(v, alpha), v, dtype(alpha))


@each_dtype
@pytest.mark.parametrize("alpha", ALPHAS[:4])
def test_a_tiny_probability_keeps_its_digits_near_softmax(dtype, alpha):
    v = np.array([0, -1, -20, -60], dtype)
    wanted = exact(v, alpha)
    errors = np.abs(prox.entmax(v, alpha) / wanted - 1)
    assert (errors <= np.finfo(dtype).eps * (8 - 4 * np.log(wanted))).all()


@each_dtype
@pytest.mark.parametrize("length", [1, 7, 40, 5000])
def test_the_ends_are_softmax_and_sparsemax(rng, dtype, length):
    v, eps = rng.standard_normal((37, length)).astype(dtype), np.finfo(dtype).eps
    np.testing.assert_allclose(prox.entmax(v, 1, axis=1), softmax(v.astype(float), 1), 64 * eps)
    x, wanted = prox.entmax(v, 2, axis=1), prox.project(v, Simplex(), axis=1)
    np.testing.assert_allclose(x, wanted, rtol=0, atol=8 * eps)
    assert np.array_equal(x > 0, wanted > 0)


@each_dtype
@pytest.mark.parametrize("solve", [prox.entmax, natively])
@pytest.mark.parametrize(("alpha", "ties"), [(2, 1), (2, 2), (2, 64), (1.5, 4), (1.25, 16)])
def test_a_score_on_the_edge_of_the_support_gives_a_true_zero(dtype, solve, alpha, ties):
    edge = -(ties ** (1 - alpha)) / (alpha - 1)
    x = solve(np.array([0] * ties + [edge] * 3, dtype), alpha)
    assert x[ties:].tolist() == [0, 0, 0]
    assert ties > 1 or x[0] == 1


@each_dtype
def test_the_rest_of_the_batch_changes_no_bit(rng, dtype):
    sizes = np.r_[rng.integers(0, 70, 400), 4080, 4096, 300_000]
    alpha = rng.choice([1, 1.2, 1.5, 1.5, 2], sizes.size)
    labels = np.repeat(np.arange(sizes.size), sizes)
    v = rng.standard_normal(labels.size).astype(dtype)
    v[rng.random(v.size) < 0.2] = -np.inf
    alone = [prox.entmax(v[labels == k], a) for k, a in enumerate(alpha)]
    x = prox.entmax(v, alpha, segments=Partition(labels), workers=2)
    assert x.tobytes() == np.concatenate(alone).tobytes()


@pytest.mark.parametrize("length", [3, 100, 5000])
def test_a_vector_that_is_all_masked_gives_zeros(length):
    v = np.zeros((2, length))
    v[0] = -np.inf
    for x in prox.entmax(v, 1.3, axis=1), natively(v, 1.3):
        assert not x[0].any()
        np.testing.assert_allclose(x[1], 1 / length)


@pytest.mark.parametrize("length", [3, 100, 5000])
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_bad_score_is_an_error_that_leaves_v_as_it_was(length, bad):
    v = np.ones((40, length))
    v[33, -1] = bad
    with pytest.raises(ValueError, match="NaN or infinity in vector 33"):
        prox.entmax(v, axis=1, out=v)
    with pytest.raises(ValueError, match="NaN or infinity"):
        prox.entmax(v[33], out=v[33])
    assert (v[:, :-1] == 1).all()


@pytest.mark.parametrize("shape", [(9,), (5000,), (50, 9)])
def test_the_answer_may_replace_v(rng, shape):
    v = rng.standard_normal(shape)
    wanted = prox.entmax(v, axis=-1)
    assert prox.entmax(v, axis=-1, out=v) is v
    assert np.array_equal(v, wanted)


@pytest.mark.parametrize("alpha", [0.999, 2.001, np.nan, np.inf, [1.5, 0.5], [3, 1.5]])
def test_an_alpha_out_of_range_is_refused(alpha):
    with pytest.raises(ValueError, match="alpha must be from 1 to 2"):
        prox.entmax(np.ones((2, 3)), alpha, axis=1)


@pytest.mark.parametrize("alpha", [0.999, 2.001, np.nan])
def test_the_array_form_gives_nan_for_it(alpha):
    assert np.isnan(natively(np.ones(3), alpha)).all()


def test_complex_scores_and_the_adapters_are_refused():
    with pytest.raises(ValueError, match="complex values and groups cannot take the operator"):
        prox.entmax([1j, 2])
    with pytest.raises(ValueError, match="an adapter cannot take the operator entmax"):
        interop.to_copt(prox.entmax, 1.5)
