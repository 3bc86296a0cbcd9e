"""The operators with one threshold.

With gradients stopped, a search brackets the threshold. The upper end is the pivot p. The answer is
the moves at p, plus the remainder shared among the coordinates that are between their bounds.
Nothing in that sum cancels, so ties and values of 1e20 stay exact, and automatic differentiation
of it is right in every input.

No value is read, so nothing can be raised: bad data or an empty set give NaN in that vector.
"""

import functools
import math
import operator
from collections.abc import Collection
from typing import NamedTuple

from disfom._checks.types import AnyArray, Namespace
from disfom._problem.fields import FIELDS, LOWER
from disfom._problem.penalties import L1, L1_BALL, L1_SQUARED, NONE, Penalty
from disfom._problem.record import Problem, fields_of, require
from disfom._sets.slack import default_slack
from disfom._solvers.array.backend import Backend
from disfom._solvers.array.ramps import Ramps, Search

# Data within this factor of overflow are scaled down by it, so that any sum of them is finite.
_HEADROOM = 2.0**40

# The fields that it takes together, under a penalty and in a projection.
_PENALISED = [fields_of(None, "Box")]
_PROJECTED = [
    fields_of(*sets) | {"v"} for sets in (("Box", "Simplex"), ("Box", "L1Ball"), ("L2Ball",))
]
COVERED = (
    "l1, l1_squared and l1_ball on no set or a Box, and project onto a Box, an L2Ball, or a "
    "Simplex or an L1Ball with or without a Box"
)


def _accepted(penalty: Penalty, names: Collection[str]) -> frozenset[str]:
    """The combination that takes all these fields, or else the first."""
    combinations = _PROJECTED if penalty == NONE else _PENALISED
    fitting = [own for own in combinations if all(name in own for name in names)]
    return (fitting or combinations)[0]


def covers(penalty: Penalty, names: Collection[str]) -> bool:
    """True if `solve` takes a problem with these fields."""
    accepted = _accepted(penalty, names)
    return penalty in (NONE, L1, L1_SQUARED, L1_BALL) and all(name in accepted for name in names)


def solve(
    backend: Backend, search: Search, p: Problem, empty_vectors: bool = False
) -> tuple[AnyArray, AnyArray]:
    """The answer, and which vectors are spoilt. All the arrays are of one dtype.

    With `empty_vectors`, a vector that is all −inf gives zeros.
    """
    require(p.fields, _accepted(p.penalty, p.fields), "method 'native'")
    xp = backend.xp
    if p.total is not None:
        x, empty = _onto_simplex(backend, search, p, empty_vectors)
    elif p.ball_radius is not None:
        ball = p.replace(parameter=p.ball_radius, center=p.ball_center, weights=p.ball_weights)
        x, empty = _with_norm(backend, search, False, ball)
    elif p.l2_radius is not None:
        x, empty = _onto_l2_ball(backend, p), None
    elif p.penalty in (NONE, L1):
        x, empty = _clip(xp, _soft_threshold(xp, p), p), None
    else:
        x, empty = _with_norm(backend, search, p.penalty == L1_SQUARED, p)
    spoilt = backend.sums(_flaws(xp, p))[0] > 0
    spoilt = spoilt if empty is None else spoilt | empty
    # The product lets a spoilt vector's NaN reach its gradient too.
    poison = xp.where(spoilt, math.nan, xp.ones_like(spoilt, dtype=x.dtype))
    return xp.where(spoilt, p.v * poison, x), spoilt


def _flaws(xp: Namespace, p: Problem) -> AnyArray:
    """Which coordinates have data that `disfom.prox` would refuse."""
    fine = [] if p.lower is None else [p.lower <= p.upper]
    for name, values in p.fields.items():
        is_masked = name == "v" and p.total is not None
        least, most = LOWER if is_masked else FIELDS[name].limits_under(p.penalty)
        if least > -math.inf:
            fine.append(values >= 0 if least == 0 else values > -math.inf)
        if most < math.inf:
            fine.append(values < math.inf)
    return ~functools.reduce(operator.and_, fine)


