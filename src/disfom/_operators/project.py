"""The projection, which adds nothing to ½‖x − v‖², and so leaves all the work to the set."""

import dataclasses
import math

from disfom._array.backend import Backend
from disfom._array.l2_ball import onto_l2_ball
from disfom._array.moves import clip, find_moves, speeds_of
from disfom._array.ramps import Ramps, Search
from disfom._array.rounding import default_slack
from disfom._checks.types import AnyArray
from disfom._operators.l1_ball import L1_BALL
from disfom._problem.fields import FIELDS, LOWER, RADIUS
from disfom._problem.operator import ArrayForm, Operator
from disfom._problem.record import Fields, Problem, fields_of


def as_ball(
    operator: Operator, given: Fields, of_set: Fields, cause: str
) -> tuple[Operator, Fields]:
    """For groups: the operator and its fields, with those of a ball that is projected onto.

    The groups' lengths say nothing of where they lie, so any other set is refused. The result has
    `l2_radius` for a Euclidean ball.
    """
    if not of_set:
        return operator, given
    if operator is PROJECT and fields_of("L1Ball").issuperset(of_set):
        return L1_BALL, given | _as_own(of_set)
    if operator is PROJECT and fields_of("L2Ball").issuperset(of_set):
        own = {"center": of_set.get("l2_center"), "l2_radius": of_set["l2_radius"]}
        return operator, given | own
    owners = " & ".join(dict.fromkeys(str(FIELDS[name].owner) for name in of_set))
    raise ValueError(
        f"{cause} cannot be combined with a constraint, here {owners}, because a group moves only "
        "along its own direction; real groups take a Box whose finite bounds are the center, such "
        "as Box(0), and project takes an L1Ball or an L2Ball for a complex v"
    )


def _as_own(fields: Fields) -> Fields:
    """The fields, with those of an `L1Ball` renamed to those of the operator `l1_ball`."""
    own = {"ball_radius": "parameter", "ball_center": "center", "ball_weights": "weights"}
    return {own.get(name, name): value for name, value in fields.items()}


def _onto_l1_ball(backend: Backend, search: Search, p: Problem) -> tuple[AnyArray, AnyArray]:
    return L1_BALL.array_forms[0].solve(backend, search, Problem(L1_BALL, _as_own(p.fields)))


def _onto_simplex(backend: Backend, search: Search, p: Problem) -> tuple[AnyArray, AnyArray]:
    """Raises the coordinates from their lower bounds. One that is −inf in v never moves."""
    xp, (speeds, _) = backend.xp, speeds_of(backend, p)

    def per_speed(a: AnyArray) -> AnyArray:
        return a if speeds is None else a / speeds

    slack = 1.5 * default_slack(p.v.dtype, xp) * p.total
    # A moving coordinate stays above 0, so an infinite gradient of a zero reaches no other.
    least = float(xp.finfo(p.v.dtype).eps) ** 2 * p.total
    if p.lower is None:
        # Skip the derivative at a vertex for sparsemax, since only a total of 0 gives a vertex.
        ramps = Ramps(per_speed(p.v), None, speeds, None, p.total)
        m = find_moves(backend, search, ramps, None, releases=not p.operator.empty_vectors)
        x = xp.where(m.moving, xp.maximum(m.size, least), 0.0)
        if backend.has_gradients:
            x = backend.with_value(xp.where(m.moving, m.size, m.released), x)
        return x, None if p.operator.empty_vectors else m.unmet > slack
    start = xp.where(p.lower >= 0, p.lower, xp.zeros_like(p.v))
    used, room = backend.sums(start, xp.where(p.v > -math.inf, p.upper, start))
    ramps = Ramps(per_speed(p.v - start), per_speed(p.upper - start), speeds, None, p.total - used)
    m = find_moves(backend, search, ramps, None, releases=True)
    rest = xp.where(m.full, p.upper, start)
    x = xp.where(m.moving, xp.minimum(start + xp.maximum(m.size, least), p.upper), rest)
    if backend.has_gradients:
        x = backend.with_value(rest + xp.where(m.moving, m.size, m.released), x)
    return x, (room < p.total - slack) | (used > p.total + slack)


PROJECT = Operator(
    "project",
    "",
    fields=frozenset({"v", "metric"}),
    value=lambda x, _: 0.0,
    linearisation=lambda _: (0.0, 0.0),
    array_forms=(
        ArrayForm(
            fields_of("Box"), lambda backend, _, p: (clip(backend.xp, p.v, p), None), searches=False
        ),
        # On a simplex −inf in v is a mask, and a negative upper bound leaves the set empty.
        ArrayForm(fields_of("Box", "Simplex"), _onto_simplex, {"v": LOWER, "upper": RADIUS}),
        ArrayForm(fields_of("Box", "L1Ball"), _onto_l1_ball),
        ArrayForm(
            fields_of("L2Ball"),
            lambda backend, _, p: (onto_l2_ball(backend, p), None),
            searches=False,
        ),
    ),
    scaling=0,
)
SPARSEMAX = dataclasses.replace(PROJECT, empty_vectors=True)
