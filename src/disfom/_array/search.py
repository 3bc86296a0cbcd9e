"""Ways to bracket the threshold, as a `ramps.Search` does."""

import math
from typing import NamedTuple

from disfom._array.backend import Backend
from disfom._array.ramps import Bracket, Ramps
from disfom._checks.types import AnyArray, Namespace

# Ordinary data need under ten of Newton's steps. After this many, every second step halves the
# bracket, which is then down to two neighbouring floats within two steps for each bit.
_FREE_STEPS = 12


def by_sorting(backend: Backend, ramps: Ramps, floor: AnyArray) -> Bracket:
    """Finds N at every sorted breakpoint as one running sum, whose terms are all positive.

    It reads no value, and its shape is fixed, so it suits export and devices.
    """
    xp = backend.xp
    if ramps.heights is None:
        points, order = backend.sort(ramps.tops)
        following = backend.following(points)
        gains = _gains_of_open_ramps(backend, ramps, order, points - following)
        return _bracket(backend, ramps, points, following, backend.running_sums(gains))
    if ramps.lo is not None:
        hi, lo = _among_bottoms(backend, ramps)
        return Bracket(hi, xp.maximum(lo, ramps.lo))
    if ramps.speeds is not None:
        # The end of a fast ramp would cancel the slow ones out of a running sum of the slopes.
        points, _ = backend.sort(xp.concatenate(ramps.breakpoints(), axis=-1))
        return by_bisection(backend, ramps, points)

    # In the order of the tops, the bottoms are often sorted too, which leaves only a merge.
    tops, order = backend.sort(ramps.tops)
    bottoms, rests = _bottoms(xp, tops, backend.take(ramps.heights + xp.zeros_like(tops), order))
    points, order = backend.sort(xp.concatenate([tops, bottoms], axis=-1), has_runs=True)
    following = backend.following(points)
    # Half of a gap cannot overflow, so each ramp adds 2 to the slope until its bottom.
    slopes = backend.running_sums(backend.cast(order < tops.shape[-1], xp.int8) * 4 - 2)
    rests = backend.take(xp.concatenate([xp.zeros_like(rests), rests], axis=-1), order)
    gains = slopes * (points / 2 - following / 2) + rests
    hi, _ = _bracket(backend, ramps, points, following, backend.running_sums(gains))
    # The rests make N grow along equal points, so the next point may equal this one.
    return Bracket(hi, *backend.maxima(xp.where(points < hi, points, -math.inf)))


def _bracket(
    backend: Backend, ramps: Ramps, points: AnyArray, following: AnyArray, values: AnyArray
) -> Bracket:
    """`values` are those of N at `following`, the successors of the sorted `points`."""
    # N is not finite after the last point, so even an infinite target leaves the index in range.
    (index,) = backend.sums(ramps.excess(values, following) <= 0)
    return Bracket(backend.take(points, index), backend.take(following, index))


def _among_bottoms(backend: Backend, ramps: Ramps) -> Bracket:
    """Between 0 and `ramps.lo` no ramp starts, so each breakpoint ends one that rises at 0."""
    xp, zero = backend.xp, backend.xp.zeros_like(ramps.lo)
    bottoms = xp.minimum(xp.maximum(ramps.tops - ramps.heights, ramps.lo), zero)
    bottoms = xp.where(ramps.tops > ramps.lo / 2, bottoms, zero)
    points, _ = backend.sort(xp.concatenate([zero, bottoms], axis=-1))
    if ramps.speeds is not None:
        return by_bisection(backend, ramps, points)
    following = backend.following(points)
    gains = (points.shape[-1] - backend.ranks(points)) * (points - following)
    (value,) = backend.sums(ramps.terms(xp))
    return _bracket(backend, ramps, points, following, value + backend.running_sums(gains))


