"""`minimize` against the paper's Algorithm 1, written out plainly."""

import numpy as np
import pytest
import scipy.sparse
import scipy.stats
from forms import FORMS
from mirror_oracle import reference as mirror_reference
from oracle import Subproblem
from processes import script

import disfom
from disfom import (
    Box,
    Euclidean,
    History,
    L1Ball,
    L1Squared,
    L1TrustRegion,
    Minibatch,
    Mirror,
    Polyhedron,
    Spider,
    minimize,
    prox,
)

D = 4
TARGET = np.array([2.0, -1, 0.5, 0])


class LeastSquares:
    def sample(self, rng, size):
        return rng.standard_normal((size, D)), rng.standard_normal(size)

    def gradient(self, x, batch):
        rows, noise = batch
        return rows.T @ (rows @ (x - TARGET) - noise) / len(noise)

    def value(self, x):
        return np.sum((x - TARGET) ** 2) / 2

    def full_gradient(self, x):
        return x - TARGET


class Scripted:
    """Its gradient is a given function of the iteration and x."""

    def __init__(self, function):
        self.function, self.k = function, 0

    def sample(self, rng, size):
        self.k += 1

    def gradient(self, x, batch):
        return self.function(self.k, x)


def run(problem=None, x0=(0.0,) * D, **keywords):
    defaults = {"step": L1Squared(0.3), "estimator": Minibatch(3), "max_iter": 7, "rng": 5}
    return minimize(problem or LeastSquares(), x0, **defaults | keywords)


def eta(k):
    return 0.6 / np.sqrt(k)


def psi(k):
    return 0.5 / k


BOX, BALL, ROWS = (-0.3, 0.6), (0.9, [0.1, 0.2, 0, -0.1]), Polyhedron([[1, -1, 1, 0]], -1, 0.4)
REGIONS = {
    "none": (None, {}),
    "box": (Box(*BOX), {"box": BOX}),
    "ball": (L1Ball(*BALL), {"ball": BALL}),
    "ball and box": (L1Ball(*BALL) & Box(*BOX), {"ball": BALL, "box": BOX}),
    "polyhedron": (ROWS, None),
    "polyhedron and box": (ROWS & Box(*BOX), None),
}
STEPS = {
    "squared": L1Squared(eta, 1.5),
    "trust": L1TrustRegion(eta, psi),
    "euclidean": Euclidean(eta),
    "mirror": Mirror(eta, p=1.5),
}


def plain_step(step, region, k, x, gradient):
    constraint, parts = REGIONS[region]
    if step == "mirror":
        return mirror_reference(x, gradient, eta(k), 1.5, *parts.get("box", ()))
    function = "l1_ball" if step == "trust" else "l1_squared"
    parameter = {"squared": 1.5, "trust": psi(k), "euclidean": 0}[step]
    v = x - eta(k) * gradient
    if parts is None:
        return getattr(prox, function)(v, parameter, center=x, constraint=constraint)
    return Subproblem(function, v, parameter, x, **parts).exact()[0]


@pytest.mark.parametrize("spider", [False, True])
@pytest.mark.parametrize(
    ("step", "region"),
    [(s, r) for s in STEPS for r in REGIONS if s != "mirror" or r in ("none", "box")],
)
def test_each_method_follows_algorithm_1(step, region, spider):
    states = []
    estimator = Spider(lambda k: k, 20, 3) if spider else Minibatch(lambda k: k + 1)
    constraint = REGIONS[region][0]
    result = run(
        step=STEPS[step], estimator=estimator, constraint=constraint, callback=states.append
    )

    problem, rng = LeastSquares(), np.random.default_rng(5)
    x, previous, estimate, drawn = np.zeros(D), None, None, 0
    for k, state in zip(range(1, 8), states, strict=True):
        size = k + 1 if not spider else 20 if k % 3 == 1 else k
        batch = problem.sample(rng, size)
        drawn += size
        if spider and k % 3 != 1:
            estimate = problem.gradient(x, batch) - problem.gradient(previous, batch) + estimate
        else:
            estimate = problem.gradient(x, batch)
        previous, x = x, plain_step(step, region, k, x, estimate)
        np.testing.assert_allclose(state.x, x, rtol=0, atol=1e-12)
        assert (state.nit, state.n_samples, state.constraint) == (k, drawn, constraint)
    assert (result.nit, result.n_samples, result.success) == (7, drawn, True)
    np.testing.assert_array_equal(result.x, states[-1].x)
    assert any(np.array_equal(result.x_sampled, state.x) for state in states)
    assert result.fun == problem.value(result.x)
    assert result.residual == disfom.residual(result.x, result.x - TARGET, constraint)


