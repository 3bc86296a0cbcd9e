"""The paper's step, against its definition in extended precision."""

import concurrent.futures
import threading
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest

from disfom import Box, InfeasibleError, L1Ball, L2Ball, Polyhedron, Simplex, _prox, prox
from disfom._operators import L1_BALL, L1_SQUARED

each_dtype = pytest.mark.parametrize("dtype", [np.float32, np.float64])


def by_bisection(x, gradient, stepsize, lower=-np.inf, upper=np.inf, *, rho=None, radius=None):
    """The clipped soft threshold whose level meets the optimality condition."""
    x, descent = x.astype(np.longdouble), -np.longdouble(stepsize) * gradient
    lo, hi = np.longdouble(0), np.abs(descent).max(initial=0)

    def at(level):
        return np.clip(x + np.sign(descent) * np.maximum(np.abs(descent) - level, 0), lower, upper)

    for _ in range(66):
        level = (lo + hi) / 2
        length = np.abs(at(level) - x).sum()
        is_too_low = length > radius if rho is None else rho * length > level
        lo, hi = (level, hi) if is_too_low else (lo, level)
    return at(hi)


def assert_exact(z, wanted, x, descent):
    scale = max(np.abs(a).max(initial=0) for a in (x, descent, wanted))
    assert np.abs(z - wanted).max(initial=0) <= 32 * np.finfo(z.dtype).eps * scale


