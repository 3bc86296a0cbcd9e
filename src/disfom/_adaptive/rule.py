"""The untuned step's numbers: its stepsize and its threshold. docs/adaptive.md has the equations.

`make bench-adaptive` takes each mechanism out in turn, by changing the constants below.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

from scipy.special import ndtri

from disfom._adaptive.array_form import Coefficients
from disfom._adaptive.passes import Vector
from disfom._checks import checks
from disfom._checks.types import AnyArray
from disfom._sets import ConvexSet

SHARE = 0.75  # of DoWG's stepsize
FORGET = 0.6  # at step k, the evidence of step j weighs (j/k) to this power
POOL = 0.1  # of the mean variance, which is added to each coordinate's own
PRECONDITION = True  # whether a coordinate's noise scales its step
RELAX, PATIENCE = 0.08, 0.75  # how fast the threshold is lowered, and on how much evidence
CLIP = 5.0  # times the usual length of a gradient
OUTLIER = 10.0  # a first gradient this many times the second, or this far below it, is not used
MEMORY = 0.9  # of the two moving averages
# The search for a first stepsize starts from a step of this share of 1 + ‖x‖. It grows by this
# factor until the gradient has turned this often, or a step is this share of 1 + ‖x‖.
SHORTEST, GROWTH, TURNS, LONGEST = 1e-3, 1.5, 4, 0.05


@dataclass
class ScalarState:
    """The state that belongs to no coordinate. The order of the fields is a stored format.

    All but the units themselves are in those units.
    """

    steps: int = 0
    gradient_unit: float = 1.0
    x_unit: float = 1.0
    usual_length: float = 0.0  # of a gradient
    stepsize: float = 0.0  # before lr
    # The search.
    turns: int = 0
    x_size: float = 0.0  # 1 + ‖x‖ at the start
    largest_lr: float = 0.0
    last_move: float = 0.0
    # DoWG.
    distance: float = 0.0  # the farthest that x has been from its start
    gradient_norm: float = 0.0  # the root of Σ (distance then/distance now)²·size
    # The threshold.
    passed: float = 0.0
    strictness: float = 1.0  # the threshold over the level of the test
    gain_square: float = 0.0
    # Running totals over the coordinates that were ever active.
    count: float = 0.0
    squares: float = 0.0
    variance: float = 0.0
    moved: float = 0.0
    squared_distance: float = 0.0


class Settings(NamedTuple):
    lr: float
    selectivity: float
    separable: bool = True  # with no set, or a box
    # The share of the batch that was never seen before; None if the gradient's error is not new.
    fresh: float | None = 1.0
    # With finite data the noise comes back in every pass, which adds this many times its variance.
    reuse_variance: float = 0.0
    # An equality shifts all coordinates, whatever they do. That is no evidence for any of them.
    has_equality: bool = False


def checked_selectivity(value: object) -> float:
    selectivity = checks.number(value, "selectivity")
    if not 0 <= selectivity < 1:
        raise ValueError(f"selectivity must be at least 0 and below 1, but is {selectivity}")
    return selectivity


def has_equality(region: ConvexSet | None) -> bool:
    data = region._data if region else {}
    return "total" in data or ("A" in data and _any(data["row_lower"] == data["row_upper"]))


def _any(flags: AnyArray) -> bool:
    return flags if isinstance(flags, bool) else bool(flags.any())


class AdaptiveStep:
    """One step. To build it changes nothing, and raises OverflowError if it would not be finite.

    `x_norm` gives ‖x‖, and `probe` a first stepsize or None. Each is called only as a run opens.
    """

    def __init__(
        self,
        last: ScalarState,
        vector: Vector,
        settings: Settings,
        x_norm: Callable[[], float],
        probe: Callable[[], float | None] | None = None,
    ) -> None:
        self.numbers, self._vector, self._settings = replace(last), vector, settings
        n = self.numbers
        self._c = Coefficients(1.0, n.gradient_unit, n.gradient_unit, n.x_unit, *self._pooling())
        self._c = self._c._replace(push_share=float(settings.has_equality))
        m = self._sums = vector.measure(self._c)
        if not math.isfinite(m.magnitude):
            raise OverflowError("the step overflows")
        if m.magnitude == 0 or settings.lr == 0:
            return
        if n.steps == 0 or (n.steps == 1 and OUTLIER * math.sqrt(m.length) < n.usual_length):
            self._open(x_norm(), probe() if probe else None)
        else:
            self._clip()
            n.steps += 1
            self._choose_stepsize()
            if settings.fresh is not None:
                self._relax(settings.fresh)
        self._finish()

    def take(self) -> ScalarState:
        """Writes x and the blocks' state."""
        n, m, u = self.numbers, self._sums, self._vector.update(self._c)
        if m.magnitude > 0 and self._settings.lr > 0:
            moved, distance = self._inactive()
            # A change of level moves x, which the gradient repairs at a pace of lr. So the level
            # settles faster than lr falls, and a run ends with nothing left to repair.
            agility = min(self._settings.lr / n.largest_lr, 1) ** 2
            # The first step tests nothing, so the count starts halfway from one to all, in decades.
            passed = math.sqrt(u.passed) if n.steps == 1 else moved + u.passed
            n.passed += agility * (passed - n.passed)
            n.last_move = math.sqrt(u.move)
            n.moved, n.squared_distance = moved + u.moved, distance + u.distance
        return n

    @property
    def stepsize(self) -> float:
        """With lr, in the units of the caller."""
        return self._c.stepsize * (self._c.gradient_unit / self._c.x_unit)

    def _open(self, x_norm: float, probed: float | None) -> None:
        """One gradient shows no noise, so the first step is a plain one. A first gradient that
        proves far longer than the second was an outlier, and the run opens again."""
        most = self._vector.largest
        unit = min(max(1 / self._sums.magnitude, 4 / most), most / 4)
        shrink = (
            math.sqrt(self._sums.length) / self.numbers.usual_length if self.numbers.steps else 1.0
        )
        self._c = self._c._replace(gradient_unit=unit, noise_unit=0.0, shrink=shrink)
        m = self._sums = self._vector.measure(self._c)
        length = math.sqrt(m.length)
        move = SHORTEST * (1 + x_norm) if probed is None else SHARE * probed * (length / unit)
        x_unit = min(max(1 / move if move else most, 4 / most), most / 4)
        self._c = self._c._replace(x_unit=x_unit)
        self.numbers = ScalarState(
            1, unit, x_unit, length, move * x_unit / length, 0 if probed is None else TURNS,
            (1 + x_norm) * x_unit, self._settings.lr, count=self.numbers.count,
        )  # fmt: skip

    def _clip(self) -> None:
        n, most = self.numbers, CLIP * self.numbers.usual_length
        if self._sums.length == math.inf:  # the magnitude is at least the length, and is in range
            self._c = self._c._replace(clip=most / n.gradient_unit / self._sums.magnitude)
            self._sums = self._vector.measure(self._c)
        if self._c.clip < 1 or self._sums.length > most**2 > 0:
            clip = self._c.clip * most / math.sqrt(self._sums.length or most**2)
            self._c = self._c._replace(clip=clip)
            self._sums = self._vector.measure(self._c)
        n.usual_length = MEMORY * n.usual_length + (1 - MEMORY) * math.sqrt(self._sums.length)

    def _choose_stepsize(self) -> None:
        n, m, lr = self.numbers, self._sums, self._settings.lr
        if n.turns < TURNS:
            self._search()
            if n.turns < TURNS:
                return
        # The set may cancel part of the gradient. It can never add to it, whatever lr is.
        size = math.sqrt(min(m.size, m.pushed_size))
        if size > 0 and n.steps > 2:
            before = n.distance or n.largest_lr * n.stepsize * size
            n.distance = max(before, math.sqrt(m.scaled_distance + self._inactive()[1]))
            if n.distance > 0:
                if n.gradient_norm == 0 < n.stepsize:
                    # One gradient of a few coordinates may be small by chance.
                    size = max(size, SHARE * n.distance / (GROWTH * n.stepsize))
                n.gradient_norm = math.hypot(n.gradient_norm * (before / n.distance), size)
                n.stepsize = SHARE * n.distance / n.gradient_norm
        n.largest_lr = max(n.largest_lr, lr)

    def _search(self) -> None:
        n, lr = self.numbers, self._settings.lr
        if n.last_move > LONGEST * n.x_size:
            n.turns = TURNS
        elif self._sums.agreement < 0:
            n.turns, n.stepsize = n.turns + 1, n.stepsize / GROWTH
        elif self._sums.size > 0:
            n.stepsize *= GROWTH
        if lr > n.largest_lr:  # what it has tested is lr times the stepsize
            shortest = min(SHORTEST * n.x_size / n.usual_length, n.stepsize)
            n.stepsize, n.largest_lr = max(n.stepsize * n.largest_lr / lr, shortest), lr

    def _relax(self, fresh: float) -> None:
        """Lowers the threshold while fresh gradients keep saying that it holds signal back."""
        n, gain, s = self.numbers, self._sums.gain, self._settings
        n.gain_square = MEMORY * (n.gain_square or gain * gain) + (1 - MEMORY) * gain * gain
        if n.gain_square > 0 and n.steps > 2:
            evidence = fresh * gain / math.sqrt(n.gain_square)
            n.strictness += RELAX * min(s.lr, 1) * (PATIENCE + evidence)
            n.strictness = min(max(n.strictness, 0.0), 1.0)

    def _finish(self) -> None:
        n, m, s = self.numbers, self._sums, self._settings
        stepsize, keep = s.lr * n.stepsize, (1 - 1 / max(n.steps - 1, 1)) ** FORGET
        # The second step's noise stands for the first's too.
        gain = stepsize * math.sqrt(2 if n.steps == 2 else 1 + s.reuse_variance)
        n.count, n.squares = n.count + m.fresh, n.squares + m.noise
        n.variance = max(n.variance - (1 - keep * keep) * m.variance, 0.0) + gain * gain * m.noise
        # Benjamini and Hochberg's level is the fixed point of this, followed from step to step.
        rate = (1 - s.selectivity) * max(n.passed, 1) / max(n.count, 1)
        level = -float(ndtri(min(rate, 1) / 2)) if s.selectivity and n.steps > 1 else 0.0
        self._c = Coefficients(
            *self._c[:4],
            *self._pooling(),
            stepsize,
            gain,
            keep,
            level,
            n.strictness * level,
            self._c.push_share,
            self._c.shrink,
        )
        farthest = stepsize * math.sqrt(m.length / self._c.floor) + math.sqrt(n.squared_distance)
        extremes = (farthest * farthest, farthest / n.x_unit, n.variance, n.squares, gain)
        if not all(4 * extreme < self._vector.largest for extreme in extremes):
            raise OverflowError("the step overflows")

    def _pooling(self) -> tuple[float, float, float]:
        """`slope`, `floor` and `pooled`. An early variance is rough, so it is pooled more."""
        n = self.numbers
        pool, count = POOL + 1 / max(n.steps - 1, 1), max(n.count, 1)
        pooled = pool * n.variance / count
        if PRECONDITION and self._settings.separable and n.squares * self._vector.largest > count:
            return count / n.squares / (1 + pool), pool / (1 + pool), pooled
        return 0.0, 1.0, pooled

    def _inactive(self) -> tuple[float, float]:
        """`moved` and the squared distance of the coordinates that this step leaves alone.

        The totals are from before any projection, and so hold only if the set is separable.
        """
        n, m = self.numbers, self._sums
        if not self._settings.separable:
            return 0.0, 0.0
        return max(n.moved - m.moved, 0.0), max(n.squared_distance - m.distance, 0.0)
