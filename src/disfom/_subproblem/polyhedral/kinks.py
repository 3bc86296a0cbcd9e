"""How far each coordinate that rests at a bound or a center is from moving."""

import math
from typing import Any, NamedTuple

import numpy as np

from disfom._base.checks import Array
from disfom._subproblem.face import Face
from disfom._subproblem.polyhedral.model import Model, Relaxed


class Kinks(NamedTuple):
    margin: Array  # the least change in v + Aᵀy that frees it; 0 if it is free
    # Those of the face. A coordinate at a center counts on the side that it is nearer to leave by.
    signs: Array
    ball_signs: Array | None


def _as_leaving(signs: Array, weights: Any, direction: Any) -> Array:
    return np.where(signs == 0, direction if weights is None else direction * weights, signs)


def kinks_of(model: Model, shifted: Array, relaxed: Relaxed, face: Face) -> Kinks:
    x, tau, mu = relaxed
    pull, hold = shifted - x, 0.0
    for multiplier, signs, weights in (
        (tau, face.signs, model.weights),
        (mu, face.ball_signs, model.ball_weights),
    ):
        if multiplier > 0 and signs is not None:
            pull = pull - multiplier * signs
            hold = hold + multiplier * (signs == 0) * (1.0 if weights is None else weights)
    direction = np.where((x >= model.upper) | ((pull < 0) & (x > model.lower)), -1.0, 1.0)
    margin = np.where(face.free, 0, np.abs(hold - direction * pull))
    margin[model.lower == model.upper] = math.inf
    ball_signs = None
    if mu > 0 and face.ball_signs is not None:
        ball_signs = _as_leaving(face.ball_signs, model.ball_weights, direction)
    return Kinks(margin, _as_leaving(face.signs, model.weights, direction), ball_signs)
