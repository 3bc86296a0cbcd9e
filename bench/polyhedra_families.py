"""Textbook sparse polyhedra. Each function takes a count of rows, which it meets roughly, and
returns a set with a point to project onto it."""

import math
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse import bmat, eye, kron

from disfom import Box, Polyhedron

Instance = tuple[Any, np.ndarray]


def differences(d: int) -> Any:
    return scipy.sparse.diags([-1.0, 1.0], [0, 1], shape=(d - 1, d))


def facility_location(rng: np.random.Generator, rows: int) -> Instance:
    """xᵢⱼ ≤ yⱼ and Σⱼxᵢⱼ = 1."""
    k = math.isqrt(rows)
    A = bmat([[eye(k * k), -kron(np.ones((k, 1)), eye(k))], [kron(eye(k), np.ones((1, k))), None]])
    is_sum = np.arange(k * k + k) >= k * k
    region = Polyhedron(A, np.where(is_sum, 1, -np.inf), 1.0 * is_sum) & Box(0, 1)
    return region, np.append(rng.random(k * k), -rng.random(k))


def crossing_columns(rng: np.random.Generator, rows: int) -> Instance:
    """uᵢ + wⱼ − sᵢⱼ ≤ cᵢⱼ, as in the dual of a transport problem with soft constraints."""
    k = math.isqrt(rows)
    A = bmat([[kron(eye(k), np.ones((k, 1))), kron(np.ones((k, 1)), eye(k)), -eye(k * k)]])
    return Polyhedron(A, upper=rng.random(k * k)) & Box(-1, 1), rng.standard_normal(A.shape[1])


def stars(rng: np.random.Generator, rows: int) -> Instance:
    """Each of 150 leaves is at most its own hub."""
    hubs = rows // 150
    A = bmat([[eye(150 * hubs), -kron(eye(hubs), np.ones((150, 1)))]])
    return Polyhedron(A, upper=0) & Box(-1, 1), rng.standard_normal(A.shape[1])


def chain_with_sum(rng: np.random.Generator, rows: int) -> Instance:
    """The values rise, and have a given sum."""
    A = bmat([[differences(rows)], [scipy.sparse.csr_array(np.ones((1, rows)))]])
    region = Polyhedron(A, 0, np.append(np.full(rows - 1, np.inf), 0)) & Box(-1, 1)
    return region, np.linspace(0, 1, rows) + rng.standard_normal(rows)


def many_rows(rng: np.random.Generator, rows: int) -> Instance:
    """Each row has five entries, among 100 columns."""
    places = np.repeat(np.arange(rows), 5), rng.integers(100, size=5 * rows)
    A = scipy.sparse.csr_array((rng.standard_normal(5 * rows), places), (rows, 100))
    return Polyhedron(A, upper=rng.uniform(0.1, 1, rows)) & Box(-1, 1), rng.standard_normal(100)


def many_dense_rows(rng: np.random.Generator, rows: int) -> Instance:
    """They have 20 columns."""
    region = Polyhedron(rng.standard_normal((rows, 20)), upper=rng.uniform(0.1, 1, rows))
    return region & Box(-1, 1), rng.standard_normal(20)


def flows(rng: np.random.Generator, rows: int, decimals: int | None = None) -> Instance:
    """The flows on a square grid with given supplies, which may be rounded."""
    k = math.isqrt(rows)
    A = bmat([[kron(eye(k), differences(k))], [kron(differences(k), eye(k))]]).T
    supplies = A @ rng.random(A.shape[1])
    supplies = supplies if decimals is None else supplies.round(decimals)
    return Polyhedron(A, supplies, supplies) & Box(0, 1), rng.standard_normal(A.shape[1])


def noisy_wave(rng: np.random.Generator, d: int) -> np.ndarray:
    return np.sin(6 * np.linspace(0, 1, d)) + 0.3 * rng.standard_normal(d)


def rising(rng: np.random.Generator, rows: int) -> Instance:
    return Polyhedron(differences(rows + 1), 0) & Box(), noisy_wave(rng, rows + 1)


def convex(rng: np.random.Generator, rows: int) -> Instance:
    A = differences(rows + 1) @ differences(rows + 2)
    return Polyhedron(A, 0) & Box(), noisy_wave(rng, rows + 2)


def rising_on_grid(rng: np.random.Generator, rows: int) -> Instance:
    """A table that is not negative, and rises along both of its axes."""
    k = math.isqrt(rows // 2)
    A = bmat([[kron(eye(k), differences(k))], [kron(differences(k), eye(k))]])
    return Polyhedron(A, 0) & Box(0), np.linspace(-1, 1, k * k) + rng.standard_normal(k * k)


def normal_rows(rng: np.random.Generator, rows: int, lower: float) -> Instance:
    """They have 20 columns. With `lower` at 0 the cone is only its apex."""
    return Polyhedron(rng.standard_normal((rows, 20)), lower) & Box(), rng.standard_normal(20)


CONES = {
    "Rising": rising,
    "Convex": convex,
    "Rising on a grid": rising_on_grid,
    "Normal rows, at least 0": partial(normal_rows, lower=0),
    "Normal rows, at least −1": partial(normal_rows, lower=-1),
}
FAMILIES = {
    "Facility location": facility_location,
    "Columns that cross": crossing_columns,
    "Stars": stars,
    "A chain with one dense row": chain_with_sum,
    "Many sparse rows": many_rows,
    "Many dense rows": many_dense_rows,
}
