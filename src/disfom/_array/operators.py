"""The operators with one threshold.

With gradients stopped, a search brackets the threshold. The upper end is the pivot p. The answer is
the moves at p, plus the remainder shared among the coordinates that are between their bounds.
Nothing in that sum cancels, so ties and values of 1e20 stay exact.

The framework differentiates that sum, and never sees the clipping and rounding that follow it. At a
corner the sum is that of one face, chosen as in `_autodiff/locate.py`. Bounds and a center that
coincide count as slightly apart, in the order lower, center, upper. At a vertex, the coordinate
that would move next counts as free.

No value is read, so nothing can be raised: bad data or an empty set give NaN in that vector.
"""

import functools
import math
from collections.abc import Collection
from operator import and_

from disfom._array.backend import Backend
from disfom._array.l2_ball import onto_l2_ball
from disfom._array.moves import find_moves
from disfom._array.ramps import Ramps, Search
from disfom._array.rounding import add_no_further
from disfom._checks.types import AnyArray, Namespace
from disfom._problem.fields import FIELDS, LOWER, RADIUS, Scope
from disfom._problem.operator import L1, L1_BALL, L1_SQUARED, PROJECT, Operator
from disfom._problem.record import Problem, fields_of, require
from disfom._prox import SLACK_IN_EPS
from disfom._sets.slack import default_slack

# Data within this factor of overflow are scaled down by it, so that any sum of them is finite.
_HEADROOM = 2.0**40

# The fields that it takes together, under a penalty and in a projection.
_PENALISED = [fields_of(None, "Box") | {"metric"}]
_PROJECTED = [
    fields_of(*sets) | {"v", "metric"}
    for sets in (("Box", "Simplex"), ("Box", "L1Ball"), ("L2Ball",))
]
# There −inf in v is a mask, and a negative upper bound leaves the set empty.
_ON_A_SIMPLEX = {"v": LOWER, "upper": RADIUS}
COVERED = (
    "l1, l1_squared and l1_ball on no set or a Box, and project onto a Box, an L2Ball, or a "
    "Simplex or an L1Ball with or without a Box"
)


def _accepted(operator: Operator, names: Collection[str]) -> frozenset[str]:
    """The combination that takes all these fields, or else the first."""
    combinations = _PROJECTED if operator == PROJECT else _PENALISED
    fitting = [own for own in combinations if all(name in own for name in names)]
    return (fitting or combinations)[0]


def covers(operator: Operator, names: Collection[str]) -> bool:
    """True if `solve` takes a problem with these fields."""
    accepted = _accepted(operator, names)
    return operator in (PROJECT, L1, L1_SQUARED, L1_BALL) and all(
        name in accepted for name in names
    )


def solve(
    backend: Backend, search: Search, p: Problem, empty_vectors: bool = False
) -> tuple[AnyArray, AnyArray]:
    """The answer, and which vectors are spoilt. All the arrays are of one dtype.

    With `empty_vectors`, a vector that is all −inf gives zeros.
    """
    require(p.fields, _accepted(p.operator, p.fields), "method 'native'")
    xp = backend.xp
    if p.total is not None:
        x, empty = _onto_simplex(backend, search, p, empty_vectors)
    elif p.ball_radius is not None:
        ball = p.replace(parameter=p.ball_radius, center=p.ball_center, weights=p.ball_weights)
        x, empty = _with_norm(backend, search, False, ball)
    elif p.l2_radius is not None:
        x, empty = onto_l2_ball(backend, p), None
    elif p.operator in (PROJECT, L1):
        x, empty = _clip(xp, _soft_threshold(xp, p), p), None
    else:
        x, empty = _with_norm(backend, search, p.operator == L1_SQUARED, p)
    spoilt = _is_spoilt(backend, p)
    spoilt = spoilt if empty is None else spoilt | empty
    # The product lets a spoilt vector's NaN reach its gradient too.
    poison = xp.where(spoilt, math.nan, xp.ones_like(spoilt, dtype=x.dtype))
    return xp.where(spoilt, p.v * poison, x), spoilt


def _is_spoilt(backend: Backend, p: Problem) -> AnyArray:
    """Which vectors have data that `disfom.prox` would refuse."""
    of_coordinates = [] if p.lower is None else [p.lower <= p.upper]
    of_vectors: list[AnyArray] = []
    limits = {} if p.total is None else _ON_A_SIMPLEX
    # v comes last, since the others are often single numbers.
    for name in [*[name for name in p.fields if name != "v"], "v"]:
        values, field = p.fields[name], FIELDS[name]
        fine = of_vectors if field.scope is Scope.VECTOR else of_coordinates
        least, most = limits.get(name, field.limits_under(p.operator))
        if least > -math.inf:
            fine.append(values >= 0 if least == 0 else values > (0 if least > 0 else -math.inf))
        if most < math.inf:
            fine.append(values < math.inf)
    (flaws,) = backend.sums(~functools.reduce(and_, of_coordinates))
    return ~functools.reduce(and_, of_vectors, flaws == 0)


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
    pull = pull if p.metric is None else pull / p.metric
    held = (p.v - pull <= center) & (center <= p.v + pull) & (pull > 0)
    return xp.where(held, center, xp.where(p.v < center, p.v + pull, p.v - pull))


def _speeds(backend: Backend, p: Problem) -> tuple[AnyArray, AnyArray]:
    """Those of the ramps, and the largest metric. In its units, the metric makes no top larger."""
    if p.metric is None:
        return p.weights, 1.0
    (stiffest,) = backend.maxima(p.metric)
    speeds = stiffest / p.metric
    return speeds if p.weights is None else p.weights * speeds, stiffest