def _onto_l2_ball(backend: Backend, p: Problem) -> AnyArray:
    """It works in units of the largest coordinate of v − center, so that no square overflows."""
    xp, center = backend.xp, p.or_default("l2_center")
    away = p.v - center
    (unit,) = backend.maxima(backend.constant(xp.abs(away)))
    unit = xp.where(unit > 0, unit, 1.0)
    (squares,) = backend.sums(xp.square(away / unit))
    length = xp.sqrt(xp.where(squares > 0, squares, 1.0))
    inside = (squares == 0) | (length * unit <= p.l2_radius)
    move = away / unit * (xp.where(inside, 0.0, p.l2_radius) / length)
    return xp.where(inside, p.v, center + move)


def _clip(xp: Namespace, x: AnyArray, p: Problem) -> AnyArray:
    """A coordinate at a bound follows the bound alone."""
    if p.lower is None:
        return x
    return xp.where(x <= p.lower, p.lower, xp.where(x >= p.upper, p.upper, x))


def _soft_threshold(xp: Namespace, p: Problem) -> AnyArray:
    if p.parameter is None:
        return p.v
    center = 0.0 if p.center is None else p.center
    pull = p.parameter if p.weights is None else p.parameter * p.weights
    held = (p.v - pull <= center) & (center <= p.v + pull) & (pull > 0)
    return xp.where(held, center, p.v - xp.sign(p.v - center) * pull)


class _Moves(NamedTuple):
    size: AnyArray  # of each coordinate that is moving
    moving: AnyArray
    full: AnyArray  # at the end of its ramp; None without heights
    unmet: AnyArray  # what the moves fall short of the target by, where none is left to move


def _moves(backend: Backend, search: Search, ramps: Ramps, floor: AnyArray) -> _Moves:
    xp = backend.xp
    # A ramp that is narrower than the spacing of the floats at its top is invisible to the first
    # search. Measured from that search's pivot it is not.
    for _ in range(1 if ramps.heights is None else 2):
        fixed = Ramps(*[None if part is None else backend.constant(part) for part in ramps])
        pivot, lo = search(backend, fixed, floor)
        pivot = xp.where(xp.abs(pivot) < math.inf, pivot, 0.0)
        target = ramps.target if ramps.scale is None else ramps.target + ramps.rate * pivot
        # If a compiler fuses a multiplication into this subtraction, what is left at the pivot is
        # that product's rounding, which among large values would swamp the target.
        tops = ramps.tops - pivot
        tops = tops - backend.constant(xp.where(ramps.tops == pivot, tops, 0.0))
        ramps = ramps._replace(tops=tops, target=target)
        floor = None if floor is None else floor - pivot

    # Now the pivot is 0. A coordinate that is just there moves only if there is a remainder. A
    # compiler may compute its top again, and round it otherwise than the search did. So we look at
    # the coordinates in the middle of the bracket, where rounding decides nothing.
    (value,) = backend.sums(ramps.terms(xp, 0.0))
    below = backend.constant(ramps.excess(value, 0.0)) < 0
    middle = xp.where(below & (lo < pivot), (lo - pivot) / 2, 0.0)
    moving = (ramps.tops > middle) | ((ramps.tops == 0) & below)
    done, full = xp.where(moving, ramps.tops, 0.0), None
    if ramps.heights is not None:
        full = moving & ((ramps.tops - ramps.heights > middle) | (ramps.tops >= ramps.heights))
        moving, done = moving & ~full, xp.where(full, ramps.heights, done)

    # In units of the largest weight that is moving, so that their squares stay in range.
    shares, unit = xp.where(moving, xp.ones_like(done), 0.0), 1.0
    if ramps.weights is not None:
        (unit,) = backend.maxima(shares * ramps.weights)
        unit = xp.where(unit > 0, unit, 1.0)
        shares = shares * ramps.weights / unit
    value, slope = backend.sums(ramps.weighted(done), shares * shares)
    remainder = -ramps.excess(value, 0.0)
    stiffness = slope * unit
    if ramps.scale is not None:
        stiffness = ramps.scale * stiffness + ramps.rate / unit
    size = done if ramps.weights is None else ramps.weights * done
    size = size + shares * (remainder / xp.where(slope > 0, stiffness, 1.0))
    return _Moves(size, moving, full, xp.where(slope > 0, 0.0, remainder))