GRADIENTS = {
    "normal": lambda rng, d: rng.standard_normal(d),
    "rising": lambda rng, d: np.sort(np.abs(rng.standard_normal(d))),
    "equal": lambda rng, d: rng.choice([-1.0, 1.0], d),
    "heavy-tailed": lambda rng, d: rng.standard_cauchy(d),
    "few values": lambda rng, d: rng.integers(-2, 3, d).astype(float),
    "one spike": lambda rng, d: rng.standard_normal(d) + 0.1 * d * (np.arange(d) == d // 3),
}


def boxes(rng, x, gradient):
    """No box; one on whose bounds the largest gradients rest; and one that x is partly outside."""
    yield -np.inf, np.inf
    large, room = np.abs(gradient) > np.quantile(np.abs(gradient), 0.7), rng.random((2, x.size))
    yield (x - ~large * room[0]).astype(x.dtype), (x + ~large * room[1] / 50).astype(x.dtype)
    yield x.dtype.type(-2), x.dtype.type(2.5)


@each_dtype
@pytest.mark.parametrize("kind", GRADIENTS)
@pytest.mark.parametrize("d", [1, 7, 100, 513, 2500, 34_000])
def test_the_step_is_exact_however_many_move(rng, dtype, kind, d):
    x, gradient = rng.standard_normal(d).astype(dtype), GRADIENTS[kind](rng, d).astype(dtype)
    for lower, upper in boxes(rng, x, gradient):
        box = None if np.isinf(lower).all() else Box(lower, upper)
        outside = np.abs(np.clip(x, lower, upper) - x.astype(float)).sum()
        settings = [{"rho": 2}, {"rho": 30 / d}, {"radius": outside + 0.5}]
        for own in [*settings, {"radius": outside + d / 50}] + [{"radius": 9e9}] * (d < 3000):
            z = prox.l1_step(x, gradient, 0.3, constraint=box, **own)
            assert_exact(z, by_bisection(x, gradient, 0.3, lower, upper, **own), x, 0.3 * gradient)
            assert ((lower <= z) & (z <= upper)).all()
            length = np.abs(z.astype(np.longdouble) - x).sum()
            assert length <= own.get("radius", np.inf) * (1 + 64 * np.finfo(dtype).eps)
            in_place = x.copy()
            assert (
                prox.l1_step(in_place, gradient, 0.3, constraint=box, out=in_place, **own)
                is in_place
            )
            assert in_place.tobytes() == z.tobytes()


@each_dtype
@pytest.mark.parametrize("more", [0, 1000])
def test_a_small_step_beside_a_large_weight_keeps_its_digits(dtype, more):
    def padded(*values):
        return np.pad(dtype(values), (0, more))

    x, gradient = padded(2.0**60, 0, -0.0), padded(-3, -2, 0.5)
    # Both large entries pass the threshold 1.5, though the first move is lost in its rounding.
    assert prox.l1_step(x, gradient, 1, radius=2).tobytes() == padded(2**60, 0.5, -0.0).tobytes()
    z = prox.l1_step(0 * x, padded(1e20, -1e20, 1), 1, radius=1)
    assert z.tolist() == padded(-0.5, 0.5, 0).tolist()


@pytest.mark.parametrize("d", [50, 5000])
def test_a_radius_holds_for_the_rounded_weights(rng, d):
    x = rng.uniform(1, 2, d).astype(np.float32)
    radius = d * 0.75 * 2.0**-23
    z = prox.l1_step(x, np.ones_like(x), 1, radius=radius)
    assert (
        sum(abs(Fraction(float(a)) - Fraction(float(b))) for a, b in zip(z, x, strict=True))
        <= radius
    )


@each_dtype
def test_with_no_penalty_it_is_the_projected_gradient_step(rng, dtype):
    x, gradient = rng.uniform(-1, 1, (2, 3000)).astype(dtype)
    for own in ({"rho": 0}, {"radius": np.inf}, {"radius": 1e4}):
        assert prox.l1_step(x, gradient, 0.5, **own).tolist() == (x - gradient / 2).tolist()
        z = prox.l1_step(x, gradient, 0.5, constraint=Box(-1, 1), **own)
        assert z.tolist() == np.clip(x - gradient / 2, -1, 1).tolist()
    assert prox.l1_step(x, gradient, 0, rho=1).tobytes() == x.tobytes()
    assert prox.l1_step(x, gradient, 1, radius=0).tobytes() == x.tobytes()


@pytest.mark.parametrize(
    ("size", "stepsize"), [(1e30, 1e-44), (1e-30, 1e50), (1e37, 1), (1e-40, 1)]
)
def test_extreme_scales_in_float32(size, stepsize):
    gradient = np.float32(size) * np.ones(4000, np.float32)
    wanted = -stepsize * float(gradient[0]) / (1 + 4000 / 64)
    z = prox.l1_step(np.zeros_like(gradient), gradient, stepsize, rho=1 / 64)
    np.testing.assert_allclose(z, wanted, rtol=4e-6, atol=1.5e-45)


@each_dtype
@pytest.mark.parametrize("own", [{"rho": 0.4}, {"radius": 1.9}])
@pytest.mark.parametrize(
    "region",
    [
        Simplex(),
        L1Ball(0.9),
        L2Ball(0.4) & Box(0),
        Simplex() & L1Ball(0.5, center=0.125),
        Polyhedron([[1, 2, 0, 0, 1, 0, 0, 3], [1, 1, 1, 1, 0, 0, 0, 0]], upper=[1, 0.6]),
    ],
    ids=repr,
)
def test_on_any_set_it_is_the_operator_at_the_plain_step(rng, dtype, own, region):
    x, gradient = rng.dirichlet(np.ones(8), 5).astype(dtype), rng.standard_normal((5, 8), dtype)
    operator = prox.l1_squared if "rho" in own else prox.l1_ball
    wanted = operator(x - gradient / 4, *own.values(), center=x, constraint=region, axis=1)
    z = prox.l1_step(x, gradient, 0.25, constraint=region, axis=1, **own)
    np.testing.assert_allclose(z, wanted, atol=32 * np.finfo(dtype).eps)
    row = x[2].copy()
    assert (
        prox.l1_step(row, gradient[2], 0.25, constraint=region, out=row, **own).tolist()
        == z[2].tolist()
    )


@each_dtype
@pytest.mark.parametrize("box", [None, Box(-1, 2)])
def test_a_vector_has_the_same_bits_in_a_batch_and_on_threads(rng, dtype, box):
    x, gradient = rng.standard_normal((2, 300_000, 3), dtype)
    stepsizes, rhos = [0.1, 1, 3], [2, 1e-3, 1e-5]
    z = prox.l1_step(x, gradient, stepsizes, rho=rhos, constraint=box, axis=0)
    for k, own in enumerate(z.T):
        alone = prox.l1_step(
            x[:, k], gradient[:, k], stepsizes[k], rho=rhos[k], constraint=box, workers=2
        )
        assert alone.tobytes() == own.tobytes()


@each_dtype
@pytest.mark.parametrize("d", [3, 40, 128, 129])
@pytest.mark.parametrize("name", ["rho", "radius"])
def test_a_short_vector_has_the_same_bits_in_a_batch(rng, dtype, d, name):
    x, gradient = rng.uniform(-1, 1, (2, 70, d)).astype(dtype)
    x[::9, 0], stepsizes, amounts = 1.25, rng.random(70), rng.uniform(0.25, 3, 70)
    for box in (None, Box(-1, 1)):
        z = prox.l1_step(x, gradient, stepsizes, constraint=box, axis=1, **{name: amounts})
        for k, own in enumerate(z):
            setting = {name: amounts[k]}
            alone = prox.l1_step(x[k], gradient[k], stepsizes[k], constraint=box, **setting)
            assert alone.tobytes() == own.tobytes()
        wanted = by_bisection(x[-1], gradient[-1], stepsizes[-1], *(-1, 1) * bool(box), **setting)
        assert_exact(own, wanted, x[-1], gradient[-1])


def test_the_answer_may_take_the_place_of_the_gradient(rng):
    x, gradient = rng.standard_normal((2, 2000))
    wanted = prox.l1_step(x, gradient, 1, rho=0.1)
    assert prox.l1_step(x, gradient, 1, rho=0.1, out=gradient).tolist() == wanted.tolist()


@each_dtype
@pytest.mark.parametrize("region", [None, Box(-1, 1), L1Ball(1e4)], ids=repr)
@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("place", [0, 4000, 5002])
def test_a_value_that_is_not_finite_raises_and_changes_nothing(rng, dtype, region, bad, place):
    x, gradient = rng.uniform(-1, 1, (2, 5003)).astype(dtype)
    x[place], spoilt = -np.sign(np.nan_to_num(bad)), gradient.copy()  # It rests at a bound.
    before, spoilt[place] = x.tobytes(), bad
    with pytest.raises(ValueError, match=r"^gradient must be finite in x's dtype"):
        prox.l1_step(x, spoilt, 1, rho=0.01, constraint=region, out=x)
    assert x.tobytes() == before
    with pytest.raises(ValueError, match=r"^x must be finite"):
        prox.l1_step(spoilt, gradient, 1, rho=0.01, constraint=region)


def test_bad_arguments_are_named():
    x, labelled = np.zeros(2), pd.Series([1.0, 2], ["a", "b"])
    for error, match, call in [
        (TypeError, "exactly one of rho and radius", lambda: prox.l1_step(x, x, 1)),
        (TypeError, "exactly one", lambda: prox.l1_step(x, x, 1, rho=1, radius=1)),
        (ValueError, "^stepsize must be", lambda: prox.l1_step(x, x, -1, rho=1)),
        (ValueError, "^stepsize has shape", lambda: prox.l1_step(x, x, [1, 2], rho=1)),
        (ValueError, "^rho must be", lambda: prox.l1_step(x, x, 1, rho=np.inf)),
        (ValueError, r"^gradient has shape \(1,\)", lambda: prox.l1_step(x, [1], 1, rho=1)),
        (TypeError, "^x ", lambda: prox.l1_step([1j, 0], x, 1, rho=1)),
        (ValueError, "^x and gradient", lambda: prox.l1_step(labelled, labelled[::-1], 1, rho=1)),
        (ValueError, "^out .* the answer", lambda: prox.l1_step(x, x, 1, rho=1, out=np.ones(9))),
        (TypeError, "but is 'v'$", lambda: prox.l1_step(x, x, 1, rho=1, workers="v")),
        (OverflowError, "stepsize times", lambda: prox.l1_step(x, x + 1e200, 1e200, radius=1)),
        (OverflowError, "too large", lambda: prox.l1_step(x + 1e308, x - 1e308, 1, rho=0)),
        (
            InfeasibleError,
            "empty: no point of the constraint is within radius of x$",
            lambda: prox.l1_step(x, x, 1, radius=1, constraint=Box(1)),
        ),
    ]:
        with pytest.raises(error, match=match):
            call()
    assert prox.l1_step(x, x, 1, radius=2, constraint=Box(1)).tolist() == [1, 1]
    assert prox.l1_step([], [], 1, rho=1).shape == (0,)


def on_processes(shares, *settings, most_ramps, **keywords):
    """Takes a step with a thread for each list of parts. Returns how often they exchanged bytes."""
    barrier, sent, counts = threading.Barrier(len(shares), timeout=60), {}, []

    def run(rank):
        def all_gather(own):
            sent[rank] = own
            counts.append(barrier.wait())
            whole = np.frombuffer(bytearray().join(sent[k] for k in range(len(shares))), np.uint8)
            barrier.wait()
            return whole

        processes = len(shares), all_gather, most_ramps
        dtype = shares[0][0][0].dtype
        _prox.Step(*settings, shares[rank], dtype, processes=processes, **keywords).write()

    with concurrent.futures.ThreadPoolExecutor(len(shares)) as pool:
        errors = [run.exception() for run in [pool.submit(run, k) for k in range(len(shares))]]
    return errors if any(errors) else len(counts) // len(shares)


@each_dtype
@pytest.mark.parametrize("kind", GRADIENTS)
@pytest.mark.parametrize("most_ramps", [2**20, 600])
@pytest.mark.parametrize("has_box", [False, True])
def test_processes_with_many_arrays_take_the_step_of_the_whole(
    rng, dtype, kind, most_ramps, has_box
):
    d, decay = 20_000, 0.25 * has_box
    x, gradient = rng.standard_normal(d).astype(dtype), GRADIENTS[kind](rng, d).astype(dtype)
    bounds = (np.array(-4, dtype), np.abs(x) + dtype(0.01)) if has_box else ()
    for own in ({"rho": 2}, {"rho": 0.002}, {"radius": 400}):
        z, replica = x.copy(), x[:700].copy()

        def part(begin, end, values=z, is_replica=False):
            ends = (bounds[0], bounds[1][begin:end]) if has_box else (None, None)
            return values[begin:end], gradient[begin:end], *ends, is_replica

        shares = [[part(0, 700), part(700, 700), part(700, 703)], [], [part(9001, d)]]
        shares.append([part(0, 700, replica, is_replica=True), part(703, 9001)])
        settings = (L1_SQUARED if "rho" in own else L1_BALL, *own.values(), 0.5)
        exchanges = on_processes(
            shares, *settings, most_ramps=most_ramps, has_box=has_box, decay=decay
        )
        whole = gradient + np.longdouble(decay) * x
        assert_exact(z, by_bisection(x, whole, 0.5, *bounds, **own), x, whole)
        assert replica.tobytes() == z[:700].tobytes()
        assert isinstance(exchanges, int)


def test_processes_exchange_twice_if_few_move_and_raise_together(rng):
    x, gradient = rng.standard_normal((2, 3, 200_000))
    shares = [[(*own, None, None, False)] for own in zip(x, gradient, strict=True)]
    assert on_processes(shares, L1_SQUARED, 2, 1, most_ramps=2**20) == 2
    before, gradient[1, -1] = x.tobytes(), np.nan
    errors = on_processes(shares, L1_SQUARED, 2, 1, most_ramps=2**20)
    assert [type(error) for error in errors] == [OverflowError] * 3
    assert x.tobytes() == before
