"""The 27 nonlinear regressions of NIST's Statistical Reference Datasets, each from its two starts.

`nist.json` holds NIST's data, starts and certified answers, which are in the public domain.
"""

import json
from pathlib import Path

import numpy as np
from numpy import exp, pi

from disfom.problems import Smooth


def rational(degree):
    def model(b, x):
        top, bottom = b[: degree + 1], [1, *b[degree + 1 :]]
        return np.polyval(top[::-1], x) / np.polyval(bottom[::-1], x)

    return model


def cycles(b, x):
    waves = [(12, *b[1:3]), b[3:6], b[6:9]]
    return b[0] + sum(c * np.cos(2 * pi * x / t) + s * np.sin(2 * pi * x / t) for t, c, s in waves)


def two_peaks(b, x):
    return b[0] * exp(-b[1] * x) + sum(
        h * exp(-(((x - m) / w) ** 2)) for h, m, w in (b[2:5], b[5:])
    )


MODELS = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD Misra1a": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Chwirut1 Chwirut2": lambda b, x: exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": cycles,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-(((x - b[2]) / b[1]) ** 2) / 2),
    "Gauss1 Gauss2 Gauss3": two_peaks,
    "Hahn1 Thurber": rational(3),
    "Kirby2": rational(2),
    "Lanczos1 Lanczos2 Lanczos3": lambda b, x: b[::2] @ exp(-np.outer(b[1::2], x)),
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x: b[0] - b[1] * x[0] * exp(-b[2] * x[1]),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - np.arctan(b[2] / (x - b[3])) / pi,
}


def sum_of_squares(model, x, y):
    """The gradient is by the complex step, which is exact to rounding."""

    @np.errstate(all="ignore")
    def value(b):
        return np.sum((model(b, x) - y) ** 2)

    @np.errstate(all="ignore")
    def gradient(b):
        rates = np.array([model(b + 1e-60j * e, x).imag * 1e60 for e in np.eye(len(b))])
        return 2 * rates @ (model(b, x) - y)

    return Smooth(value, gradient)


def runs():
    """Yields each run's name, problem, start and certified answer."""
    sets = json.loads(Path(__file__).with_suffix(".json").read_text())
    for names, model in MODELS.items():
        for name in names.split():
            x, y, certified = (np.array(sets[name][k]) for k in ("x", "y", "certified"))
            problem = sum_of_squares(model, x, np.log(y) if name == "Nelson" else y)
            for k, start in enumerate(sets[name]["starts"], 1):
                yield f"{name} {k}", problem, np.array(start), certified
