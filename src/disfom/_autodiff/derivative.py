"""The derivative of an answer from the host, in the framework's own operations.

On the answer's face, the free coordinates satisfy x − v + τs + Bᵀλ = 0, where s holds the
penalty's weighted signs. With τ fixed, `face.project` gives the change y in x. With t its
projection of s, and k = t·t,

    dx = y − t·dτ,    dτ = α·s·(y − dcenter) + β·dparameter,

where the penalty's own condition gives (α, β): (0, 1) for a given τ, (ρ, N)/(1 + ρk) for τ = ρN,
and (1, −1)/k for a radius that binds. `pull_back` is the transpose of `push_forward`. A framework
can differentiate either again.
"""

from collections.abc import Callable, Collection

from disfom._autodiff import host, locate
from disfom._checks.types import AnyArray, Namespace
from disfom._problem.penalties import L1, L1_SQUARED, NONE
from disfom._problem.record import Fields, Problem, fields_of
from disfom._solvers.array.segments import Segments

# `face.project` on the located face, as a linear operation of the framework.
Project = Callable[[Fields], Fields]

# A normal counts as spanned by the binding constraints if this share of it is left.
_SPANNED = 1e-10
_L2_BALL = fields_of("L2Ball")


def derivative_of(
    xp: Namespace,
    segments: Segments | None,
    p: Problem,
    answer: Fields,
    face: Fields,
    project: Project,
) -> "Derivative | L2BallDerivative":
    """`answer` and `face` are the arrays of `host.solve` and `locate`. `p` has their dtype."""
    p, each = p.replace(v=answer["x"]), _EachVector(xp, segments)
    if p.l2_radius is None:
        return Derivative(each, p, face, project)
    shrinkage = answer["shrinkage"] + face["shrinkage_change"]
    return L2BallDerivative(each, p, shrinkage, face, project)


class _EachVector:
    """Goes between arrays of coordinates, and arrays with a number for each vector or segment."""

    def __init__(self, xp: Namespace, segments: Segments | None) -> None:
        self.xp, self._segments = xp, segments

    def dot(self, a: AnyArray, b: AnyArray) -> AnyArray:
        if self._segments is None:
            return self.xp.sum(a * b, axis=-1, keepdims=True)
        return self._segments.sums(a * b)

    def spread(self, numbers: AnyArray) -> AnyArray:
        """Each vector's number, in a shape that broadcasts against its coordinates."""
        return numbers if self._segments is None else self._segments.spread(numbers)

    def unless_spanned(self, projected: AnyArray, normal: AnyArray, face: Fields) -> AnyArray:
        """The projection of a normal, or 0 if it is only rounding."""
        least = max(_SPANNED, 4 * self.xp.finfo(projected.dtype).eps) ** 2
        free = self.xp.where(face["position"] % 2 == 1, normal, 0.0)
        is_left = self.dot(projected, projected) > least * self.dot(free, free)
        return self.xp.where(self.spread(is_left), projected, 0.0)


