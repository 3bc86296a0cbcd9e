"""The stepsize of `Adaptive`: a search for the first one, and from then on DoWG's formula.

Each function changes the numbers `n` in place.
"""

import math

from disfom._adaptive.array_form import Measured
from disfom._adaptive.state import MEMORY, OPENING, ScalarState

SHARE = 0.75  # of DoWG's stepsize
# The search starts from a step of this share of 1 + ‖x‖. It grows by this factor until the gradient
# has turned this often, or a step is this share of 1 + ‖x‖.
SHORTEST, GROWTH, TURNS, LONGEST = 1e-3, 1.5, 4, 0.05


def follow_length(n: ScalarState, length: float) -> None:
    """Takes a gradient's length into the usual one. The search keeps the length of its step."""
    usual = MEMORY * n.usual_length + (1 - MEMORY) * length
    if n.turns < TURNS and usual > 0:
        n.stepsize *= n.usual_length / usual
    n.usual_length = usual


def choose(n: ScalarState, m: Measured, lr: float, idle_distance: float) -> None:
    """Sets the stepsize. The inactive coordinates add `idle_distance` to the squared distance."""
    if n.turns < TURNS:
        _search(n, m, lr)
        if n.turns < TURNS:
            return
    # The set may cancel part of the gradient. It can never add to it, whatever lr is.
    size = math.sqrt(min(m.size, m.pushed_size))
    if size > 0 and n.steps > OPENING:
        before = n.distance or n.largest_lr * n.stepsize * size
        n.distance = max(before, math.sqrt(m.scaled_distance + idle_distance))
        if n.distance > 0:
            if n.gradient_norm == 0 < n.stepsize:
                # One gradient of a few coordinates may be small by chance.
                size = max(size, SHARE * n.distance / (GROWTH * n.stepsize))
            n.gradient_norm = math.hypot(n.gradient_norm * (before / n.distance), size)
            n.stepsize = SHARE * n.distance / n.gradient_norm
    n.largest_lr = max(n.largest_lr, lr)


def _search(n: ScalarState, m: Measured, lr: float) -> None:
    if n.last_move > LONGEST * n.x_size:
        n.turns = TURNS
    elif m.agreement < 0:
        n.turns, n.stepsize = n.turns + 1, n.stepsize / GROWTH
    elif m.size > 0:
        n.stepsize *= GROWTH
    if lr > n.largest_lr:  # What the search has tested is lr times the stepsize.
        shortest = min(SHORTEST * n.x_size / n.usual_length, n.stepsize)
        n.stepsize, n.largest_lr = max(n.stepsize * n.largest_lr / lr, shortest), lr