def _onto_simplex(backend: Backend, search: Search, p: Problem, empty_vectors: bool) -> AnyArray:
    """Moves up from the lower bounds. −inf in v is a coordinate that never moves."""
    xp = backend.xp
    slack = 1.5 * default_slack(p.v.dtype, xp) * p.total
    if p.lower is None:
        m = _moves(backend, search, Ramps(p.v, None, None, p.total), None)
        return xp.where(m.size > 0, m.size, 0.0), None if empty_vectors else m.unmet > slack
    start = xp.where(p.lower >= 0, p.lower, 0.0) + xp.zeros_like(p.v)
    used, negative = backend.sums(start, p.upper < start)
    room = xp.where(used > p.total, 0.0, p.total - used)
    m = _moves(backend, search, Ramps(p.v - start, p.upper - start, None, room), None)
    x = xp.where(m.full, p.upper, _clip(xp, start + m.size, p.replace(lower=start)))
    return x, (m.unmet > slack) | (used > p.total + slack) | (negative > 0)


def _with_norm(backend: Backend, search: Search, squared: bool, p: Problem) -> AnyArray:
    """Moves from the center, or from the point of the box that is nearest to it, towards v."""
    xp, info, w = backend.xp, backend.xp.finfo(p.v.dtype), p.weights
    center = xp.zeros_like(p.parameter) if p.center is None else p.center
    start, nearest = _clip(xp, center, p), _clip(xp, p.v, p)
    (size,) = backend.maxima(backend.constant(xp.maximum(xp.abs(p.v), xp.abs(start))))
    one = xp.ones_like(size)
    unit = xp.where(size > info.max / _HEADROOM, 1 / _HEADROOM, one)

    def lengths(a: AnyArray, b: AnyArray) -> AnyArray:
        """The terms of the norm of a − b."""
        gaps = xp.abs(a * unit - b * unit)
        return gaps if w is None else w * gaps

    def per_weight(a: AnyArray, otherwise: float) -> AnyArray:
        return a if w is None else xp.where(w > 0, a / xp.where(w > 0, w, 1.0), otherwise)

    offset = p.v * unit - start * unit
    sign = xp.where(offset < 0, -one, one)
    whole, base, rounding = backend.sums(
        lengths(nearest, center),
        lengths(start + xp.zeros_like(p.v), center),
        xp.where(start != center, lengths(start + xp.zeros_like(p.v), 0 * one), 0.0),
    )
    end = heights = None
    if p.lower is not None:
        end = xp.where(offset < 0, p.lower, p.upper)
        heights = per_weight(sign * (end * unit - start * unit), 0.0)
    tops = per_weight(sign * offset, -math.inf)

    if squared:
        rho, empty = p.parameter, None
        scale, rate = xp.where(rho < 1, rho, one), 1 / xp.where(rho < 1, one, rho)
        ramps = Ramps(tops, heights, w, -scale * base, scale, rate)
        # The threshold is 0 here, but its derivative in rho is not.
        slack = (rho == 0) | (whole == 0)
        pull = xp.where(slack, rho, 0.0) * whole / unit * xp.sign(p.v - center)
        nearest = _clip(xp, p.v - (pull if w is None else w * pull), p)
    else:
        radius = p.parameter * unit
        slack = (whole <= radius) & (radius > 0)
        empty = base > radius + default_slack(p.v.dtype, xp) * (radius + rounding)
        ramps = Ramps(tops, heights, w, xp.where(slack | (base > radius), 0.0, radius - base))

    m = _moves(backend, search, ramps, 0 * one)
    x = _clip(xp, (start * unit + sign * m.size) / unit, p)
    x = xp.where(m.moving & (m.size > 0), x, start)
    x = x if end is None else xp.where(m.full, end, x)
    return xp.where(slack if w is None else slack | (w == 0), nearest, x), empty