@pytest.mark.parametrize(
    ("step", "weights"),
    [
        (L1Squared(lambda k: k), [1, 2, 3, 4]),
        (Euclidean(lambda k: 1 / k), [12, 6, 4, 3]),
        (Mirror(0.1), [1, 1, 1, 1]),
        (L1TrustRegion(lambda k: 100 * k, lambda k: 5 - k), [4, 3, 2, 1]),
    ],
)
def test_the_random_output_has_the_papers_law(rng, step, weights):
    falling, states = Scripted(lambda k, x: [1.0]), []
    run(falling, [0.0], step=step, max_iter=4, callback=states.append)
    outputs = [
        run(falling, [0.0], step=step, max_iter=4, rng=rng).x_sampled[0] for _ in range(1500)
    ]
    counts = [outputs.count(state.x[0]) for state in states]
    assert sum(counts) == 1500
    assert scipy.stats.chisquare(counts, 1500 * np.divide(weights, sum(weights))).pvalue > 1e-3


def test_steps_and_estimators_hold_no_state_between_runs():
    settings = {"step": L1TrustRegion(eta, psi), "estimator": Spider(2, 9, 4)}
    first, second = run(**settings), run(**settings, rng=np.random.default_rng(5))
    np.testing.assert_array_equal([first.x, first.x_sampled], [second.x, second.x_sampled])


@pytest.mark.parametrize("step", STEPS.values())
@pytest.mark.parametrize("shape", [(), (0,), (2, 3)])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_x0_keeps_its_shape_and_dtype_and_is_not_changed(step, shape, dtype):
    x0 = np.ones(shape, dtype)
    result = run(Scripted(lambda k, x: x.astype(float)), x0, step=step, estimator=Spider(1, 1, 3))
    for x in (result.x, result.x_sampled):
        assert (x.shape, x.dtype) == (shape, dtype)
        assert np.all(x < 1)
    assert np.all(x0 == 1)
    assert not {"fun", "residual"} & result.keys()


@pytest.mark.parametrize("form", [*FORMS, "sparse", "own buffer", "x itself"])
def test_a_gradient_may_come_in_any_form(tmp_path, form):
    buffer = np.empty((2, 2))
    convert = FORMS | {
        "sparse": lambda a, _: scipy.sparse.csr_matrix(a),
        "own buffer": lambda a, _: np.positive(a, out=buffer),
        "x itself": lambda a, _: a,
    }
    settings = {"x0": [[1, 2], [3, -4]], "estimator": Spider(1, 1, 3)}
    found = run(Scripted(lambda k, x: convert[form](x, tmp_path)), **settings)
    expected = run(Scripted(lambda k, x: x.copy()), x0=settings["x0"])
    np.testing.assert_allclose(found.x, expected.x, rtol=1e-14)


@pytest.mark.parametrize("estimator", [Minibatch(1), Spider(1, 1, 5)])
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_gradient_that_is_not_finite_ends_the_run_at_the_last_good_iterate(estimator, bad):
    with pytest.warns(disfom.ConvergenceWarning, match="not finite"):
        result = run(Scripted(lambda k, x: np.full(D, bad if k == 4 else 1)), estimator=estimator)
    assert (result.success, result.status, result.nit) == (False, 3, 3)
    assert "iteration 4" in result.message
    np.testing.assert_array_equal(result.x, run(Scripted(lambda k, x: np.ones(D)), max_iter=3).x)


@pytest.mark.parametrize("step", [L1Squared(1e300), Euclidean(1e300), Mirror(1e300)])
def test_a_step_that_overflows_ends_the_run(step):
    with pytest.warns(disfom.ConvergenceWarning, match="overflows"):
        result = run(Scripted(lambda k, x: np.full(D, 1e300)), step=step)
    assert (result.success, result.nit, result.x.tolist()) == (False, 0, [0] * D)


def test_a_callback_may_stop_the_run_and_cannot_corrupt_it():
    def callback(intermediate_result):
        intermediate_result.x[:] = np.nan
        if intermediate_result.nit == 3:
            raise StopIteration

    result = run(callback=callback)
    assert (result.nit, result.success) == (3, True)
    np.testing.assert_array_equal(result.x, run(max_iter=3).x)


def test_the_progress_bar_shows_only_when_asked(capsys):
    run()
    assert capsys.readouterr() == ("", "")
    run(progress=True)
    assert "7/7" in capsys.readouterr().err


def test_history_records_and_plots():
    history = History(LeastSquares(), every=3)
    run(callback=history, constraint=Box(*BOX))
    ends = [run(max_iter=k, constraint=Box(*BOX)) for k in (3, 6)]
    assert (history.nit, history.n_samples) == ([3, 6], [9, 18])
    assert (history.value, history.residual) == ([e.fun for e in ends], [e.residual for e in ends])
    value_axes, residual_axes = history.plot(label="run").axes
    assert list(value_axes.lines[0].get_ydata()) == history.value
    assert list(residual_axes.lines[0].get_ydata()) == history.residual


