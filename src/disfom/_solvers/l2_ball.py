"""Any operator on any set that includes a Euclidean ball, by one outer root.

With the multiplier ν of ½‖x − b‖², the answer is the same operator on the rest of the set, at
b + s(v − b) for s = 1/(1 + ν), with ρ or the penalty times s. The distance from that answer to b
rises with s. On each face its square is linear in s², except under the squared norm, so the secant
method in those squares is exact once two points share the root's face.

With a metric m, whose least entry is the unit of ν, the rest is solved in the metric m + ν. Each
coordinate is then shrunk by m/(m + ν), and s is the least of these factors.

The unknown is the length t = s‖v − b‖, which unlike s stays in range whenever the data do.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from disfom._checks.errors import InfeasibleError
from disfom._checks.types import Array
from disfom._problem.penalties import L1, L1_SQUARED
from disfom._problem.record import Problem
from disfom._sets.l2_ball import l2_excess, lengths
from disfom._sets.slack import ball_slack

# Solves a problem with no Euclidean ball into an array, and returns its multipliers.
Inner = Callable[[Problem, Array], dict[str, Array]]

_EPS = float(np.finfo(np.float64).eps)
# A distance that is computed in float64 may be off by this many eps, as a sum in the kernels may.
_NOISE_IN_EPS = 4
# After this many steps every second one bisects, as in csrc/search/root.h.
_FREE_STEPS = 10


class _Trial(NamedTuple):
    """For each vector: a length t, and the distance to the ball's center of the answer there."""

    t: Array
    distance: Array

    def put(self, where: Array, other: "_Trial") -> None:
        self.t[where], self.distance[where] = other.t, other.distance

    def at(self, where: Array) -> "_Trial":
        return _Trial(self.t[where], self.distance[where])


def solve(p: Problem, x: Array, inner: Inner) -> dict[str, Array]:
    """Solves a problem in float64 into the contiguous `x`, and returns the keywords of `Info`."""
    # A simplex alone would take −inf for a mask.
    for first in np.flatnonzero((p.v == -np.inf).any(axis=1))[:1]:
        raise ValueError(f"v must be finite under an L2Ball, but holds -inf{p.place(first)}")
    # `x` may be the memory of an input, so it is written last.
    answers = np.empty_like(p.v)
    found = inner(p.without("L2Ball"), answers) | {"nu": np.zeros(len(answers))}
    with np.errstate(all="ignore"):
        distances = lengths(answers - p.or_default("l2_center"))
        binding = np.flatnonzero(distances > np.ravel(p.l2_radius))
        if binding.size:
            answers[binding], bound = _on_sphere(p.vectors(binding), distances[binding], inner)
            bound["iterations"] += found["iterations"][binding]
            for name, values in bound.items():
                found[name][binding] = values
    x[...] = answers.reshape(x.shape)
    return found


