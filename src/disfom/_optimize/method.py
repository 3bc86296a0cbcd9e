"""Chooses the step and the estimator that a call of `minimize` leaves out, and checks the pair."""

from disfom._checks import checks
from disfom._checks.types import Array
from disfom._optimize.accelerated import Accelerated
from disfom._optimize.adaptive import Adaptive
from disfom._optimize.estimators import Estimator, FullBatch, Minibatch
from disfom._optimize.newton import Newton
from disfom._optimize.objective import Objective
from disfom._optimize.steps import Run, Step, Take
from disfom._sets.base import projection_of

# A step on a BFGS estimate costs the cube of the variables, and the active set holds a polyhedron's
# rows in a dense matrix. Beyond this many of either, the many cheap steps of `Accelerated` win.
_FEW = 300


class _NewtonWhileItFits(Newton):
    """Hands the run to `Accelerated` if a subproblem passes the limits of the active set."""

    def _beyond_limits(self, run: Run, error: Exception) -> Take:
        return Accelerated()._start(run)


def chosen(
    step: object, estimator: object, max_iter: object, tol: object, objective: Objective, x0: Array
) -> tuple[Step, Estimator, int]:
    """Returns `step`, `estimator` and `max_iter`, checked, with a default for any that is None."""
    if step is None:
        is_one_term = getattr(objective.problem, "_population", None) == 1
        has_no_noise = is_one_term or (
            objective.has("full_gradient") and not objective.has("sample")
        )
        is_to_solve = tol is not None or objective.l1 is not None or has_no_noise
        is_exact = is_to_solve if estimator is None else isinstance(estimator, FullBatch)
        step = _solver(objective, x0) if is_exact else Adaptive()
    if not isinstance(step, Step):
        raise TypeError(f"step must be a step rule such as L1Squared(0.1), but is {step!r}")
    if estimator is None:
        estimator = FullBatch() if step._solves else Minibatch(64)
    if not isinstance(estimator, Estimator):
        raise TypeError(f"estimator must be one such as Minibatch(32), but is {estimator!r}")

    name = type(step).__name__
    if step._solves and not estimator._is_exact:
        raise ValueError(
            f"{name} needs the exact gradients of FullBatch, but estimator is {estimator!r}"
        )
    if objective.l1 is not None and not step._takes_l1:
        raise ValueError(
            f"the step {name} takes no l1; use Newton or Accelerated, or Euclidean on samples"
        )
    if max_iter is None:
        max_iter = 10_000 if step._solves else 1000
    return step, estimator, checks.count(max_iter, "max_iter", least=0)


def _solver(objective: Objective, x0: Array) -> Step:
    p, risk = projection_of(x0, objective.region), objective.risk
    has_hessian, is_small = risk is not None and risk.loss.is_convex, x0.size <= _FEW
    suits = is_small or (has_hessian and p.l2_radius is None)
    has_few_rows = p.A is None or p.A.shape[-2] <= _FEW
    return _NewtonWhileItFits() if suits and has_few_rows else Accelerated()
