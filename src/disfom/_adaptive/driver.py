"""Takes one step of `Adaptive`: it measures, works out the numbers, updates and projects."""

import math
from dataclasses import replace

import numpy as np

from disfom._adaptive import stepsize, threshold
from disfom._adaptive.array_form import Coefficients
from disfom._adaptive.state import MEMORY, ScalarState, Settings
from disfom._adaptive.vector import Vector
from disfom._checks import frameworks

CLIP = 5.0  # A gradient is cut to this many times the usual length.
OUTLIER = 10.0  # A first gradient is not believed if later ones differ in length by this factor.


class AdaptiveStep:
    """One step. To build it changes nothing, and raises OverflowError if it would not be finite."""

    def __init__(self, last: ScalarState, vector: Vector, settings: Settings) -> None:
        self.numbers, self._vector, self._settings = replace(last), vector, settings
        self._c = Coefficients(
            1.0,
            last.gradient_unit,
            last.gradient_unit,
            last.x_unit,
            *threshold.pooling(last, vector.separable, vector.largest),
            push_share=float(vector.has_equality),
        )
        m = self._sums = vector.measure(self._c)
        if not math.isfinite(m.magnitude):
            raise OverflowError("the step overflows")
        self._counts = m.magnitude > 0 and settings.lr > 0
        if not self._counts:
            return
        usual = last.usual_length
        if last.steps > 1 or (last.steps and usual / OUTLIER <= self._length <= usual * OUTLIER):
            self.numbers.steps += 1
            self._clip()
            stepsize.choose(self.numbers, self._sums, settings.lr, self._idle()[1])
        else:
            self._open()
        self._set_coefficients()
        self._check_range()

    def take(self) -> ScalarState:
        """Writes x and the blocks' state, and returns the numbers for the next step."""
        if self._counts and self._settings.decoupled_decay:
            self._decay()
        n, u = self.numbers, self._vector.update(self._c)
        if self._counts:
            moved, distance = self._idle()
            # The first step tests nothing, so the count starts halfway from one to all, in decades.
            n.passed = math.sqrt(u.passed) if n.steps == 1 else moved + u.passed
            n.moved, n.squared_distance = moved + u.moved, distance + u.distance
            n.variance, n.last_move = self._idle_variance + u.variance, math.sqrt(u.move)
        if not self._vector.separable:
            self._project()
        return n

    @property
    def stepsize(self) -> float:
        """With lr, in the units of the caller."""
        return self._c.stepsize * (self._c.gradient_unit / self._c.x_unit)

    @property
    def _length(self) -> float:
        return math.sqrt(self._sums.length)

    def _measure_again(self, **changes: float) -> None:
        self._c = self._c._replace(**changes)
        self._sums = self._vector.measure(self._c)

    def _open(self) -> None:
        """Chooses a first stepsize, and units in which this gradient and this move have length 1.

        One gradient shows no noise, so the step is a plain one.
        """
        last = self.numbers
        x_size, probed = 1 + self._vector.norm(), self._vector.inverse_curvature()
        shrink = min(self._length / last.usual_length, 1.0) if last.steps else 1.0
        unit = self._unit_for(self._sums.magnitude)  # In this one no square overflows.
        self._measure_again(gradient_unit=unit, noise_unit=0.0, shrink=shrink)
        unit = self._unit_for(self._length / unit)
        self._measure_again(gradient_unit=unit)
        if probed is None:
            move = stepsize.SHORTEST * x_size
        else:
            move = stepsize.SHARE * probed * (self._length / unit)
        x_unit = self._unit_for(move)
        self._c = self._c._replace(x_unit=x_unit)
        self.numbers = ScalarState(
            steps=1,
            gradient_unit=unit,
            x_unit=x_unit,
            usual_length=self._length,
            stepsize=move * x_unit / self._length,
            turns=0 if probed is None else stepsize.TURNS,
            x_size=x_size * x_unit,
            largest_lr=self._settings.lr,
            count=last.count,
        )

    def _unit_for(self, size: float) -> float:
        most = self._vector.largest
        return min(max(1 / size if size else most, 4 / most), most / 4)

    def _clip(self) -> None:
        """Cuts a long gradient, and follows the usual length."""
        n, most = self.numbers, CLIP * self.numbers.usual_length
        if self._length == math.inf:  # The magnitude is at least the length, and is in range.
            self._measure_again(clip=most / n.gradient_unit / self._sums.magnitude)
        if self._c.clip < 1 or self._length > most > 0:
            clip = self._c.clip * most / (self._length or most)
            if n.usual_length > OUTLIER:
                # The run opened on gradients that were short by chance. Under ever longer ones
                # DoWG's steps would grow with the distance, so the unit takes up the growth.
                n.gradient_unit /= MEMORY + (1 - MEMORY) * CLIP
            self._measure_again(
                clip=clip, gradient_unit=n.gradient_unit, noise_unit=n.gradient_unit
            )
        stepsize.follow_length(n, self._length)

    def _set_coefficients(self) -> None:
        n, m, s = self.numbers, self._sums, self._settings
        rate, keep, lasting = s.lr * n.stepsize, threshold.keep(n), threshold.lasting_share(m)
        # The second step's noise stands for the first's too.
        repeats = 2 if n.steps == 2 else 1 + s.reuse_variance
        step_variance = rate * rate * lasting * m.scaled_noise
        n.count, n.squares = n.count + m.fresh, n.squares + m.noise
        # This total has the scales of the last step. `take` corrects it, or it would drift.
        self._idle_variance = max(n.variance - m.variance, 0.0)
        n.variance = self._idle_variance + keep * keep * m.variance + repeats * step_variance
        normal_level = threshold.level(n, s.selectivity)
        level = threshold.student_level(n, normal_level, repeats * step_variance)
        threshold.move(n, m, s, level, step_variance)
        self._c = self._c._replace(
            **threshold.pooling(n, self._vector.separable, self._vector.largest)._asdict(),
            stepsize=rate,
            noise_gain=rate * math.sqrt(repeats * lasting),
            keep=keep,
            level=level,
            threshold=n.threshold,
        )

    def _check_range(self) -> None:
        n, c = self.numbers, self._c
        farthest = c.stepsize * self._length / math.sqrt(c.floor) + math.sqrt(n.squared_distance)
        extremes = (farthest * farthest, farthest / n.x_unit, n.variance, n.squares, c.noise_gain)
        if not all(4 * extreme < self._vector.largest for extreme in extremes):
            raise OverflowError("the step overflows")

    def _decay(self) -> None:
        """Shrinks x as AdamW does, whose lr is the usual step of one coordinate.

        The start shrinks too, so that the decay counts neither as a move nor as evidence.
        """
        n = self.numbers
        usual_step = self._c.stepsize * n.usual_length / math.sqrt(max(n.count, 1)) / n.x_unit
        factor = max(1 - self._settings.decoupled_decay * usual_step, 0.0)
        for b in self._vector.blocks:
            for array in (b.x, b.start):
                array *= factor

    def _project(self) -> None:
        """Brings x into the set, and keeps the part of the gradient that this cancels."""
        for b in self._vector.blocks:
            b.push[...] = b.x
        self._vector.project()
        with np.errstate(all="ignore"):  # The stepsize may be zero.
            for b in self._vector.blocks:
                xp, push = frameworks.namespace(b.x), (b.push - b.x) / self.stepsize
                b.push[...] = xp.where(xp.isfinite(push), push, 0.0)

    def _idle(self) -> tuple[float, float]:
        """`moved` and the squared distance of the coordinates that this step leaves alone.

        The totals are from before any projection, and so hold only if the set is separable.
        """
        n, m = self.numbers, self._sums
        if not self._vector.separable:
            return 0.0, 0.0
        return max(n.moved - m.moved, 0.0), max(n.squared_distance - m.distance, 0.0)
