"""Solves a problem whose vectors are segments: by the kernel, or in batches of equal length."""

import numpy as np

from disfom import _prox
from disfom._checks.types import Array
from disfom._problem import segments
from disfom._problem.record import Problem
from disfom._solvers import choice


def solve(
    p: Problem, places: Array | None, x: Array, workers: int, with_info: bool
) -> dict[str, Array]:
    """Solves into the contiguous `x`, and returns the keywords of `Info` if they are wanted.

    `places` undoes the sorting of the positions. What the kernel does not take is in float64.
    """
    answer = x.reshape(p.v.shape) if places is None else np.empty_like(p.v)
    if _prox.takes(p.fields):
        multipliers = _prox.solve(p, answer, workers, with_info)[0]
    else:
        multipliers = _in_batches(p, answer, workers)
    if places is not None:
        np.take(answer, places, axis=1, out=x.reshape(answer.shape), mode="clip")
    return multipliers


def _in_batches(p: Problem, answer: Array, workers: int) -> dict[str, Array]:
    n = len(p.v) * (len(p.offsets) - 1)
    found = {"tau": np.zeros(n), "mu": np.zeros(n), "iterations": np.zeros(n, np.int64)}
    if p.total is not None:
        found["y"] = np.zeros((n, 1))
    if p.l2_radius is not None:
        found["nu"] = np.zeros(n)
    for vectors, index, batch in segments.equal_lengths(p):
        x = np.empty_like(batch.v)
        for name, values in choice.solve(batch, x, workers).items():
            found[name][vectors] = values
        answer[index] = x
    return found
