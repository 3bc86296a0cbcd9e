"""The derivative of an answer from the host, in the framework's own operations.

On the answer's face, the free coordinates satisfy M(x − v) + τs + Bᵀλ = 0, where M is the metric
and s holds the penalty's weighted signs. With τ fixed, `face.project` gives the change y in x. With
t its result for the force s, and k = tᵀMt,

    dx = y − t·dτ,    dτ = α·s·(y − dcenter) + β·dparameter,

where the operator's linearisation gives (α, β). `pull_back` is the transpose of `push_forward`. A
framework can differentiate either again.

The derivative in A reads λ, so a higher one needs the change of λ too. For that a layer with a
dense A has one more result, "dual": zeros that carry the derivatives of the located λ.
"""

import math
from collections.abc import Callable, Collection
from typing import NamedTuple

from disfom._array.segments import Segments
from disfom._autodiff import host, locate, system
from disfom._autodiff.face import OUTSIDE_FACE
from disfom._checks.types import AnyArray, Namespace
from disfom._problem.operator import Answer, Rates
from disfom._problem.record import Fields, Problem, fields_of

# A normal counts as spanned by the binding constraints if this share of it is left.
_SPANNED = 1e-10
_L2_BALL = fields_of("L2Ball")


class Face(NamedTuple):
    """An answer and its face, in the arrays of a framework."""

    xp: Namespace
    constant: Callable[[AnyArray], AnyArray]  # It stops gradients.
    segments: Segments | None
    answer: Fields  # The arrays of `host.solve`, and "dual".
    located: Fields  # The arrays of `locate`, if the derivative needs them.
    # `face.project` for some vectors and a metric or None, as an operation of the framework. It
    # may be None if there is at most a sum or an ℓ1 ball, beside the bounds.
    project: Callable[[Fields, AnyArray], Fields] | None

    def dot(self, a: AnyArray, b: AnyArray) -> AnyArray:
        """A number for each vector or segment."""
        if self.segments is None:
            return self.xp.sum(a * b, axis=-1, keepdims=True)
        return self.segments.sums(a * b)

    def spread(self, numbers: AnyArray) -> AnyArray:
        """Each vector's number, in a shape that broadcasts against its coordinates."""
        return numbers if self.segments is None else self.segments.spread(numbers)

    def inner(self, change: Fields, cotangents: Fields) -> AnyArray:
        """The inner product of a change of the results with their cotangents."""
        # Where a coordinate is pinned its cotangent may be infinite, as after the log of a zero.
        found = self.dot(change["x"], self.xp.where(change["x"] != 0, cotangents["x"], 0.0))
        if "dual" in cotangents:
            found = found + self.dot(change["dual"], cotangents["dual"])
        return found

    def moved(self, start: Fields, change: Fields, step: AnyArray) -> Fields:
        """The results' tangents `start`, plus each vector's step along `change`."""
        return {name: start[name] + change[name] * self.spread(step) for name in change}

    def solution(self) -> Fields:
        """The answer and λ, as a result of `face.project`."""
        return {"force": self.answer["x"], "targets": self.located["dual"] + self.answer["dual"]}

    def unless_spanned(self, change: Fields, normal: AnyArray, metric: AnyArray) -> Fields:
        """The change that a normal causes as a force, with no move if that is only rounding."""
        least = max(_SPANNED, 4 * self.xp.finfo(normal.dtype).eps) ** 2
        left = _times(metric, change["x"])
        free = self.xp.where(self.located["position"] % 2 == 1, normal, 0.0)
        is_left = self.dot(left, left) > least * self.dot(free, free)
        return change | {"x": self.xp.where(self.spread(is_left), change["x"], 0.0)}


def derivative_of(p: Problem, face: Face) -> "AnyDerivative":
    """`p` has the answer's dtype. It has A only if a derivative in A may be taken."""
    if p.operator.rates is not None:
        return RatesDerivative(
            p.operator.rates(face.xp, face.answer["x"], face.spread(p.parameter)), face
        )
    return Derivative(p, face) if p.l2_radius is None else L2BallDerivative(p, face)


def _times(metric: AnyArray, array: AnyArray) -> AnyArray:
    return array if metric is None else metric * array


