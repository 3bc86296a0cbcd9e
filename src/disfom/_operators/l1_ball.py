"""The limit ‖x − center‖₁ ≤ radius, whose threshold is the least that meets it."""

import math
from functools import partial

import numpy as np

from disfom._array.backend import Backend
from disfom._array.l1_norm import Norm, Outcome, solve
from disfom._array.moves import find_moves
from disfom._array.ramps import Search
from disfom._array.rounding import default_slack
from disfom._checks.types import AnyArray
from disfom._problem.operator import Answer, ArrayForm, Operator
from disfom._problem.record import WITH_L1_NORM, fields_of
from disfom._prox import SLACK_IN_EPS


def _linearisation(at: Answer) -> tuple[AnyArray, AnyArray]:
    binds = at.binds() & (at.slope > 0)
    alpha = at.xp.where(binds, 1 / at.xp.where(binds, at.slope, 1.0), 0.0)
    return alpha, -alpha


def _spend(backend: Backend, search: Search, radius: AnyArray, norm: Norm) -> Outcome:
    xp, radius = backend.xp, radius * norm.unit
    slack = default_slack(radius.dtype, xp) * (radius + norm.rounding / SLACK_IN_EPS)
    is_inside = (norm.whole < radius) | (radius == math.inf)  # The norm may have overflowed.
    is_within = (norm.whole <= radius) & (radius > 0)
    ramps = norm.ramps._replace(target=xp.where(is_inside, 0.0, radius - norm.base))
    moves = find_moves(backend, search, ramps, xp.zeros_like(norm.unit), releases=True)
    # At a vertex the ball binds even with no force, so that the norm follows the radius.
    is_loose = is_inside | (is_within & ~moves.at_vertex)
    return Outcome(moves, is_within, is_loose, norm.base > radius + slack)


L1_BALL = Operator(
    "l1_ball",
    "radius",
    most=math.inf,
    fields=WITH_L1_NORM,
    is_limit=True,
    value=lambda x, radius: np.where(x.is_within(radius), 0.0, math.inf),
    linearisation=_linearisation,
    array_forms=(ArrayForm(fields_of("Box"), partial(solve, _spend)),),
    scaling=1,
)
