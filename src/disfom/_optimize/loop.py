"""Runs Algorithm 1 of Xie, Bi and Liu, arXiv:2406.19475, which is called the paper here."""

import contextlib
import math
import warnings
from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from disfom._checks import checks
from disfom._checks.arguments import working_array
from disfom._checks.errors import ConvergenceWarning
from disfom._checks.types import Array
from disfom._optimize.adaptive import Adaptive
from disfom._optimize.estimators import Estimator, Minibatch, Oracle, StochasticProblem
from disfom._optimize.random_output import RandomOutput
from disfom._optimize.stationarity import measures
from disfom._optimize.steps import Run, Step
from disfom._problem.axes import Axes
from disfom._sets import Constraint, ConvexSet, as_set
from disfom._sets.base import check_labels

_DEFAULT_STEP, _DEFAULT_ESTIMATOR = Adaptive(), Minibatch(64)


def minimize(
    problem: StochasticProblem,
    x0: ArrayLike,
    *,
    step: Step = _DEFAULT_STEP,
    estimator: Estimator = _DEFAULT_ESTIMATOR,
    constraint: Constraint = None,
    max_iter: int = 1000,
    rng: int | np.random.SeedSequence | np.random.Generator | None = None,
    callback: Callable[[OptimizeResult], object] | None = None,
    progress: bool = False,
) -> OptimizeResult:
    """Minimise f(x) = E[F(x, ζ)] over a closed convex set, by a stochastic first-order method.

    f is smooth, and need not be convex. Each iteration estimates the gradient on a batch of samples
    ζ, and hands it to a step rule. This is Algorithm 1 of Xie, Bi and Liu, arXiv:2406.19475.

    Parameters
    ----------
    problem
        Any object with `sample(rng, size)`, which returns a batch, and `gradient(x, batch)`, the
        mean gradient on it. `value(x)` and `full_gradient(x)` are optional. None may change `x`.
    x0 : array_like
        A point of `constraint`, of any shape. The iterates keep its dtype.
    step : Adaptive, DualAveraging, L1Squared, L1TrustRegion, Euclidean or Mirror
        The default needs no tuning.
    estimator : Minibatch or Spider
        Any step works with either.
    constraint : optional
        A set such as a Box or a Simplex, several joined by &, or SciPy's Bounds or
        LinearConstraint.
    max_iter : int
        The number of iterations.
    rng : int or numpy.random.Generator, optional
        With one seed and one estimator, every step rule sees the same batches.
    callback : callable, optional
        Called after each iteration with an `OptimizeResult` of `x`, `nit`, `n_samples` and
        `constraint`. It may keep `x`, and may raise `StopIteration` to end the run.
    progress : bool
        Whether to show a progress bar.

    Returns
    -------
    scipy.optimize.OptimizeResult
        `x` is the last good iterate, and usually the one to use. `x_sampled` is the random iterate
        to which the paper's guarantees apply, drawn in proportion to the stepsize or the trust
        region's radius. `nit` and `n_samples` count iterations and samples. `success` is False if a
        gradient, a step or `fun` was not finite, and `message` says which. `fun` and `residual` are
        at `x`, if the problem can give them.

    Raises
    ------
    ValueError
        If `x0` is outside the constraint, or a gradient has the wrong shape.
    TypeError
        If `problem`, `step` or `estimator` is not of its kind.

    Warns
    -----
    ConvergenceWarning
        If the default step has not fitted a `LinearModel` whose columns are in very different
        units, or if the residual cannot be computed.

    Examples
    --------
    >>> import disfom
    >>> problem = disfom.problems.FiniteSum(lambda x, rows: x - [4.0, 1.0], 1)
    >>> minimize(problem, [0.0, 0.0], constraint=disfom.Box(0, 2)).x.round(3).tolist()
    [2.0, 1.0]
    """
    _check_roles(step, estimator, callback)
    region = as_set(constraint)
    x = _starting_point(x0, region)
    max_iter = checks.count(max_iter, "max_iter", least=0)
    generator = checks.generator(rng)
    oracle = Oracle(problem, generator)
    estimates = estimator._start(oracle)
    take = step._start(Run(x, region, max_iter, estimates))

    nit, success, message = 0, True, f"Completed {max_iter} iterations."
    with RandomOutput(x, generator) as output, _progress_bar(max_iter, progress) as advance:
        for k in range(1, max_iter + 1):
            gradient = estimates.next(k, x)
            if not np.isfinite(gradient).all():
                success, message = False, f"The gradient at iteration {k} is not finite."
                break
            try:
                x, weight = take(k, x, gradient)
            except (FloatingPointError, OverflowError):
                success, message = (
                    False,
                    f"The step at iteration {k} overflows; lower the stepsize.",
                )
                break
            nit = k
            output.offer(x, weight)
            advance()
            if callback is not None and _asks_to_stop(callback, x, k, oracle, constraint):
                message = f"The callback stopped the run after iteration {k}."
                break

    found = measures(problem, x, region)
    if success and not math.isfinite(found.get("fun", 0)):
        success, message = False, f"The value after iteration {nit} is not finite."
    # Warn if an unconstrained `Adaptive` run left the data unfitted. Other steps leave that to the
    # user's settings, and on a set the data need not be fitted.
    should_fit = success and nit == max_iter > 0 and isinstance(step, Adaptive) and region is None
    if should_fit and (advice := getattr(problem, "_why_unfitted", lambda _: None)(x)):
        warnings.warn(advice, ConvergenceWarning, stacklevel=2)
        message = f"{message[:-1]}, but {advice}."
    return OptimizeResult(
        x=x,
        x_sampled=output.x.copy(),
        nit=nit,
        n_samples=oracle.n_samples,
        success=success,
        message=message,
        **found,
    )


@contextlib.contextmanager
def _progress_bar(total: int, shown: bool) -> Iterator[Callable[[], object]]:
    if shown:
        # Even a disabled bar starts a thread, and fixes multiprocessing's start method.
        from tqdm import tqdm

        with tqdm(total=total) as bar:
            yield bar.update
    else:
        yield lambda: None


def _asks_to_stop(
    callback: Callable[[OptimizeResult], object],
    x: Array,
    k: int,
    oracle: Oracle,
    constraint: Constraint,
) -> bool:
    state = OptimizeResult(x=x.copy(), nit=k, n_samples=oracle.n_samples, constraint=constraint)
    try:
        callback(state)
    except StopIteration:
        return True
    return False


def _check_roles(step: object, estimator: object, callback: object) -> None:
    if not isinstance(step, Step):
        raise TypeError(f"step must be a step rule such as L1Squared(0.1), but is {step!r}")
    if not isinstance(estimator, Estimator):
        raise TypeError(f"estimator must be one such as Minibatch(32), but is {estimator!r}")
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be callable, but is {callback!r}")


def _starting_point(x0: ArrayLike, region: ConvexSet | None) -> Array:
    x = checks.finite(working_array(x0, "x0"), "x0").copy()
    check_labels({"x0": x0}, region, Axes(x.shape, None))
    if region is not None and not region.contains(x):
        raise ValueError(
            "x0 is outside the constraint; start from disfom.prox.project(x0, constraint)"
        )
    return x