class Derivative:
    """The derivative of a problem that has no Euclidean ball."""

    def __init__(self, p: Problem, face: Face) -> None:
        linearise = p.operator.require(p.operator.linearisation, "a layer's derivative")
        self._xp = face.xp
        self._p, self._face, self._x = p, face, face.answer["x"]
        self._slots, self._penalised = host.slots(p), p.parameter is not None
        self._is_diagonal = "position" in face.located and self._slots.keys() <= OUTSIDE_FACE
        if not self._penalised:
            return
        self._s = face.located["parameter_normal"]
        self._t = face.unless_spanned(self._change({"force": self._s}), self._s, p.metric)
        k = face.dot(self._t["x"], _times(p.metric, self._t["x"]))
        at = Answer(
            face.xp,
            p.parameter,
            k,
            norm=lambda: face.dot(self._s, self._x - p.or_default("center")),
            binds=lambda: self._binds("parameter") != 0,
        )
        self._alpha, self._beta = linearise(at)

    def push_forward(self, tangents: Fields) -> Fields:
        """From the tangents of some fields to those of the answer and, with A, of "dual"."""
        xp, face, zero = self._xp, self._face, self._xp.zeros_like(self._x)
        vectors = {"force": _times(self._p.metric, zero + tangents.get("v", 0.0))}
        if not _only_forces(tangents):
            vectors |= {"pins": zero, "targets": self._targets(tangents)}
            for name, follows in self._pins(tangents).items():
                vectors["pins"] = xp.where(follows, tangents[name], vectors["pins"])
        if "A" in tangents:
            for name, term in system.product(xp, {"A": tangents["A"]}, face.solution()).items():
                vectors[name] = vectors[name] - term
        y = self._change(vectors)
        if not self._penalised:
            return y
        of_norm = face.dot(self._s, y["x"] - tangents.get("center", 0.0))
        of_tau = self._alpha * of_norm + self._beta * tangents.get("parameter", 0.0)
        return face.moved(y, self._t, -of_tau)

    def pull_back(self, cotangents: Fields, wanted: Collection[str]) -> Fields:
        """From the results' cotangents to those of the wanted fields, with broadcasting left in."""
        xp, face, vectors, found = self._xp, self._face, {"force": cotangents["x"]}, {}
        if self._penalised:
            of_tau = -face.inner(self._t, cotangents)
            of_norm = face.spread(self._alpha * of_tau) * self._s
            vectors["force"] = vectors["force"] + of_norm
            found = {"parameter": self._beta * of_tau, "center": -of_norm}
        if "dual" in cotangents:
            vectors["targets"] = cotangents["dual"]
        of = self._project(vectors, with_multipliers=not _only_forces(wanted))
        found["v"] = _times(self._p.metric, of["force"])
        if _only_forces(wanted):
            return found
        for name, follows in self._pins(wanted).items():
            found[name] = found.get(name, 0.0) + xp.where(follows, of["pins"], 0.0)
        for name, slot in self._slots.items():
            if name in ("ball_radius", "total"):
                found[name] = system.part(of["targets"], slot)
            elif name == "rows":
                of_rows, at_lower = system.part(of["targets"], slot), self._binds(name) > 0
                found["row_lower"] = xp.where(at_lower, of_rows, 0.0)
                found["row_upper"] = xp.where(at_lower, 0.0, of_rows)
        if "ball_center" in wanted:
            along = face.spread(found["ball_radius"]) * face.located["ball_radius_normal"]
            found["ball_center"] = found["ball_center"] + along
        if "A" in wanted:
            found |= system.gradients({"A": self._p.A}, face.solution(), of)
        return found

    def _project(self, vectors: Fields, with_multipliers: bool = False) -> Fields:
        """`face.project`, with zeros for the other vectors if their results are needed."""
        if self._is_diagonal or self._face.project is None:
            return self._project_in_arrays(vectors)
        if with_multipliers or self._p.A is not None:
            zeros = self._xp.zeros_like(self._x)
            vectors = {"force": zeros, "pins": zeros, "targets": self._no_targets()} | vectors
        return self._face.project(vectors, self._p.metric)

    def _project_in_arrays(self, vectors: Fields) -> Fields:
        """With at most one constraint beside the bounds, the framework need not call the host."""
        xp, face, p, x = self._xp, self._face, self._p, self._x
        force, pins, targets = vectors["force"], vectors.get("pins", 0.0), self._no_targets()
        if "position" in face.located:
            free = face.located["position"] % 2 == 1
        else:
            free = (x > p.or_default("lower")) & (x < p.or_default("upper"))
            free = free if p.total is None else free & (x > 0)
        mobility = 1.0 if p.metric is None else 1 / p.metric
        for name in self._slots.keys() - OUTSIDE_FACE:
            normal = 1.0 if name == "total" else face.located["ball_radius_normal"]
            normal = normal if name == "total" else normal * face.spread(self._binds(name) != 0)
            excess = face.dot(normal, xp.where(free, force * mobility, pins))
            slope = face.dot(normal, xp.where(free, normal * mobility, xp.zeros_like(x)))
            targets = (excess - vectors.get("targets", 0.0)) / xp.where(slope > 0, slope, math.inf)
            force = force - normal * face.spread(targets)
        y = xp.where(free, force * mobility, pins)
        of_pins = xp.where(free, 0.0, force - _times(p.metric, pins))
        poison = xp.where(xp.isnan(x), math.nan, xp.ones_like(x))
        return {"force": y * poison, "pins": of_pins * poison, "targets": targets}

    def _change(self, vectors: Fields) -> Fields:
        """The change of the results under these vectors, for a fixed τ."""
        found = self._project(vectors)
        return {"x": found["force"]} | ({} if self._p.A is None else {"dual": found["targets"]})

    def _no_targets(self) -> AnyArray:
        return self._xp.zeros_like(self._face.answer["multipliers"])

    def _binds(self, name: str) -> AnyArray:
        return system.part(self._face.located["binds"], self._slots[name])

    def _pins(self, names: Collection[str]) -> Fields:
        """For each of these fields, the coordinates that follow it."""
        position = self._face.located["position"]
        pins = {name: position == at for name, at in locate.PINS.items() if name in names}
        if "lower" in pins and self._p.total is not None:  # A simplex has its own bound of 0.
            pins["lower"] = pins["lower"] & (self._p.lower >= 0)
        return pins

    def _targets(self, tangents: Fields) -> AnyArray:
        """By how much each constraint's level changes, in the order of the multipliers."""
        xp, face, zeros = self._xp, self._face, self._no_targets()
        changes = {name: tangents.get(name, 0.0) for name in ("ball_radius", "total")}
        if "ball_center" in tangents:
            along = face.dot(face.located["ball_radius_normal"], tangents["ball_center"])
            changes["ball_radius"] = changes["ball_radius"] + along
        parts = [zeros[..., :0]]
        for name, slot in self._slots.items():
            zero = system.part(zeros, slot)
            if name == "rows":
                lower, upper = (zero + tangents.get(k, 0.0) for k in ("row_lower", "row_upper"))
                parts.append(xp.where(self._binds(name) > 0, lower, upper))
            else:
                parts.append(zero + changes.get(name, 0.0))
        return system.joined(xp, parts)


