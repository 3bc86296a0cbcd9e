"""spgl1 runs the same course with our projections in place of its own."""

import importlib

import numpy as np
import pytest
from processes import ROOT


@pytest.fixture
def race(monkeypatch):
    pytest.importorskip("spgl1")
    monkeypatch.syspath_prepend(ROOT / "bench")
    return importlib.import_module("spgl1_race")


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("kind", ["real", "complex", "grouped"])
def test_spgl1_takes_the_same_iterations_to_the_same_answer(race, kind, weighted, monkeypatch):
    problem = race.recovery(kind, 2048)
    weights = np.random.default_rng(0).uniform(1, 1.5, problem.A.shape[1]) if weighted else None
    expected, iterations = race.solve(problem, ours=False, weights=weights)
    # Without this function, spgl1 cannot fall back on a projection of its own.
    monkeypatch.delattr(importlib.import_module("spgl1.spgl1"), "oneprojector")
    x, count = race.solve(problem, ours=True, weights=weights)
    assert count == iterations > 10
    # spgl1 divides by each complex magnitude plus 1e-10, so its own projection is not exact.
    np.testing.assert_allclose(x, expected, rtol=0, atol=1e-8 if kind == "complex" else 1e-12)


def test_the_race_has_a_row_for_each_kind_of_signal(race, monkeypatch):
    monkeypatch.setattr(race, "SIZE", 1024)
    rows = [line.strip("| ").split(" | ") for line in race.table(1).splitlines()[2:]]
    assert [row[0] for row in rows] == ["real", "complex", "groups of 4"]
    for _, _, own, ours, ratio in rows:
        own, ours = (float(time.replace(",", "")) for time in (own, ours))
        assert float(ratio) == pytest.approx(own / ours, rel=0.02)