@pytest.mark.parametrize(
    ("call", "error", "match"),
    [
        (lambda: run(x0=np.eye(2), constraint=Box(1)), ValueError, "^x0 is outside.*one vector"),
        (lambda: run(x0=[np.nan]), ValueError, "^x0 must be finite"),
        (lambda: run(object()), TypeError, "^problem must have"),
        (lambda: run(step=0.1), TypeError, "^step must be"),
        (lambda: run(estimator=32), TypeError, "^estimator must be"),
        (lambda: run(callback=1), TypeError, "^callback must be"),
        (lambda: run(max_iter=-1), ValueError, "^max_iter"),
        (lambda: run(rng="seed"), TypeError, "^rng must be"),
        (lambda: run(Scripted(lambda k, x: np.ones((D, 1)))), ValueError, "gradient has shape"),
        (lambda: run(Scripted(lambda k, x: None)), TypeError, "gradient must hold real"),
        (lambda: run(Scripted(lambda k, x: 1j * x)), TypeError, "gradient must be real"),
        (lambda: run(step=Euclidean(lambda k: 3 - k)), ValueError, "^stepsize at iteration 4"),
        (lambda: run(estimator=Minibatch(lambda k: 0)), ValueError, "^size at iteration 1"),
        (lambda: run(estimator=Minibatch(lambda k: 1.5)), ValueError, "^size at iteration 1"),
        (lambda: run(step=Mirror(1), constraint=L1Ball(1)), ValueError, "None or a Box"),
        (lambda: L1Squared(0), ValueError, "^stepsize"),
        (lambda: L1Squared(1, -1), ValueError, "^rho"),
        (lambda: L1TrustRegion(1, np.nan), ValueError, "^radius"),
        (lambda: Mirror(1, p=3), ValueError, "^p must"),
        (lambda: Spider(1, 1, 0), ValueError, "^period"),
        (lambda: History(Scripted(None)), TypeError, "^problem has neither"),
    ],
)
def test_bad_input_is_named(call, error, match):
    with pytest.raises(error, match=match):
        call()


def restored_generator():
    generator = np.random.default_rng()
    generator.bit_generator.state = np.random.default_rng(3).bit_generator.state
    return generator


@pytest.mark.parametrize(
    "source",
    [
        lambda seed=np.random.SeedSequence(3): seed,  # noqa: B008
        lambda: np.random.Generator(np.random.PCG64(3).jumped()),
        restored_generator,
    ],
)
def test_whatever_repeats_the_batches_repeats_the_random_output(source):
    first, *others = (run(rng=source(), max_iter=60) for _ in range(4))
    for other in others:
        np.testing.assert_array_equal([other.x, other.x_sampled], [first.x, first.x_sampled])


def test_a_sample_that_spawns_gets_the_seeds_children_from_the_second_on():
    problem, drawn = Scripted(lambda k, x: x), []
    problem.sample = lambda rng, size: drawn.append(rng.spawn(1)[0].random())
    run(problem, max_iter=3)
    assert drawn == [child.random() for child in np.random.default_rng(5).spawn(4)[1:]]


def test_a_run_whose_value_is_not_finite_is_no_success():
    problem = disfom.problems.LinearModel([[10.0]], [1.0], loss="squared")
    with pytest.warns(disfom.ConvergenceWarning, match="Lower the stepsize"):
        result = run(problem, [0.0], step=L1Squared(0.5), estimator=Minibatch(1), max_iter=150)
    assert (result.fun, result.success, result.nit) == (np.inf, False, 150)
    assert "value" in result.message


def fading(k):
    return 0.5 * (1 - k / 7)


@pytest.mark.parametrize(
    "step", [L1Squared(fading), L1TrustRegion(0.1, fading), Euclidean(fading), Mirror(fading)]
)
def test_a_schedule_may_end_at_zero(step):
    result = run(step=step, constraint=Box(*BOX))
    assert (result.success, result.nit) == (True, 7)
    before = run(step=step, constraint=Box(*BOX), max_iter=6)
    np.testing.assert_allclose(result.x, before.x, rtol=0, atol=1e-14)


def test_a_run_without_a_bar_leaves_the_process_as_it_was():
    script("""
        import multiprocessing, threading, disfom
        problem = disfom.problems.NonconvexQuadratic(3)
        disfom.minimize(problem, problem.x0, step=disfom.Euclidean(0.1),
                        estimator=disfom.Minibatch(1), max_iter=2)
        assert threading.active_count() == 1
        multiprocessing.set_start_method("spawn")
    """)
