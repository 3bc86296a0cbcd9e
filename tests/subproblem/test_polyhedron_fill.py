"""Sparse polyhedra on which A·Aᵀ fills in."""

import signal
import time
from functools import partial

import numpy as np
import pytest
import scipy.sparse
from regions import solve_and_verify
from sparse_rows import crossing_columns, facility_location

from disfom import Box, Polyhedron, prox, residual
from disfom._solvers.polyhedral import matrix


def random_rows(rng, m, d):
    """Five entries in each row. With about as many columns, no order keeps the factor sparse."""
    places = np.repeat(np.arange(m), 5), rng.integers(d, size=5 * m)
    return scipy.sparse.csr_array((rng.standard_normal(5 * m), places), (m, d))


SETS = {
    "facility location": lambda rng: Polyhedron(*facility_location(60)),
    "crossing columns": lambda rng: Polyhedron(crossing_columns(60), upper=rng.random(3600)),
    "many sparse rows": lambda rng: Polyhedron(random_rows(rng, 3000, 40), upper=0.5),
    "many dense rows": lambda rng: Polyhedron(rng.standard_normal((3000, 8)), upper=0.5),
}


@pytest.mark.parametrize("name", SETS)
def test_the_factor_stays_sparse_and_the_answer_is_optimal(rng, monkeypatch, name):
    monkeypatch.setattr(matrix, "_MOST_ENTRIES", 62_500)  # A·Aᵀ alone has three times as many.
    region = SETS[name](rng) & Box(-1, 1)
    d = region.region.A.shape[1]
    center = prox.project(rng.standard_normal(d), region)
    for operator, parameter in [("l1", 0), ("l1_squared", 0.1), ("l1_ball", 1)]:
        solve_and_verify(
            operator, center + rng.standard_normal(d), parameter, region, center, tol=1e-8
        )


def test_a_factor_beyond_the_limit_is_refused(rng, monkeypatch):
    monkeypatch.setattr(matrix, "_MOST_ENTRIES", 625_000)
    with pytest.raises(
        MemoryError, match=r"A, of shape \(9000, 9000\), fills in .* 625,000 entries"
    ):
        prox.project(np.ones(9000), Polyhedron(random_rows(rng, 9000, 9000), 0, 0))


@pytest.mark.parametrize("stage", ["ordering", "sparse factor", "dense factor", "residual"])
def test_ctrl_c_ends_a_long_factorisation(rng, stage):
    """Each takes many seconds. The timer counts this process's own time, not the clock's."""
    A = {
        "ordering": lambda: random_rows(rng, 150_000, 150_000),
        "sparse factor": lambda: random_rows(rng, 14_000, 14_000),
        "dense factor": lambda: rng.random((4000, 1400)),
        "residual": lambda: random_rows(rng, 14_000, 14_000),
    }[stage]()
    region, v = Polyhedron(A, 0, 0), np.ones(A.shape[1])
    call = partial(residual, 0 * v) if stage == "residual" else prox.project

    def interrupt(*_):
        raise KeyboardInterrupt

    before, start = signal.signal(signal.SIGPROF, interrupt), time.process_time()
    signal.setitimer(signal.ITIMER_PROF, 0.5)
    try:
        with pytest.raises(KeyboardInterrupt):
            call(v, region)
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, before)
    assert time.process_time() - start < 1.5


@pytest.mark.parametrize("metric", [None, 2.0, "own"])
def test_columns_that_are_in_no_row_are_clipped_and_kept_from_the_solver(rng, monkeypatch, metric):
    d, used = 5000, np.sort(rng.choice(5000, 12, replace=False))
    block, A = rng.standard_normal((4, 12)), np.zeros((4, d))
    A[:, used], v, lower = block, rng.standard_normal((3, d)), -rng.random(d)
    metric = rng.uniform(0.5, 2, d) if metric == "own" else metric
    expected = np.clip(v, lower, 1)
    expected[:, used] = prox.project(
        v[:, used],
        Polyhedron(block, 0.1) & Box(lower[used], 1),
        metric=metric[used] if np.ndim(metric) else metric,
        axis=1,
    )
    shapes, prepare = [], matrix._prepared
    monkeypatch.setattr(matrix, "_prepared", lambda A, s: shapes.append(A.shape) or prepare(A, s))
    region = Polyhedron(scipy.sparse.csr_array(A), 0.1) & Box(lower, 1)
    np.testing.assert_array_equal(prox.project(v, region, metric=metric, axis=1), expected)
    assert shapes == [(4, 12)]
