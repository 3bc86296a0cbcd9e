"""The mirror step from its definition, in 60-digit arithmetic."""

from decimal import Decimal, localcontext

import numpy as np


def reference(x, gradient, stepsize, p, lower=-np.inf, upper=np.inf):
    bounds = [[Decimal(float(b)) for b in np.broadcast_to(a, len(x))] for a in (lower, upper)]
    with localcontext(prec=60):
        x, gradient = ([Decimal(float(a)) for a in vector] for vector in (x, gradient))
        p = Decimal(p)
        C = Decimal(2).exp() / (p - 1)

        def norm(z):
            return sum(abs(a) ** p for a in z) ** (1 / p)

        factor = C * norm(x) ** (2 - p) if any(x) else 0
        theta = [
            factor * (abs(a) ** (p - 1)).copy_sign(a) - Decimal(stepsize) * g
            for a, g in zip(x, gradient, strict=True)
        ]

        def point(log_t):
            divisor = C * (log_t * (2 - p)).exp()
            free = [((abs(a) / divisor) ** (1 / (p - 1))).copy_sign(a) for a in theta]
            return [min(max(a, low), high) for a, low, high in zip(free, *bounds, strict=True)]

        lo, hi = Decimal(-800), Decimal(800)
        for _ in range(62):
            middle = (lo + hi) / 2
            lo, hi = (middle, hi) if norm(point(middle)) > middle.exp() else (lo, middle)
        return np.array(point(lo), dtype=float)
