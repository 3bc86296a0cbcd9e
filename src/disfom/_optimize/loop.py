"""Runs Algorithm 1 of Xie, Bi and Liu, arXiv:2406.19475, which is called the paper here."""

from __future__ import annotations

import contextlib
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from disfom import prox
from disfom._checks import checks
from disfom._checks.arguments import working_array
from disfom._checks.errors import ConvergenceWarning
from disfom._checks.types import Array
from disfom._optimize import method
from disfom._optimize.divergence import DivergenceMonitor
from disfom._optimize.estimators import Estimator, ExactProblem, Oracle, StochasticProblem
from disfom._optimize.norms import largest
from disfom._optimize.objective import Objective
from disfom._optimize.random_output import RandomOutput
from disfom._optimize.stationarity import checked_l1
from disfom._optimize.steps import Run, Stalled, Step, Uphill
from disfom._optimize.tolerance import Tolerance
from disfom._optimize.verdict import Ending, Status, Verdict, verdict_on
from disfom._problem.axes import Axes
from disfom._sets import Constraint, as_set
from disfom._sets.base import check_alignment


def minimize(
    problem: StochasticProblem | ExactProblem,
    x0: ArrayLike,
    *,
    step: Step | None = None,
    estimator: Estimator | None = None,
    constraint: Constraint = None,
    l1: ArrayLike | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    rng: int | np.random.SeedSequence | np.random.Generator | None = None,
    callback: Callable[[OptimizeResult], object] | None = None,
    progress: bool = False,
) -> OptimizeResult:
    """Minimise a smooth f, with an optional ℓ1 penalty, over a closed convex set.

    f need not be convex, and may be a mean E[F(x, ζ)] over samples ζ. Each iteration estimates the
    gradient, and hands it to a step rule. This is Algorithm 1 of Xie, Bi and Liu, arXiv:2406.19475.

    Parameters
    ----------
    problem
        Any object with `sample(rng, size)`, which returns a batch, and `gradient(x, batch)`, the
        mean gradient on it. `FullBatch` and `tol` need `full_gradient(x)` instead. `value(x)` is
        optional. None may change `x`. For a plain function, use `problems.Smooth`.
    x0 : array_like
        The start, of any shape. A set takes all its entries as one vector. A vector outside the set
        is projected onto it. The iterates keep its dtype.
    step : Adaptive, Newton, Accelerated, DualAveraging, L1Squared, L1TrustRegion, Euclidean, Mirror
        On samples the default is `Adaptive`. With `tol`, `l1`, `FullBatch` or a problem that has no
        noise, it is `Newton` for a `LinearModel` or up to 300 variables, and otherwise
        `Accelerated`. None of the three needs tuning.
    estimator : Minibatch, Spider or FullBatch
        `Newton` and `Accelerated` take only `FullBatch`. Otherwise the default is `Minibatch(64)`.
    constraint : optional
        A set such as a Box or a Simplex, several joined by &, or SciPy's Bounds or
        LinearConstraint.
    l1 : float or array_like, optional
        At least 0, and broadcasts to `x0`. It adds Σ l1ᵢ·|xᵢ| to f, so a zero frees its coordinate.
        One number leaves the intercept of a `LinearModel` free. Only `Newton`, `Accelerated` and
        `Euclidean` take it.
    tol : float, optional
        The run stops once its `residual` is at most this, and fails if it never is. It is in the
        units of the gradient, but shrinks with f if the gradient's terms at `x0` are under 1. A
        large f that is solved to rounding meets it too. With none, `Newton` and `Accelerated` run
        until rounding stops them.
    max_iter : int, optional
        The most iterations: by default 1,000, and 10,000 for `Newton` and `Accelerated`.
    rng : int or numpy.random.Generator, optional
        With one seed and one estimator, every step rule sees the same batches.
    callback : callable, optional
        Called after each iteration with an `OptimizeResult` of `x`, `nit`, `n_samples`,
        `constraint` and `l1`. It may keep `x`, and may raise `StopIteration` to end the run.
    progress : bool
        Whether to show a progress bar.

    Returns
    -------
    scipy.optimize.OptimizeResult
        `x` is the last good iterate, and usually the one to use. `x_sampled` is the random iterate
        to which the paper's guarantees apply, drawn in proportion to the stepsize or the trust
        region's radius. `nit` and `n_samples` count iterations and samples. `fun` and `residual`
        are at `x`, if the problem can give them, and count `l1`. `message` says how the run ended.
        `success` is True if `status` is 0. Otherwise `status` is 1 if the iterations ran out before
        the problem was solved, 2 if the steps stopped before that, 3 if a number was not finite, 4
        if the run diverged or ended above its start, and 99 if the callback stopped it unsolved.

    Raises
    ------
    ValueError
        If `x0` is a matrix outside the constraint, a gradient has the wrong shape, or the step does
        not take `l1` or the estimator. A step or an estimator with a setting out of range raises it
        as soon as it is built.
    TypeError
        If `problem`, `step` or `estimator` is not of its kind.

    Warns
    -----
    ConvergenceWarning
        If `status` is 1 to 4. The warning says what to do.

    Examples
    --------
    >>> import disfom
    >>> problem = disfom.problems.FiniteSum(lambda x, rows: x - [4.0, 1.0], 1)
    >>> minimize(problem, [0.0, 0.0], constraint=disfom.Box(0, 2)).x.round(3).tolist()
    [2.0, 1.0]
    >>> minimize(problem, [0.0, 0.0], l1=1.5, tol=1e-9).x.round(6).tolist()
    [2.5, 0.0]
    """
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be callable, but is {callback!r}")
    tol = None if tol is None else checks.nonnegative(tol, "tol")
    x, objective = _checked_start(problem, x0, constraint, l1)
    step, estimator, max_iter = method.chosen(step, estimator, max_iter, tol, objective, x)
    generator = checks.generator(rng)
    oracle = Oracle(objective, generator)
    tolerance = Tolerance(tol, oracle, x, estimator._is_exact, step._solves)
    run = Run(x, objective, max_iter, estimator._start(oracle))
    take, monitor = step._start(run), DivergenceMonitor(run, estimator._is_exact)

    nit, ending = 0, Ending.ITERATIONS
    with RandomOutput(x, generator) as output, _progress_bar(max_iter, progress) as advance:
        for k in range(1, max_iter + 1):
            if tolerance.is_met(nit, x):
                ending = Ending.TOLERANCE
                break
            gradient = run.estimates.next(k, x)
            if not math.isfinite(gradient_size := largest(gradient)):
                ending = Ending.GRADIENT
                break
            try:
                x, weight = take(k, x, gradient)
            except Stalled as stall:
                ending = Ending.UPHILL if isinstance(stall, Uphill) else Ending.STALL
                break
            except (FloatingPointError, OverflowError):
                ending = Ending.OVERFLOW
                break
            nit = k
            monitor.note(k, x, gradient_size)
            output.offer(x, weight)
            advance()
            if callback is not None and _asks_to_stop(callback, x, k, oracle, constraint):
                ending = Ending.CALLBACK
                break

    found = objective.measures(x, tolerance.residual)
    verdict = verdict_on(run, x, ending, nit, found, tolerance, monitor)
    is_unchecked = verdict.status is Status.SUCCESS and tolerance.tol is None
    if is_unchecked and nit == max_iter > 0 and (advice := step._advice(run, x)):
        verdict = Verdict(Status.UNFINISHED, f"{verdict.message[:-1]}, but {advice}.")
    elif verdict.status in (Status.UNFINISHED, Status.OUT_OF_PRECISION):
        verdict = verdict._replace(message=verdict.message + step._remedy)
    if verdict.deserves_warning:
        warnings.warn(verdict.message, ConvergenceWarning, stacklevel=2)
    return OptimizeResult(
        x=x,
        x_sampled=output.x.copy(),
        nit=nit,
        n_samples=oracle.n_samples,
        success=verdict.status is Status.SUCCESS,
        status=int(verdict.status),
        message=verdict.message,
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
    state = OptimizeResult(
        x=x.copy(), nit=k, n_samples=oracle.n_samples, constraint=constraint, l1=oracle.objective.l1
    )
    try:
        callback(state)
    except StopIteration:
        return True
    return False


def _checked_start(
    problem: Any, x0: ArrayLike, constraint: Constraint, l1: ArrayLike | None
) -> tuple[Array, Objective]:
    region = as_set(constraint)
    x = checks.finite(working_array(x0, "x0"), "x0").copy()
    is_linear = hasattr(problem, "_check_points")  # It is a `LinearModel`.
    has_intercept = is_linear and problem.intercept
    objective = Objective(problem, region, checked_l1(l1, x, has_intercept))
    check_alignment({"x0": x0, "l1": l1}, region, Axes(x.shape, None))
    if is_linear:
        problem._check_points({"x0": x0, "l1": l1}, region)
    if region is None or region.contains(x):
        return x, objective
    if x.ndim > 1:
        raise ValueError(
            f"x0 is outside the constraint, which takes the whole array of shape {x.shape} as one "
            "vector, and not each row; if you mean that, start from prox.project(x0, constraint)"
        )
    return prox.project(x, region), objective
