"""The penalty (ρ/2)‖x − center‖₁², whose threshold is ρ times the norm."""

from functools import partial

from disfom._array.backend import Backend
from disfom._array.l1_norm import Norm, Outcome, solve
from disfom._array.moves import find_moves
from disfom._array.ramps import Search
from disfom._checks.types import AnyArray, Array
from disfom._problem.operator import Answer, ArrayForm, Operator, Point
from disfom._problem.record import WITH_L1_NORM, fields_of


def _value(x: Point, rho: Array) -> Array:
    norms = x.l1_norms()
    return rho / 2 * norms * norms


def _linearisation(at: Answer) -> tuple[AnyArray, AnyArray]:
    damping = 1 + at.parameter * at.slope
    return at.parameter / damping, at.norm() / damping


def _spend(backend: Backend, search: Search, rho: AnyArray, norm: Norm) -> Outcome:
    xp, one = backend.xp, backend.xp.ones_like(norm.unit)
    # The ratio of the scale to the rate is ρ in the metric's unit, and neither overflows.
    larger = xp.where(rho < norm.metric_unit, norm.metric_unit, rho)
    scale = xp.where(rho < norm.metric_unit, rho / larger, one)
    ramps = norm.ramps._replace(
        target=-scale * norm.base, scale=scale, rate=norm.metric_unit / larger
    )
    is_free = (rho == 0) | (norm.whole == 0)
    moves = find_moves(backend, search, ramps, 0 * one, releases=False, ties_move=is_free)
    return Outcome(moves, is_free, xp.zeros_like(is_free))


L1_SQUARED = Operator(
    "l1_squared",
    "rho",
    fields=WITH_L1_NORM,
    value=_value,
    linearisation=_linearisation,
    array_forms=(ArrayForm(fields_of("Box"), partial(solve, _spend)),),
    scaling=0,
)
