"""The work of `Adaptive` on each coordinate. csrc/adaptive/passes.h is its fused twin.

`measure` reads, and gives the sums from which `driver.py` works out the step's numbers.
`update` then writes. A coordinate is *active* if its gradient is not zero, and the others keep
their state. docs/adaptive.md has the equations.
"""

from typing import NamedTuple

from disfom._array.rounding import default_slack
from disfom._checks.types import AnyArray, Namespace


class Block(NamedTuple):
    """Some coordinates of the vector, in arrays of one shape. A new state is all zeros."""

    x: AnyArray
    gradient: AnyArray
    start: AnyArray  # x when the coordinate was first active
    held: AnyArray  # what the last threshold held back
    squares: AnyArray  # the sum of the squares of the noise
    variance: AnyArray  # that of the noise in x − start + held
    previous: AnyArray  # the last gradient that was not zero
    push: AnyArray = None  # the part of it that a set cancelled, unless that is a box
    noise: AnyArray = None  # a draw of the gradient's error, if a better one than `previous` gives
    lower: AnyArray = None
    upper: AnyArray = None
    thresholded: bool = True
    share: float = 1.0  # 1/n if n processes hold a copy


# The arrays that last from step to step. Their names are a stored format.
STATE = ("start", "held", "squares", "variance", "previous")


class Coefficients(NamedTuple):
    """The units bring gradients and moves to a size near 1, so that their squares stay in range."""

    clip: float  # a factor on the gradient
    gradient_unit: float
    noise_unit: float  # the same, or 0 while there is no earlier gradient
    x_unit: float
    slope: float  # 1/scale² = slope·squares + floor
    floor: float
    pooled: float  # what is added to each variance, times scale²
    stepsize: float = 0.0
    noise_gain: float = 0.0  # the stepsize, or more if the noise counts for more
    keep: float = 1.0
    level: float = 0.0  # of the test, in standard deviations
    threshold: float = 0.0  # likewise
    push_share: float = 0.0  # 1 if what the set pushes back is to be taken out of the evidence
    shrink: float = 1.0  # a factor on what is left of `previous`, if that proved an outlier


class Measured(NamedTuple):
    """Sums over the active coordinates. One is *free* if it is off its start and its bounds."""

    magnitude: AnyArray  # Σ|gradient| in its own unit; NaN if an x is not finite
    length: AnyArray  # Σg²
    noise: AnyArray  # Σn²
    scaled_noise: AnyArray  # Σ(scale·n)²
    scaled_pairs: AnyArray  # Σ(scale·(g + previous))², or `scaled_noise` if the noise is given
    fresh: AnyArray  # how many were never active before
    variance: AnyArray
    moved: AnyArray  # how many are off their start
    distance: AnyArray  # Σ(x − start)²
    scaled_distance: AnyArray  # Σ(x − start)²/scale
    size: AnyArray  # Σ scale·g² where free
    pushed_size: AnyArray  # Σ scale·(g + push)² where free
    agreement: AnyArray  # Σ scale·g·previous where free: negative if the gradient has turned
    gain: AnyArray  # Σ g·held where off the bounds: negative if the cut is too high


class Updated(NamedTuple):
    passed: AnyArray  # how many passed the test
    moved: AnyArray
    distance: AnyArray
    move: AnyArray  # Σ(the step)²
    variance: AnyArray


def _common(xp: Namespace, b: Block, c: Coefficients) -> tuple[AnyArray, ...]:
    active, new = b.gradient != 0, b.previous == 0
    gradient = c.clip * b.gradient
    noise = (gradient - b.previous) * 0.5**0.5 if b.noise is None else c.clip * b.noise
    noise = xp.where(active, noise * c.noise_unit, 0.0)
    scale = 1 / xp.sqrt(c.slope * (b.squares + noise * noise) + c.floor)
    away = xp.where(active & ~new, (b.x - b.start) * c.x_unit, 0.0)
    return active, active & new, gradient, noise, scale, away


def _total(xp: Namespace, terms: AnyArray, like: AnyArray) -> AnyArray:
    """Counts are added up as floats too, so that all sums fit in one array."""
    return xp.sum(terms, dtype=like.dtype)


def measure(xp: Namespace, b: Block, c: Coefficients) -> Measured:
    active, new, gradient, noise, scale, away = _common(xp, b, c)
    g, free = gradient * c.gradient_unit, away != 0
    if b.push is not None:  # a projection moves every coordinate by its rounding
        free = free & (xp.abs(b.x - b.start) > default_slack(g.dtype, xp) * xp.abs(b.start))
    inside = active if b.lower is None else active & (b.lower < b.x) & (b.x < b.upper)
    pairs = xp.where(active, (gradient + b.previous) * c.noise_unit, 0.0)
    pushed = g if b.push is None else g + b.push * c.gradient_unit
    weight = xp.where(free & inside, scale, 0.0)
    terms = Measured(
        magnitude=xp.abs(b.gradient) + (b.x - b.x),
        length=g * g,
        noise=noise * noise,
        scaled_noise=(scale * noise) ** 2,
        scaled_pairs=(scale * (pairs if b.noise is None else noise)) ** 2,
        fresh=new,
        variance=xp.where(active, b.variance, 0.0),
        moved=away != 0,
        distance=away * away,
        scaled_distance=away * away / scale,
        size=weight * g * g,
        pushed_size=weight * pushed * pushed,
        agreement=weight * g * (b.previous * c.gradient_unit),
        gain=xp.where(inside, (pushed if c.push_share else g) * b.held, 0.0),
    )
    return Measured(*(_total(xp, term, g) for term in terms))


def update(xp: Namespace, b: Block, c: Coefficients) -> Updated:
    """Writes x and the state in place."""
    active, new, gradient, noise, scale, away = _common(xp, b, c)
    step = c.stepsize * scale * (gradient * c.gradient_unit)
    back = 0.0 if b.push is None else c.push_share * c.stepsize * (b.push * c.gradient_unit)
    change = c.keep * b.held - step - back
    target = away + change
    variance = c.keep**2 * b.variance + (c.noise_gain * scale * noise) ** 2
    deviation = xp.sqrt(variance + scale * scale * c.pooled)

    cut, size = c.threshold * deviation, xp.abs(target)
    held = xp.sign(target) * xp.minimum(size, cut)
    start = xp.where(new, b.x, b.start)
    # x takes the change and not the sum, so that a step below its spacing leaves it as it is.
    x = xp.where(size <= cut, start, b.x + (change - held) * (1 / c.x_unit))
    x = xp.where(active, x + back * (1 / c.x_unit), b.x)
    if b.lower is not None and b.push is None:  # any other set is for the caller to project on
        x = xp.minimum(xp.maximum(x, b.lower), b.upper)

    after, move = xp.where(active, (x - start) * c.x_unit, 0.0), (x - b.x) * c.x_unit
    terms = Updated(
        passed=active & (size > c.level * deviation),
        moved=after != 0,
        distance=after * after,
        move=move * move,
        variance=xp.where(active, variance, 0.0),
    )
    b.x[...], b.start[...], b.squares[...] = x, start, b.squares + noise * noise
    for array, value in ((b.held, held), (b.variance, variance)):
        array[...] = xp.where(active, value, array)
    b.previous[...] = xp.where(active, gradient, c.shrink * b.previous)
    return Updated(*(_total(xp, term, x) for term in terms))