def _only_forces(names: Collection[str]) -> bool:
    return all(name in ("v", "parameter") for name in names)


class L2BallDerivative:
    """With a Euclidean ball about b, whose multiplier ν gives the shrinkage σ = 1/(1 + ν).

    The answer is that of the rest in the metric D = σM + 1 − σ, at the point D⁻¹(σMv + (1 − σ)b),
    with ρ or the penalty times σ. Let dx₀ be its change for a fixed σ, n the ball's unit normal,
    and q its change under the force n. A change of σ moves x along q, back onto the sphere:

        dx = dx₀ + q·c,    dσ = σ·c/radius,    c = (dradius + n·db − n·dx₀)/(n·q).
    """

    def __init__(self, p: Problem, face: Face) -> None:
        xp, spread, x, center = face.xp, face.spread, face.answer["x"], p.or_default("l2_center")
        # σ takes its value from the located face and its derivative from the solver. 1 − σ is
        # computed from ν, so that it keeps its digits under a small metric.
        nu, solved = face.located["l2_multiplier"], face.answer["shrinkage"]
        change = solved - face.constant(solved)
        self._face, self._shrinkage = face, 1 / (1 + nu) + change
        of_v, of_center = spread(self._shrinkage), spread(1 / (1 + 1 / nu) - change)
        rest = p
        if p.metric is not None:
            rest = p.replace(metric=of_v * p.metric + of_center)
            of_v, of_center = of_v * p.metric / rest.metric, of_center / rest.metric
        self._factors, self._of_center = {"v": of_v}, of_center
        if p.parameter is not None and not p.operator.is_limit:
            self._factors["parameter"] = self._shrinkage
            rest = rest.replace(parameter=self._shrinkage * p.parameter)
        self._rest = Derivative(rest, face)

        binds = face.located["binds"][..., host.slots(p)["l2_radius"]] != 0
        has_size = binds & (p.l2_radius > 0)
        self._radius = xp.where(has_size, p.l2_radius, 1.0)
        at_a_point = xp.where(spread(binds), face.located["l2_radius_normal"], 0.0)
        self._n = xp.where(spread(has_size), (x - center) / spread(self._radius), at_a_point)
        pushed = self._n if p.metric is None else self._n / rest.metric
        moved = self._rest.push_forward({"v": pushed})
        self._q = face.unless_spanned(moved, self._n, rest.metric)
        if p.A is not None:  # The rest's multipliers are σλ.
            self._q["dual"] = self._q["dual"] + face.solution()["targets"] / self._radius
        rate = face.dot(self._n, self._q["x"])
        self._per_rate = xp.where(rate > 0, 1 / xp.where(rate > 0, rate, 1.0), 0.0)

    def push_forward(self, tangents: Fields) -> Fields:
        """From the tangents of some fields to those of the results, with the shrinkage."""
        own = {k: t * self._factors.get(k, 1.0) for k, t in tangents.items() if k not in _L2_BALL}
        of_center = tangents.get("l2_center", 0.0)
        own["v"] = own.get("v", 0.0) + self._of_center * of_center
        y = self._rest.push_forward(own)
        gap = tangents.get("l2_radius", 0.0) + self._face.dot(self._n, of_center - y["x"])
        c = gap * self._per_rate
        return self._face.moved(y, self._q, c) | {"shrinkage": self._shrinkage * c / self._radius}

    def pull_back(self, cotangents: Fields, wanted: Collection[str]) -> Fields:
        face = self._face
        of_c = face.inner(self._q, cotangents)
        of_c = of_c + cotangents.get("shrinkage", 0.0) * self._shrinkage / self._radius
        of_gap = of_c * self._per_rate
        along = face.spread(of_gap) * self._n
        others = [name for name in wanted if name not in _L2_BALL]
        found = self._rest.pull_back(cotangents | {"x": cotangents["x"] - along}, others)
        of_center = along + self._of_center * found["v"]
        found = {name: a * self._factors.get(name, 1.0) for name, a in found.items()}
        return found | {"l2_radius": of_gap, "l2_center": of_center}


