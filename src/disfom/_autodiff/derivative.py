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
from typing import Any

from disfom._autodiff import face
from disfom._problem.penalties import L1, L1_SQUARED, NONE, Penalty
from disfom._problem.record import Problem

# The penalty's signs count as spanned by the binding constraints if this share of them is left.
_SPANNED = 1e-10


class Derivative:
    """`p` has the answer for v, and is all of its dtype. `project` is `face.project` with `p` and
    `signs` filled in, as a linear operation of the framework."""

    def __init__(
        self, xp: Any, penalty: Penalty, p: Problem, signs: Any, project: Callable[..., Any]
    ) -> None:
        self._xp, self._p, self._signs, self._project = xp, p, signs, project
        self._penalised = penalty.code != NONE.code
        if not self._penalised:
            return
        away = p.v if p.center is None else p.v - p.center
        self._s = self._norm_signs(p.center, p.weights)
        (t,) = project(self._s, None, None)
        least = max(_SPANNED, 4 * xp.finfo(t.dtype).eps) ** 2
        free = xp.where(face.free_coordinates(p, signs), self._s, 0.0)
        self._t = xp.where(self._dot(t, t) > least * self._dot(free, free), t, 0.0)
        k = self._dot(self._t, self._t)
        if penalty.code == L1.code:
            self._alpha, self._beta = 0.0, 1.0
        elif penalty.code == L1_SQUARED.code:
            self._alpha = p.parameter / (1 + p.parameter * k)
            self._beta = self._dot(self._s, away) / (1 + p.parameter * k)
        else:
            binds = (signs[..., :1] > 0) & (k > 0)
            self._alpha = xp.where(binds, 1 / xp.where(binds, k, 1.0), 0.0)
            self._beta = -self._alpha

    def push_forward(self, tangents: dict[str, Any]) -> Any:
        """From the tangents of some fields to that of x."""
        xp, zero = self._xp, self._xp.zeros_like(self._p.v)
        force = zero + tangents.get("v", 0.0)
        if all(role in ("v", "parameter") for role in tangents):
            (y,) = self._project(force, None, None)
        else:
            pins, targets = zero, xp.zeros_like(self._signs[..., 1:], dtype=zero.dtype)
            for role, follows in self._pins(tangents).items():
                pins = xp.where(follows, tangents[role], pins)
            for role, (picks, padded) in self._targets(tangents).items():
                targets = targets + xp.where(picks, padded(tangents[role]), 0.0)
            y = self._project(force, pins, targets)[0]
        if not self._penalised:
            return y
        of_norm = self._dot(self._s, y - tangents.get("center", 0.0))
        return y - self._t * (self._alpha * of_norm + self._beta * tangents.get("parameter", 0.0))

    def pull_back(self, g: Any, wanted: Collection[str]) -> dict[str, Any]:
        """From the cotangent of x to those of the wanted fields, before broadcasting is undone."""
        xp, found = self._xp, {}
        if self._penalised:
            # Where a coordinate is pinned g may be infinite, as after the log of a zero.
            of_tau = -self._dot(self._t, xp.where(self._t != 0, g, 0.0))
            of_norm = self._alpha * of_tau * self._s
            g, found = g + of_norm, {"parameter": self._beta * of_tau, "center": -of_norm}
        if all(role in ("v", "parameter") for role in wanted):
            (found["v"],) = self._project(g, None, None)
            return found
        no_targets = xp.zeros_like(self._signs[..., 1:], dtype=g.dtype)
        found["v"], of_pins, of_targets = self._project(g, xp.zeros_like(g), no_targets)
        for role, follows in self._pins(wanted).items():
            found[role] = found.get(role, 0.0) + xp.where(follows, of_pins, 0.0)
        for role, (picks, _) in self._targets(wanted).items():
            picked = xp.where(picks, of_targets, 0.0)
            if role == "ball_center":
                found[role] = found[role] + picked[..., :1] * self._ball_signs()
            elif role.startswith("row"):
                found[role] = picked[..., 1 : 1 + self._p.row_lower.shape[-1]]
            else:
                found[role] = self._dot(picked, 1.0)
        return found

    def _dot(self, a: Any, b: Any) -> Any:
        return self._xp.sum(a * b, axis=-1, keepdims=True)

    def _pins(self, roles: Collection[str]) -> dict[str, Any]:
        """Which pinned coordinates follow each field. A bound comes before a center."""
        p, x = self._p, self._p.v
        holds = {} if p.lower is None else {"lower": x == p.lower, "upper": x == p.upper}
        if p.total is not None:
            holds["zero"] = x == 0
        holds["center"] = face.kinks(x, p.center, p.weights, self._signs[..., :1])
        if p.radius is not None:
            holds["ball_center"] = face.kinks(
                x, p.ball_center, p.ball_weights, self._signs[..., 1:2]
            )
        follows, taken = {}, self._xp.zeros_like(x, dtype=self._xp.bool)
        for role, held in holds.items():
            follows[role], taken = held & ~taken, held | taken
        return {role: mask for role, mask in follows.items() if role in roles}

    def _ball_signs(self) -> Any:
        return self._norm_signs(self._p.ball_center, self._p.ball_weights)

    def _norm_signs(self, center: Any, weights: Any) -> Any:
        """At a center that is a product, a compiler's fused x − center need not be 0."""
        xp, x, center = self._xp, self._p.v, 0.0 if center is None else center
        signs = xp.where(x == center, 0.0, xp.sign(x - center))
        return signs if weights is None else signs * weights

    def _targets(self, roles: Collection[str]) -> dict[str, tuple[Any, Callable[[Any], Any]]]:
        """Which targets each field sets, and how its tangent is lined up with them."""
        xp, signs = self._xp, self._signs[..., 1:]
        place = xp.cumsum(xp.ones_like(signs, dtype=xp.int32), -1) - 1
        rows = 0 if self._p.row_lower is None else self._p.row_lower.shape[-1]
        is_row = (place > 0) & (place <= rows)

        def among_rows(tangent: Any) -> Any:
            edge = xp.zeros_like(tangent[..., :1])
            return xp.concatenate([edge, tangent, edge], axis=-1)[..., : signs.shape[-1]]

        targets = {
            "radius": (place == 0, lambda tangent: tangent),
            "ball_center": (place == 0, lambda tangent: self._dot(self._ball_signs(), tangent)),
            "row_lower": (is_row & (signs > 0), among_rows),
            "row_upper": (is_row & (signs <= 0), among_rows),
            "total": (place > rows, lambda tangent: tangent),
        }
        return {role: target for role, target in targets.items() if role in roles}
