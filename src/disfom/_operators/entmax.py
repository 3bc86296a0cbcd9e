"""entmax, which runs from softmax at α = 1 to sparsemax at α = 2.

With the exponent e = α − 1, the answer is x = base^(1/e), where each base is e·v plus one level.
csrc/operators/entmax.c explains the search. No formula here divides a difference by a small e.
"""

import math

from disfom._array.backend import Backend
from disfom._array.ramps import Search
from disfom._checks.types import AnyArray, Namespace
from disfom._problem.fields import LOWER
from disfom._problem.operator import ArrayForm, Operator, Rates
from disfom._problem.record import Problem

# Within this distance of 0, this many terms of the exponential's series reach float64's precision.
_NEAR, _TERMS = 0.5, 14


def _exp_remainder(xp: Namespace, a: AnyArray) -> AnyArray:
    """(exp(a) − 1 − a)/a², which keeps its digits near 0, as its derivatives do."""
    is_near = xp.abs(a) < _NEAR
    near, far, series = xp.where(is_near, a, 0.0), xp.where(is_near, 1.0, a), 0.0
    for k in range(_TERMS + 1, 1, -1):
        series = series * near + 1 / math.factorial(k)
    return xp.where(is_near, series, (xp.exp(far) - 1 - far) / (far * far))


def tsallis_log(xp: Namespace, log_x: AnyArray, e: AnyArray) -> AnyArray:
    """(x^e − 1)/e, which is the score that gives x, less the threshold."""
    return log_x * (1 + e * log_x * _exp_remainder(xp, e * log_x))


def log_of_support(xp: Namespace, x: AnyArray) -> AnyArray:
    """log(x), with 0 in place of −inf."""
    return xp.log(xp.where(x == 0, 1.0, x))


def _rates(xp: Namespace, x: AnyArray, alpha: AnyArray) -> Rates:
    log_x = log_of_support(xp, x)
    diagonal = xp.where(x == 0, 0.0, xp.exp((2 - alpha) * log_x))
    return diagonal, lambda: -x * log_x * log_x * _exp_remainder(xp, (1 - alpha) * log_x)


def _most_steps(length: int, eps: float) -> int:
    """How many steps serve any data. The excess starts under `length`, and the slope can fall by
    that factor in all. A step that leaves a share r of the slope leaves under 1 − r of the excess.
    """
    steps = 1
    while length * (1 - length ** (-1 / steps)) ** steps > eps:
        steps += 1
    return steps


def _solve(backend: Backend, v: AnyArray, e: AnyArray) -> AnyArray:
    """The answer, by the kernel's steps. It avoids log1p and expm1, which ONNX lacks."""
    xp, info = backend.xp, backend.xp.finfo(v.dtype)
    eps, tiny = float(info.eps), float(info.tiny)
    e = xp.clip(e, eps * eps, None)
    (largest,) = backend.maxima(v)
    scores = xp.clip(e * (v - xp.clip(largest, -info.max, None)), -2.0, None)

    def powers(high: AnyArray, low: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray, AnyArray]:
        base = xp.clip(scores + high + low, 0.0, None)
        rounding = scores + (high - 1) + low - (base - 1)
        x = xp.exp((xp.log(base) + rounding) / e)
        total, slope = backend.sums(x, x / xp.clip(base, tiny, None))
        return x, base, total, slope

    def step(state: tuple[AnyArray, ...]) -> tuple[AnyArray, ...]:
        high, low, _ = state
        _, _, total, slope = powers(high, low)
        half = xp.tanh(e / 2 * xp.log(total))  # 1 − total^(−e) is 2·half/(1 + half).
        fall = 2 * (1 - 64 * eps) * half / (1 + half) * total / slope
        rest = low - xp.where(total > 1 + 2 * eps, fall, 0.0)
        # Without this choice, XLA would cancel the first, constant `high` out of the next line.
        new_high = xp.where(rest == 0, high, high + rest)
        return new_high, rest - (new_high - high), ~(rest < low)

    zero = xp.zeros_like(largest)
    state: tuple[AnyArray, ...] = zero + 1, zero, zero > 0
    if backend.has_loops:
        state = backend.repeat(step, state, lambda state: state[2])
    else:
        for _ in range(_most_steps(2 ** backend.index_bits(v.shape[-1]), eps)):
            state = step(state)
    x, base, _, slope = powers(*state[:2])
    return xp.where(base * slope > 8 * eps, x, 0.0)


def _natively(backend: Backend, _search: Search, p: Problem) -> tuple[AnyArray, None]:
    """The framework differentiates an expansion about the answer, which is exact to third order.

    If a score less the threshold rises by w times its base, x grows by the factor (1 + e·w)^(1/e).
    Each of Newton's steps on the threshold doubles the order that is exact, and adds one.
    """
    xp, constant, e = backend.xp, backend.constant, p.parameter - 1
    x = _solve(backend, constant(p.v), constant(e))
    if not backend.has_gradients:
        return x, None
    log_x = log_of_support(xp, x)
    per_base = xp.exp(-e * log_x)
    offset = xp.where(x > 0, p.v, 0.0)
    needed = tsallis_log(xp, log_x, e)
    rise = backend.with_value(offset - needed, xp.zeros_like(x))
    for _ in range(2):
        w = rise * per_base
        second, third = (1 - e) * w, (1 - e) * (1 - 2 * e) * w * w
        growth, rate = x * w * (1 + second / 2 + third / 6), x * per_base * (1 + second + third / 2)
        excess, slope = backend.sums(growth, rate)
        shift = excess / xp.where(slope > 0, slope, 1.0)
        rise = rise - shift
    return xp.where(x > 0, x + growth - rate * shift, 0.0), None


ENTMAX = Operator(
    "entmax",
    "alpha",
    least=1.0,
    most=2.0,
    takes_masks=True,
    empty_vectors=True,
    rates=_rates,
    array_forms=(ArrayForm(frozenset(), _natively, {"v": LOWER}),),
)
