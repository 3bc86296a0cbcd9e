"""The plans against the paper's formulas, and their bounds against real runs."""

import math

import numpy as np
import pytest

from disfom import minimize, residual, theory

CONSTANTS = {"lipschitz": 2, "gap": 3, "sigma": 1.5, "dim": 100}
OMEGA = math.e**2 * math.log(100)
FACTOR = math.sqrt(72) + 1  # c₁(2) = 96


@pytest.mark.parametrize(
    ("kind", "settings", "name"),
    [
        (theory.PowerDecay, (0, 0.5), "first"),
        (theory.PowerDecay, (1, -0.5), "power"),
        (theory.LinearGrowth, (math.inf,), "first"),
    ],
)
def test_a_schedule_names_its_bad_setting(kind, settings, name):
    with pytest.raises(ValueError, match=f"^{name} must"):
        kind(*settings)


def test_the_minibatch_plans_are_the_corollaries():
    size = math.ceil(OMEGA * 2.25 / 0.25**2)
    noise = math.sqrt(OMEGA * 2.25 / size)
    squared = theory.plan("l1_squared", "minibatch", epsilon=0.25, **CONSTANTS)
    trust = theory.plan("trust_region", "minibatch", epsilon=0.25, **CONSTANTS)
    for plan in squared, trust:
        assert (plan.step.stepsize, plan.max_iter, plan.estimator.size) == (0.5, 96, size)
        assert plan.n_samples == 96 * size
    assert (squared.step.rho, trust.step.radius) == (2, 0.125)
    assert squared.bound == pytest.approx(math.sqrt(96) * 0.25 + FACTOR * noise)
    assert trust.bound == pytest.approx(3.5 * 0.25 + 2 * noise)


def test_the_spider_plans_are_the_corollaries():
    m1, q0, m = math.ceil(OMEGA**2 * 36), 7, math.ceil(7 * OMEGA**2)
    squared = theory.plan("l1_squared", "spider", epsilon=0.25, **CONSTANTS)
    trust = theory.plan("trust_region", "spider", epsilon=0.25, **CONSTANTS)
    for plan in squared, trust:
        spider = plan.estimator
        assert (spider.size, spider.refresh_size, spider.period) == (m, m1, q0)
        assert plan.n_samples == 14 * m1 + 82 * m
    # With Ω²q₀/m = 1 and Ωσ/√m₁ = ε, which hold up to rounding, the bounds are these multiples.
    assert squared.step.rho == 6
    assert squared.bound == pytest.approx(0.25 * (10 * math.sqrt(3.5) + 1), rel=1e-3)
    assert trust.bound == pytest.approx(0.25 * 9.5, rel=1e-3)


def test_the_diminishing_plans_are_the_theorems_and_lie_under_the_corollaries():
    settings = CONSTANTS | {"max_iter": 300_000, "first_size": 4}
    k, noise = np.arange(1.0, 300_001), math.sqrt(OMEGA * 2.25 / 4)
    squared = theory.diminishing("l1_squared", decay=0.25, **settings)
    assert (squared.step.stepsize(16), squared.estimator.size(16)) == (0.25, 64)
    assert squared.n_samples == 4 * k.sum()
    expected = (24 + FACTOR * noise * np.sum(k**-1.25) ** 0.5) / np.sum(k**-0.25) ** 0.5
    assert squared.bound == pytest.approx(expected)
    assert (
        squared.bound < (24 * 0.75**0.5 + FACTOR * noise * 3.75**0.5) / (300_001**0.75 - 1) ** 0.5
    )

    trust = theory.diminishing("trust_region", **settings)
    assert (trust.step.stepsize, trust.step.radius(16)) == (1, 0.125)
    assert trust.bound == pytest.approx((6 + (2 + 2 * noise) * np.sum(1 / k)) / np.sum(k**-0.5))
    assert trust.bound < ((1.25 + noise) * (math.log(300_000) + 1) + 3) / (300_001**0.5 - 1)


class NoisyBowl:
    """f = ½‖x‖², with ±0.5 added to each entry of a gradient: L = 1 and σ∞ = 0.5."""

    def sample(self, rng, size):
        return rng.binomial(size, 0.5, 3) / size - 0.5

    def gradient(self, x, batch):
        return x + batch


BOWL = {"lipschitz": 1, "gap": 4.5, "sigma": 0.5, "dim": 3}


@pytest.mark.parametrize("step", ["l1_squared", "trust_region"])
@pytest.mark.parametrize("estimator", ["minibatch", "spider", "diminishing"])
def test_the_mean_residual_stays_under_the_bound(step, estimator):
    if estimator == "diminishing":
        plan = theory.diminishing(step, max_iter=2000, first_size=100, decay=0.5, **BOWL)
    else:
        plan = theory.plan(step, estimator, epsilon=0.1, **BOWL)
    x0 = [3.0, 0, 0]
    assert plan.bound < 0.9 * residual(x0, x0), "a run that stood still would pass"
    settings = {"step": plan.step, "estimator": plan.estimator, "max_iter": plan.max_iter}
    results = [minimize(NoisyBowl(), x0, rng=seed, **settings) for seed in range(10)]
    assert np.mean([residual(r.x_sampled, r.x_sampled) for r in results]) <= plan.bound
    assert results[0].n_samples == plan.n_samples


@pytest.mark.parametrize(
    ("change", "match"),
    [
        ({"rho": 1.5}, "rho > 3/2"),
        ({"estimator": "spider", "rho": 5}, "rho >= 6"),
        ({"step": "trust_region", "rho": 2}, "^rho belongs"),
        ({"step": "mirror"}, "^step must be"),
        ({"estimator": "svrg"}, "^estimator must be"),
        ({"dim": 1}, "^dim must be at least 2"),
        ({"lipschitz": 0}, "^lipschitz"),
        ({"epsilon": 1e-200}, "^epsilon"),
    ],
)
def test_a_broken_condition_is_named(change, match):
    with pytest.raises(ValueError, match=match):
        theory.plan(
            **{"step": "l1_squared", "estimator": "minibatch", "epsilon": 1} | CONSTANTS | change
        )


@pytest.mark.parametrize(("step", "decay"), [("l1_squared", 1), ("trust_region", 0.3)])
def test_a_decay_outside_the_corollary_is_named(step, decay):
    with pytest.raises(ValueError, match="corollary needs"):
        theory.diminishing(step, max_iter=9, first_size=1, decay=decay, **CONSTANTS)