class RatesDerivative:
    """An answer of a fixed sum, whose coordinates change at given rates for a fixed threshold.

    With y = diagonal·dv + drift·dparameter, the threshold takes back the sum of y:

        dx = y − diagonal·Σy/Σdiagonal.
    """

    def __init__(self, rates: Rates, face: Face) -> None:
        xp, x, self._face = face.xp, face.answer["x"], face
        self._diagonal, self._drift = xp.where(xp.isnan(x), x, rates[0]), rates[1]
        slope = face.dot(self._diagonal, 1.0)
        self._slope = xp.where(slope == 0, 1.0, slope)

    def push_forward(self, tangents: Fields) -> Fields:
        face = self._face
        y = self._diagonal * self._where_free(tangents.get("v", 0.0))
        if "parameter" in tangents:
            y = y + self._drift() * face.spread(tangents["parameter"])
        return {"x": y - self._diagonal * face.spread(face.dot(y, 1.0) / self._slope)}

    def pull_back(self, cotangents: Fields, wanted: Collection[str]) -> Fields:
        face, g = self._face, self._where_free(cotangents["x"])
        left = g - face.spread(face.dot(self._diagonal, g) / self._slope)
        found = {"v": self._diagonal * left}
        return found | (
            {"parameter": face.dot(self._drift(), left)} if "parameter" in wanted else {}
        )

    def _where_free(self, array: AnyArray) -> AnyArray:
        """A mask's tangent, or the cotangent of a zero, may be infinite."""
        return self._face.xp.where(self._diagonal == 0, 0.0, array)


AnyDerivative = Derivative | L2BallDerivative | RatesDerivative