class Derivative:
    """With no Euclidean ball. `p.v` is the answer."""

    def __init__(self, each: _EachVector, p: Problem, face: Fields, project: Project) -> None:
        xp = self._xp = each.xp
        self._each, self._p, self._face, self._project = each, p, face, project
        self._slots, self._penalised = host.slots(p), p.penalty != NONE
        if not self._penalised:
            return
        self._s = face["parameter_normal"]
        self._t = each.unless_spanned(project({"force": self._s})["force"], self._s, face)
        k = self._each.dot(self._t, self._t)
        if p.penalty == L1:
            self._alpha, self._beta = 0.0, 1.0
        elif p.penalty == L1_SQUARED:
            self._alpha = p.parameter / (1 + p.parameter * k)
            self._beta = self._each.dot(self._s, p.v - p.or_default("center")) / (
                1 + p.parameter * k
            )
        else:
            binds = (self._binds("parameter") != 0) & (k > 0)
            self._alpha = xp.where(binds, 1 / xp.where(binds, k, 1.0), 0.0)
            self._beta = -self._alpha

    def push_forward(self, tangents: Fields) -> Fields:
        """From the tangents of some fields to that of the answer."""
        xp, zero = self._xp, self._xp.zeros_like(self._p.v)
        vectors = {"force": zero + tangents.get("v", 0.0)}
        if not _only_forces(tangents):
            pins = zero
            for name, follows in self._pins(tangents).items():
                pins = xp.where(follows, tangents[name], pins)
            vectors |= {"pins": pins, "targets": self._targets(tangents)}
        y = self._project(vectors)["force"]
        if not self._penalised:
            return {"x": y}
        of_norm = self._each.dot(self._s, y - tangents.get("center", 0.0))
        of_tau = self._alpha * of_norm + self._beta * tangents.get("parameter", 0.0)
        return {"x": y - self._t * self._each.spread(of_tau)}

    def pull_back(self, cotangents: Fields, wanted: Collection[str]) -> Fields:
        """From the answer's cotangent to those of the wanted fields, with broadcasting left in."""
        xp, g, found = self._xp, cotangents["x"], {}
        if self._penalised:
            # Where a coordinate is pinned g may be infinite, as after the log of a zero.
            of_tau = -self._each.dot(self._t, xp.where(self._t != 0, g, 0.0))
            of_norm = self._each.spread(self._alpha * of_tau) * self._s
            g, found = g + of_norm, {"parameter": self._beta * of_tau, "center": -of_norm}
        if _only_forces(wanted):
            return found | {"v": self._project({"force": g})["force"]}
        no_targets = xp.zeros_like(self._face["binds"], dtype=g.dtype)
        of = self._project({"force": g, "pins": xp.zeros_like(g), "targets": no_targets})
        found["v"] = of["force"]
        for name, follows in self._pins(wanted).items():
            found[name] = found.get(name, 0.0) + xp.where(follows, of["pins"], 0.0)
        for name in ("ball_radius", "total"):
            if name in self._slots:
                found[name] = self._slot(of["targets"], name)
        if "ball_center" in wanted:
            along = self._each.spread(found["ball_radius"]) * self._face["ball_radius_normal"]
            found["ball_center"] = found["ball_center"] + along
        if "rows" in self._slots:
            of_rows, at_lower = self._slot(of["targets"], "rows"), self._binds("rows") > 0
            found["row_lower"] = xp.where(at_lower, of_rows, 0.0)
            found["row_upper"] = xp.where(at_lower, 0.0, of_rows)
        return found

    def _binds(self, name: str) -> AnyArray:
        return self._slot(self._face["binds"], name)

    def _slot(self, array: AnyArray, name: str) -> AnyArray:
        """A constraint's part of an array. torch's `vectorize` cannot take the whole as a slice."""
        slot = self._slots[name]
        return (
            array if slot.start == 0 and slot.stop in (None, array.shape[-1]) else array[..., slot]
        )

    def _pins(self, names: Collection[str]) -> Fields:
        """For each of these fields, the coordinates that follow it."""
        pins = {k: self._face["position"] == at for k, at in locate.PINS.items() if k in names}
        if "lower" in pins and self._p.total is not None:  # A simplex has its own bound of 0.
            pins["lower"] = pins["lower"] & (self._p.lower >= 0)
        return pins

    def _targets(self, tangents: Fields) -> AnyArray:
        """By how much each constraint's level changes, in the order of the multipliers."""
        xp, dtype = self._xp, self._p.v.dtype
        changes = {name: tangents.get(name, 0.0) for name in ("ball_radius", "total")}
        if "ball_center" in tangents:
            along = self._each.dot(self._face["ball_radius_normal"], tangents["ball_center"])
            changes["ball_radius"] = changes["ball_radius"] + along
        parts = [xp.zeros_like(self._face["binds"][..., :0], dtype=dtype)]
        for name in self._slots:
            zero = xp.zeros_like(self._binds(name), dtype=dtype)
            if name == "rows":
                lower, upper = (zero + tangents.get(k, 0.0) for k in ("row_lower", "row_upper"))
                parts.append(xp.where(self._binds(name) > 0, lower, upper))
            else:
                parts.append(zero + changes.get(name, 0.0))
        # torch's `vectorize` knows this operation by one name only.
        return getattr(xp, "cat", xp.concatenate)(parts, -1)