def _onto_simplex(backend: Backend, search: Search, p: Problem, empty_vectors: bool) -> AnyArray:
    """Moves up from the lower bounds. −inf in v is a coordinate that never moves."""
    xp, (speeds, _) = backend.xp, _speeds(backend, p)

    def per_speed(a: AnyArray) -> AnyArray:
        return a if speeds is None else a / speeds

    slack = 1.5 * default_slack(p.v.dtype, xp) * p.total
    # A moving coordinate stays above 0, so an infinite gradient of a zero reaches no other.
    least = float(xp.finfo(p.v.dtype).eps) ** 2 * p.total
    if p.lower is None:
        # Only a total of 0 gives a vertex, and `empty_vectors` comes with a total of 1.
        ramps = Ramps(per_speed(p.v), None, speeds, None, p.total)
        m = find_moves(backend, search, ramps, None, releases=not empty_vectors)
        x = xp.where(m.moving, xp.maximum(m.size, least), 0.0)
        if backend.has_gradients:
            x = backend.with_value(xp.where(m.moving, m.size, m.released), x)
        return x, None if empty_vectors else m.unmet > slack
    start = xp.where(p.lower >= 0, p.lower, xp.zeros_like(p.v))
    (used,) = backend.sums(start)
    ramps = Ramps(per_speed(p.v - start), per_speed(p.upper - start), speeds, None, p.total - used)
    m = find_moves(backend, search, ramps, None, releases=True)
    rest = xp.where(m.full, p.upper, start)
    x = xp.where(m.moving, xp.minimum(start + xp.maximum(m.size, least), p.upper), rest)
    if backend.has_gradients:
        x = backend.with_value(rest + xp.where(m.moving, m.size, m.released), x)
    return x, (m.unmet > slack) | (used > p.total + slack)


def _with_norm(backend: Backend, search: Search, squared: bool, p: Problem) -> AnyArray:
    """Moves from the center, or from the point of the box that is nearest to it, towards v."""
    xp, info, w = backend.xp, backend.xp.finfo(p.v.dtype), p.weights
    start = center = xp.zeros_like(p.parameter) if p.center is None else p.center
    if p.lower is not None:
        under, over = center < p.lower, center > p.upper
        start = xp.where(under, p.lower, xp.where(over, p.upper, center))
    nearest, (speeds, stiffest) = _clip(xp, p.v, p), _speeds(backend, p)
    (size,) = backend.maxima(backend.constant(xp.maximum(xp.abs(p.v), xp.abs(start))))
    one = xp.ones_like(size)
    unit = xp.where(size > info.max / _HEADROOM, 1 / _HEADROOM, one)

    def lengths(a: AnyArray, b: AnyArray) -> AnyArray:
        """The terms of the norm of a − b."""
        gaps = xp.abs(a * unit - b * unit)
        return gaps if w is None else w * gaps

    def per_speed(a: AnyArray, otherwise: float) -> AnyArray:
        if speeds is None:
            return a
        return xp.where(speeds > 0, a / xp.where(speeds > 0, speeds, 1.0), otherwise)

    offset = p.v * unit - start * unit
    down = offset < 0 if p.lower is None else (offset < 0) | (p.v <= p.lower)
    sign = xp.where(down, -one, one)
    # Only `base` is differentiated. Where one of its terms is 0, `start` is the center itself.
    whole, base, rounding = backend.sums(
        lengths(nearest, center),
        lengths(start + xp.zeros_like(p.v), center),
        xp.where(start != center, lengths(start + xp.zeros_like(p.v), 0 * one), 0.0),
    )
    tops, heights = per_speed(sign * offset, -math.inf), None
    if p.lower is not None:
        end = xp.where(down, p.lower, p.upper)
        heights = per_speed(sign * (end * unit - start * unit), 0.0)
        # If v and the center lie beyond the same bound, the coordinate never moves.
        tops = xp.where((down & under) | (~down & over), -math.inf, tops)

    if squared:
        rho, empty = p.parameter, None
        # The ratio of these two is ρ in units of the largest metric, and neither can overflow.
        larger = xp.where(rho < stiffest, stiffest, rho)
        scale = xp.where(rho < stiffest, rho / larger, one)
        rate = stiffest / larger
        ramps = Ramps(tops, heights, speeds, w, -scale * base, scale, rate)
        slack = (rho == 0) | (whole == 0)
        m = find_moves(backend, search, ramps, 0 * one, releases=False, ties_move=slack)
        is_loose = xp.zeros_like(slack)
    else:
        radius = p.parameter * unit
        slack = (whole <= radius) & (radius > 0)
        empty = base > radius + default_slack(p.v.dtype, xp) * (radius + rounding / SLACK_IN_EPS)
        ramps = Ramps(tops, heights, speeds, w, xp.where(whole < radius, 0.0, radius - base))
        m = find_moves(backend, search, ramps, 0 * one, releases=True)
        # At a vertex the ball binds even with no force, so that the norm follows the radius.
        is_loose = (whole < radius) | (slack & ~m.at_vertex)

    move, rest = sign * m.size, start if m.full is None else xp.where(m.full, end, start)
    is_exact = squared or (p.center is None and p.lower is None)
    x = (start * unit + move if is_exact else add_no_further(xp, start * unit, move)) / unit
    x = xp.where(m.moving & (m.size > 0), _clip(xp, x, p), rest)
    x = xp.where(slack if w is None else slack | (w == 0), nearest, x)
    if backend.has_gradients:
        on_face = (rest * unit + sign * xp.where(m.moving, m.size, m.released)) / unit
        is_loose = is_loose if w is None else is_loose | (w == 0)
        x = backend.with_value(xp.where(is_loose, nearest, on_face), x)
    return x, empty
