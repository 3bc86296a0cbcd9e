"""The kernels' answers, against exact arithmetic and the C kernel."""

import json
import math

import entmax_oracle
import numpy as np
import oracle
import pytest
from processes import ROOT

from disfom import Box, Simplex, prox

torch = pytest.importorskip("torch")
pytest.importorskip("triton")
import disfom.torch as layers  # noqa: E402

EPS = float(np.finfo(np.float32).eps)
INF, NAN = math.inf, math.nan


@pytest.fixture
def run(device):
    def run(layer, v, *arguments, **keywords):
        v = torch.tensor(np.asarray(v, np.float32), device=device)
        return layer(v, *arguments, dim=-1, method="triton", **keywords).cpu().numpy()

    return run


def solved(run, p):
    layer = getattr(layers, p.function)
    return run(layer, p.v, p.parameter, center=p.center, constraint=p.constraint)


@pytest.mark.parametrize("function", oracle.FUNCTIONS)
@pytest.mark.parametrize("kind", ["none", "center", "box", "bounds"])
def test_the_norms_are_exact_on_each_distribution(run, rng, short_tiles, function, kind):
    for i, distribution in enumerate(oracle.DISTRIBUTIONS):
        p = oracle.random_subproblem(rng, function, kind, (29, 41)[i % 2], np.float32, distribution)
        p.assert_exact(solved(run, p))


def test_the_known_cases_are_exact_in_float32(run):
    cases, count = json.loads((ROOT / "tests/subproblem/cases.json").read_text()), 0
    for case in cases:
        v, parameter = np.array(case["v"], float), float(case["parameter"])
        if "ball" in case or "raises" in case or not v.size or max(*abs(v), parameter) > 3e38:
            continue
        box = tuple(np.array(b, float) for b in case["box"]) if "box" in case else None
        p = oracle.Subproblem(case["function"], np.float32(v), parameter, case.get("center"), box)
        x, answer = solved(run, p), p.exact()
        p.assert_exact(x, answer)
        resting = (answer[0] == p.c) | (answer[0] == p.lower) | (answer[0] == p.upper)
        assert (x == answer[0])[resting].all(), case["name"]
        count += 1
    assert count >= 20


@pytest.mark.parametrize("caps", ["none", "one", "narrow", "floors too"])
def test_a_simplex_has_the_c_kernels_answer_and_its_total(run, rng, short_tiles, caps):
    d = 29 if caps == "one" else 45
    v = np.float32([draw(rng, d) for draw in oracle.DISTRIBUTIONS.values()])
    v[::3, ::4] = -INF
    upper = np.float32(10 ** rng.uniform(-6, 0, v.shape))
    lower = upper * rng.uniform(-0.2, 0.1, v.shape).astype(np.float32)
    box = {"none": None, "one": Box(0, 0.25), "narrow": Box(0, upper)}.get(caps, Box(lower, upper))
    total = np.float32(0.6 * np.where(v > -INF, upper, 0).sum(1))
    region = Simplex(total) & box if box else Simplex(total)
    x, wanted = run(layers.project, v, region), prox.project(v.astype(float), region, axis=1)
    assert (np.abs(x - wanted).max(1) <= 32 * EPS * total).all()
    assert not x[wanted == 0].any()
    np.testing.assert_allclose(x.sum(1, dtype=float), total, rtol=32 * EPS)


def test_a_vertex_is_exact(run, rng):
    v = np.float32(rng.permuted(np.tile(np.arange(20.0), (8, 1)), axis=1) * 1.37 - 9.1)
    v *= np.float32(10 ** rng.uniform(0, 3, (8, 1)))
    k = np.array([0, 1, 2, 3, 7, 12, 19, 20])
    x = run(layers.project, v, Simplex(k) & Box(0, 1))
    assert np.array_equal(x, (-v).argsort(1).argsort(1) < k[:, None])
    # Here the last ramp ends within the rounding of the sum.
    v = [0.31000006, 1.1800001, 1.1800001, -3.33]
    assert run(layers.project, v, Simplex(3) & Box(0, 1)).tolist() == [1, 1, 1, 0]