def _bottoms(xp: Namespace, tops: AnyArray, heights: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Where each ramp ends, rounded up, and the rest of its height, which lies before the next
    float. So a ramp counts in full however narrow it is beside its top."""
    eps = float(xp.finfo(tops.dtype).eps)
    nearest = tops - heights
    above = nearest + xp.abs(nearest) * (eps / 2 * (1 + eps))
    bottoms = xp.where(tops - nearest > heights, above, nearest)
    return bottoms, heights - (tops - bottoms)


def _gains_of_open_ramps(
    backend: Backend, ramps: Ramps, order: AnyArray, gaps: AnyArray
) -> AnyArray:
    """What N gains over each gap between the sorted tops, if no ramp has an end."""
    xp = backend.xp
    if ramps.speeds is None:
        return backend.ranks(gaps) * gaps
    roots = xp.sqrt(ramps.speeds)
    roots = roots if ramps.weights is None else roots * xp.sqrt(ramps.weights)
    roots = backend.take(roots + xp.zeros_like(gaps), order)
    # A slope may be out of range where its root is not. As in Blue's Euclidean norm, we add the
    # squares on three scales, and keep the largest scale that does not overflow.
    step = float(xp.finfo(gaps.dtype).max) ** (2 / 3)
    root, *others = (
        xp.sqrt(backend.running_sums(xp.square(roots * scale))) / scale
        for scale in (1 / step, 1.0, step)
    )
    for other in others:
        root = xp.where(other < math.inf, other, root)
    return root * (root * gaps)


def by_bisection(
    backend: Backend,
    ramps: Ramps,
    descending: AnyArray,
    ends: tuple[AnyArray, AnyArray] | None = None,
) -> Bracket:
    """Evaluates N at one sorted breakpoint for each bit of an index. `ends` are the first and the
    last index of each segment's breakpoints."""
    xp, take = backend.xp, backend.take
    if ends is None:
        first = xp.zeros_like(descending[..., :1], dtype=xp.int64)
        ends = first, first + (descending.shape[-1] - 1)
    index, last = ends
    for bit in range(backend.index_bits(descending.shape[-1]) - 1, -1, -1):
        trial = xp.minimum(index + 2**bit, last)
        t = take(descending, trial)
        (value,) = backend.sums(ramps.terms(xp, t))
        index = xp.where(ramps.is_above_threshold(value, t), trial, index)
    following = take(descending, xp.minimum(index + 1, last))
    return Bracket(take(descending, index), xp.where(index < last, following, -math.inf))


def by_all_pairs(backend: Backend, ramps: Ramps, floor: AnyArray) -> Bracket:
    """Evaluates N at every breakpoint at once, which is the quickest for a short vector."""
    xp = backend.xp
    points = xp.concatenate(ramps.breakpoints(), axis=-1)
    across = Ramps(*(None if part is None else part[..., None, :] for part in ramps))
    values = backend.sums(across.terms(xp, points[..., None]))[0][..., 0]
    (highest,) = backend.maxima(points)
    above = ramps.is_above_threshold(values, points)
    depth, lo = backend.maxima(
        -xp.where(above, points, highest), xp.where(above, -math.inf, points)
    )
    return Bracket(-depth, lo)


class _Progress(NamedTuple):
    t: AnyArray  # the next point to try, and in the end the upper end
    lo: AnyArray
    hi: AnyArray
    count_lo: AnyArray  # how many breakpoints are at or above lo
    count_hi: AnyArray
    steps: AnyArray
    done: AnyArray


def by_newton(backend: Backend, ramps: Ramps, floor: AnyArray) -> Bracket:
    """Newton's steps on N inside a bracket. It needs only sums, so it suits a sharded vector."""
    xp, points = backend.xp, ramps.breakpoints()
    info = xp.finfo(ramps.tops.dtype)
    if floor is not None:
        (highest,) = backend.maxima(ramps.tops)
    else:
        # Below the lowest breakpoint, a ramp that still rises makes up the target on its own.
        ends = xp.where(points[-1] > -math.inf, points[-1], ramps.tops)
        highest, depth = backend.maxima(ramps.tops, xp.where(ends > -math.inf, -ends, -math.inf))
        slowest = 1 if ramps.speeds is None else -backend.maxima(-ramps.speeds)[0]
        reach = ramps.target / slowest + info.eps * xp.abs(depth)
        floor = xp.clip(-depth - 2 * reach, -info.max, None)

    def step(b: _Progress) -> _Progress:
        t = b.t
        passed = [point >= t for point in points]
        value, *counts = backend.sums(ramps.terms(xp, t), *passed, *_slopes(xp, ramps, passed))
        counts = [backend.cast(count, t.dtype) for count in counts]
        count = sum(counts[: len(points)])
        slope = counts[-1] if ramps.speeds is not None else 2 * counts[0] - count
        slope = slope if ramps.scale is None else ramps.scale * slope + ramps.rate
        excess = ramps.excess(value, t)
        below = excess > 0
        lo, count_lo = xp.where(below, t, b.lo), xp.where(below, count, b.count_lo)
        hi, count_hi = xp.where(below, b.hi, t), xp.where(below, b.count_hi, count)

        least_step = xp.clip(info.eps * xp.abs(t), info.tiny, None)
        move = xp.maximum(xp.abs(excess) / slope, least_step)
        newton = xp.maximum(xp.where(below, t + move, t - move), floor)
        middle = _middle(xp, xp.maximum(lo, floor), hi, b.steps >= _FREE_STEPS)
        trusted = (lo < newton) & (newton < hi) & ((b.steps < _FREE_STEPS) | (b.steps % 2 == 0))
        following = xp.where(trusted, newton, middle)

        noise = 2 * info.eps * (value if ramps.scale is None else ramps.scale * value)
        is_root = ~(xp.abs(excess) > xp.clip(noise, None, info.max))  # or NaN
        closed = (count_lo == count_hi) | ~((lo < following) & (following < hi))
        following = xp.where(b.done | is_root, t, xp.where(closed, hi, following))
        lo = xp.where(b.done, b.lo, xp.where(is_root, t, lo))
        done = b.done | is_root | closed
        return _Progress(following, lo, hi, count_lo, count_hi, b.steps + 1, done)

    highest = xp.maximum(highest + xp.zeros_like(ramps.target), floor)
    zero = xp.zeros_like(highest)
    start = _Progress(highest, zero - math.inf, highest, zero - 1, zero - 2, zero, zero > 0)
    found = backend.repeat(step, start, lambda b: b.done)
    return Bracket(found.t, xp.maximum(found.lo, floor))


def _slopes(xp: Namespace, ramps: Ramps, passed: list[AnyArray]) -> list[AnyArray]:
    """The terms of −N′ just below t. Without speeds the counts give it."""
    if ramps.speeds is None:
        return []
    rising = passed[0] if len(passed) == 1 else passed[0] & ~passed[1]
    return [xp.where(rising, ramps.weighted(ramps.speeds), 0.0)]


def _middle(xp: Namespace, lo: AnyArray, hi: AnyArray, by_exponent: AnyArray) -> AnyArray:
    """The midpoint; or with `by_exponent`, that of the exponents while they differ."""
    tiny = xp.finfo(hi.dtype).tiny
    near = xp.clip(xp.minimum(xp.abs(lo), xp.abs(hi)), tiny, None)
    far = xp.maximum(xp.abs(lo), xp.abs(hi))
    geometric = xp.where((lo < 0) & (hi > 0), 0.0, xp.sign(lo + hi) * xp.sqrt(near) * xp.sqrt(far))
    return xp.where(by_exponent & (far > 4 * near), geometric, lo / 2 + hi / 2)