def _only_forces(names: Collection[str]) -> bool:
    return all(name in ("v", "parameter") for name in names)


class L2BallDerivative:
    """With a Euclidean ball about b, the answer is that of the rest at b + σ(v − b), with ρ or the
    penalty times the shrinkage σ.

    Let dx₀ be its change for a fixed σ, n the ball's unit normal, and q the derivative in that
    point along n. A change of σ moves x along q, until x is on the sphere again:

        dx = dx₀ + q·c,    dσ = σ·c/radius,    c = (dradius + n·db − n·dx₀)/(n·q).
    """

    def __init__(
        self, each: _EachVector, p: Problem, shrinkage: AnyArray, face: Fields, project: Project
    ) -> None:
        xp, spread = each.xp, each.spread
        self._each, self._shrinkage, self._factors = each, shrinkage, {"v": spread(shrinkage)}
        if p.penalty in (L1, L1_SQUARED):
            self._factors["parameter"] = shrinkage
            p = p.replace(parameter=shrinkage * p.parameter)
        self._rest = Derivative(each, p, face, project)
        binds = face["binds"][..., host.slots(p)["l2_radius"]] != 0
        has_size = binds & (p.l2_radius > 0)
        self._radius = xp.where(has_size, p.l2_radius, 1.0)
        normal = (p.v - p.or_default("l2_center")) / spread(self._radius)
        at_a_point = xp.where(spread(binds), face["l2_radius_normal"], 0.0)
        self._n = xp.where(spread(has_size), normal, at_a_point)
        self._q = each.unless_spanned(self._rest.push_forward({"v": self._n})["x"], self._n, face)
        rate = self._each.dot(self._n, self._q)
        self._per_rate = xp.where(rate > 0, 1 / xp.where(rate > 0, rate, 1.0), 0.0)

    def push_forward(self, tangents: Fields) -> Fields:
        """From the tangents of some fields to those of the answer and the shrinkage."""
        own = {k: t * self._factors.get(k, 1.0) for k, t in tangents.items() if k not in _L2_BALL}
        of_center = tangents.get("l2_center", 0.0)
        own["v"] = own.get("v", 0.0) + (1 - self._factors["v"]) * of_center
        y = self._rest.push_forward(own)["x"]
        gap = tangents.get("l2_radius", 0.0) + self._each.dot(self._n, of_center - y)
        c = gap * self._per_rate
        return {
            "x": y + self._q * self._each.spread(c),
            "shrinkage": self._shrinkage * c / self._radius,
        }

    def pull_back(self, cotangents: Fields, wanted: Collection[str]) -> Fields:
        xp, g = self._each.xp, cotangents["x"]
        of_c = self._each.dot(self._q, xp.where(self._q != 0, g, 0.0))
        of_c = of_c + cotangents.get("shrinkage", 0.0) * self._shrinkage / self._radius
        of_gap = of_c * self._per_rate
        along = self._each.spread(of_gap) * self._n
        others = [name for name in wanted if name not in _L2_BALL]
        found = self._rest.pull_back({"x": g - along}, others)
        of_center = along + (1 - self._factors["v"]) * found["v"]
        found = {name: a * self._factors.get(name, 1.0) for name, a in found.items()}
        return found | {"l2_radius": of_gap, "l2_center": of_center}