def test_huge_ties_share_the_total_by_their_caps(run):
    v = [[1e20, 1e20, 1e20, 0], [3e38, -3e38, -3e38, -3e38]]
    assert run(layers.sparsemax, v)[1].tolist() == [1, 0, 0, 0]
    x = run(layers.project, v, Simplex() & Box(0, [0.125, 0.25, 1, 1]))
    assert x.tolist() == [[0.125, 0.25, 0.625, 0], [0.125, 0.25, 0.3125, 0.3125]]


def test_a_crowd_at_the_edge_of_a_vocabulary_keeps_the_total(run):
    v = np.zeros(50_000, np.float32)
    v[-3] = 0.999
    entmax_oracle.assert_exact(run(layers.sparsemax, v), v, 2)


@pytest.mark.parametrize("alpha", [1, 1 + 2.0**-20, 1.1, 1.5, 1.999, 2])
def test_entmax_is_exact_on_hard_vectors(run, rng, alpha):
    alpha = float(np.float32(alpha))
    for v in entmax_oracle.hard_vectors(rng, alpha):
        v = np.float32(v[:9000])
        entmax_oracle.assert_exact(run(layers.entmax, v, alpha), v, alpha)


def test_bad_data_give_nan_only_in_their_own_row(run, device, short_tiles):
    v = np.tile(np.float32([1, 0.5, *[-2] * 38]), (5, 1))
    v[1, 35], v[2, 3], v[3] = NAN, INF, -INF
    level = torch.tensor([1, 1, 1, 1, -1.0], device=device, requires_grad=True)
    capped = Simplex(level) & Box(0, 0.75)
    with torch.no_grad():
        found = {
            "sparsemax": (run(layers.sparsemax, v[:4]), [1, 2]),
            "entmax": (run(layers.entmax, v, level * 2), [1, 2, 4]),
            "capped": (run(layers.project, v, capped), [1, 2, 3, 4]),
            "l1_ball": (run(layers.l1_ball, v, level), [1, 2, 3, 4]),
            "l1_squared": (run(layers.l1_squared, v, level), [1, 2, 3, 4]),
        }
    for name, (x, spoilt) in found.items():
        assert np.isnan(x[spoilt]).all(), name
        assert np.isfinite(np.delete(x, spoilt, 0)).all(), name
    assert not found["sparsemax"][0][3].any()
    assert not found["entmax"][0][3].any()


def test_an_empty_set_gives_nan_but_one_that_only_rounding_empties_does_not(run):
    v = [[1, 2, 3], [1, -INF, 3]]
    x = run(layers.project, v, Simplex(2.5) & Box(0, 1))
    assert x[0].tolist() == [0.5, 1, 1]
    assert np.isnan(x[1]).all()
    x = run(layers.l1_ball, np.ones((2, 3)), [0.3, 0.29], constraint=Box(0.1, 1))
    assert (x[0] == np.float32(0.1)).all()
    assert np.isnan(x[1]).all()
    assert (run(layers.project, np.arange(10), Simplex() & Box(0, 0.1)) == np.float32(0.1)).all()


def test_an_infinite_radius_and_a_rho_of_zero_leave_v_as_it_is(run):
    v = np.float32([1e20, -3e38, 0, 1e-30])
    assert np.array_equal(run(layers.l1_ball, v, INF), v)
    assert np.array_equal(run(layers.l1_squared, v, 0, center=0.3), v)


@pytest.mark.parametrize("box", [None, Box(0, 1)])
def test_many_small_moves_stay_within_the_budget(run, box):
    c = np.full(9000, 0.75, np.float32)
    x = run(layers.l1_ball, c + np.float32(0.01), 0.7, center=c, constraint=box)
    assert 0.999 < math.fsum(x.astype(float) - c) / 0.7 <= 1 + 64 * EPS


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_is_rounded_toward_the_center(rng, device, dtype):
    c = torch.tensor(rng.choice([0, 2.0**-20, 0.25, -0.5, 0.625, 1], 500)).to(device, dtype)
    v = c + torch.tensor(rng.uniform(-0.3, 0.3, 500)).to(device, dtype)
    x = layers.l1_ball(v, 10, center=c, method="triton")
    assert x.dtype == dtype
    assert (x.double() - c.double()).abs().sum() <= 10 * (1 + 64 * EPS)
    wanted = layers.l1_ball(v.float(), 10, center=c.float(), method="kernel")
    torch.testing.assert_close(x.float(), wanted, rtol=torch.finfo(dtype).eps, atol=1e-7)