def _on_sphere(p: Problem, distances: Array, inner: Inner) -> tuple[Array, dict[str, Array]]:
    """The answers of vectors whose ball binds. Without it they would be at these distances."""
    n, center = len(p.v), p.or_default("l2_center")
    radius = np.broadcast_to(np.ravel(p.l2_radius), n)
    reach = lengths(p.v - center)
    if not np.isfinite(reach).all():
        raise OverflowError("v is too far from the center of the constraint's L2Ball for float64")
    rest = p.replace(v=(p.v - center) / np.where(reach > 0, reach, 1)[:, None])
    # If v is the center, s changes only the penalty, and any unit will do for t.
    reach = np.where(reach > 0, reach, distances)

    least = np.ones(n)
    if p.metric is not None:
        metric = np.broadcast_to(p.metric, p.v.shape)
        least = metric.min(axis=1)
        rest = rest.replace(metric=metric / least[:, None])
        if not np.isfinite(rest.metric).all():
            raise OverflowError("metric spans more than the range of float64, under an L2Ball")

    def attempt(which: Array, t: Array) -> tuple[Array, dict[str, Array], _Trial]:
        own = rest.vectors(which)
        b, direction, changes = own.or_default("l2_center"), own.v, {}
        if p.penalty in (L1, L1_SQUARED):
            parameter = _times_ratio(own.parameter, t[:, None], reach[which, None])
            changes["parameter"] = parameter / least[which, None]
        if own.metric is not None:
            s = (t / reach[which])[:, None]
            changes["metric"] = s * own.metric + (1 - s)
            direction = direction * (own.metric / changes["metric"])
        x = np.empty_like(own.v)
        found = inner(own.replace(v=b + t[:, None] * direction, **changes).without("L2Ball"), x)
        return x, found, _Trial(t, lengths(x - b))

    x, found, lo = attempt(np.arange(n), np.zeros(n))
    excess, slack = l2_excess(p.replace(v=x), *ball_slack(p.slack, None))
    for i in np.flatnonzero(excess > slack)[:1]:
        raise InfeasibleError(
            f"the feasible set is empty{p.place(i)}: the nearest point that meets the other "
            f"constraints is {excess[i]:.3g} outside the L2Ball"
        )
    hi, iterations = _Trial(reach.copy(), distances.copy()), found["iterations"].copy()
    last, before = _Trial(lo.t.copy(), lo.distance.copy()), _Trial(reach.copy(), distances.copy())
    # Each coordinate that moves is rounded, which blurs the distance. We aim inside by that much.
    blur = np.zeros(n)
    pending, step = np.flatnonzero(lo.distance < radius), 0
    while pending.size:
        r = radius[pending]
        aim = np.maximum(r - blur[pending], lo.distance[pending] / 2 + r / 2)
        if step == 0:  # A projection moves no faster than its point, so this is seldom too far.
            guess = _root_of_difference(aim, lo.distance[pending])
        else:
            guess = _secant(before.at(pending), last.at(pending), aim)
        t = _safeguarded(guess, lo.t[pending], hi.t[pending], r, step)
        trial_x, trial_found, trial = attempt(pending, t)
        iterations[pending] += trial_found["iterations"]
        moved = trial_x != rest.vectors(pending).or_default("l2_center")
        blur[pending] = _EPS * (_NOISE_IN_EPS * r + lengths(np.where(moved, trial_x, 0)))
        inside = trial.distance <= r * (1 + _NOISE_IN_EPS * _EPS)
        lo.put(pending[inside], trial.at(inside))
        hi.put(pending[~inside], trial.at(~inside))
        x[pending[inside]] = trial_x[inside]
        for name, values in trial_found.items():
            found[name][pending[inside]] = values[inside]
        before.put(pending, last.at(pending))
        last.put(pending, trial)
        met = inside & (trial.distance >= r - 2 * blur[pending])
        closed = hi.t[pending] - lo.t[pending] <= 2 * np.spacing(hi.t[pending])
        pending, step = pending[~(met | closed)], step + 1
    return x, _unscaled(p, x, found, reach, lo.t, least) | {"iterations": iterations}


def _times_ratio(a: Array, numerator: Array, denominator: Array) -> Array:
    """a·numerator/denominator, which is out of range only if the result is."""
    (top, above), (bottom, below), (own, exponent) = map(np.frexp, (numerator, denominator, a))
    result: Array = np.ldexp(np.where(own == 0, 0, own * top / bottom), exponent + above - below)
    return result


def _root_of_difference(a: Array, b: Array) -> Array:
    """√|a² − b²|, with no square that could overflow."""
    root: Array = np.sqrt(np.abs(a - b)) * np.sqrt(a / 2 + b / 2) * np.sqrt(2)
    return root


def _secant(a: _Trial, b: _Trial, aim: Array) -> Array:
    """Where the line through two trials meets `aim`, in the squares of both t and the distance."""
    # It starts from the nearer trial, so that a far one's digits cancel nothing.
    t, distance = np.minimum(a.t, b.t), np.where(a.t < b.t, a.distance, b.distance)
    rate = _root_of_difference(a.t, b.t) / _root_of_difference(a.distance, b.distance)
    change = rate * _root_of_difference(aim, distance)
    return np.where(aim > distance, np.hypot(t, change), np.sqrt(t - change) * np.sqrt(t + change))


def _safeguarded(guess: Array, lo: Array, hi: Array, radius: Array, step: int) -> Array:
    """`guess`, unless it leaves the bracket or it is bisection's turn."""
    floor = np.where(lo > 0, lo, np.minimum(radius, hi) * _EPS)
    middle = np.where(hi > 4 * floor, np.sqrt(floor) * np.sqrt(hi), lo / 2 + hi / 2)
    trusted = (lo < guess) & (guess < hi) & (step < _FREE_STEPS or step % 2 == 0)
    return np.where(trusted, guess, np.where(middle > lo, middle, np.nextafter(lo, hi)))


def _unscaled(
    p: Problem, x: Array, found: dict[str, Array], reach: Array, t: Array, unit: Array
) -> dict[str, Array]:
    """The multipliers of the whole problem, which are those on the rest of the set times unit/s."""
    result = {"nu": unit * (reach / t - 1)}
    for name in found.keys() - {"iterations"}:
        column = (slice(None),) + (None,) * (found[name].ndim - 1)
        result[name] = _times_ratio(found[name], reach[column], t[column]) * unit[column]
    # The penalty gives its own multiplier even where s is 0.
    if p.penalty is L1:
        result["tau"] = np.broadcast_to(np.ravel(p.parameter), len(x))
    elif p.penalty is L1_SQUARED:
        norm = (p.or_default("weights") * np.abs(x - p.or_default("center"))).sum(axis=1)
        result["tau"] = np.ravel(p.parameter) * norm
    return result
