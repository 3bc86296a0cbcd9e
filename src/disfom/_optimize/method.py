"""Chooses the step and the estimator that a call of `minimize` leaves out, and checks the pair."""

from disfom._checks import checks
from disfom._optimize.accelerated import Accelerated
from disfom._optimize.adaptive import Adaptive
from disfom._optimize.estimators import Estimator, FullBatch, Minibatch
from disfom._optimize.steps import Step


def chosen(
    step: object, estimator: object, max_iter: object, tol: object, l1: object
) -> tuple[Step, Estimator, int]:
    """Returns `step`, `estimator` and `max_iter`, checked, with a default for any that is None."""
    if step is None:
        is_asked_to_solve = tol is not None or l1 is not None
        is_exact = estimator is None or isinstance(estimator, FullBatch)
        step = Accelerated() if is_asked_to_solve and is_exact else Adaptive()
    if not isinstance(step, Step):
        raise TypeError(f"step must be a step rule such as L1Squared(0.1), but is {step!r}")
    is_accelerated = isinstance(step, Accelerated)
    if estimator is None:
        estimator = FullBatch() if is_accelerated else Minibatch(64)
    if not isinstance(estimator, Estimator):
        raise TypeError(f"estimator must be one such as Minibatch(32), but is {estimator!r}")

    if is_accelerated and not estimator._is_exact:
        raise ValueError(
            f"Accelerated needs the exact gradients of FullBatch, but estimator is {estimator!r}"
        )
    if l1 is not None and not step._takes_l1:
        raise ValueError(
            f"the step {type(step).__name__} takes no l1; use Accelerated, or Euclidean on samples"
        )
    if max_iter is None:
        max_iter = 10_000 if is_accelerated and tol is not None else 1000
    return step, estimator, checks.count(max_iter, "max_iter", least=0)
