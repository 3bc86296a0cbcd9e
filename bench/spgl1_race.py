"""Time spgl1 with its own projections and with ours, on real, complex and grouped signals."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import report  # It must come before NumPy.

# isort: split
import numpy as np
import scipy.fft
import spgl1
from scipy.sparse.linalg import LinearOperator

from disfom import prox

KINDS = ("real", "complex", "grouped")
SIZE, GROUP, NOISE = 2**16, 4, 0.01


class Recovery(NamedTuple):
    """Noisy samples b of a sparse signal's spectrum, and the length of their noise."""

    A: LinearOperator
    b: np.ndarray
    sigma: float


def recovery(kind: str, size: int) -> Recovery:
    """A quarter of the spectrum of a signal of `size` entries, one in 50 of them nonzero.

    A grouped signal has `GROUP` columns, whose nonzeros are in the same rows.
    """
    rng = np.random.default_rng(0)
    shape = (size // GROUP, GROUP) if kind == "grouped" else (size,)
    n, signal = shape[0], rng.standard_normal(shape)
    forward, backward = scipy.fft.dct, scipy.fft.idct
    if kind == "complex":
        signal = signal + 1j * rng.standard_normal(shape)
        forward, backward = scipy.fft.fft, scipy.fft.ifft
    signal[rng.permutation(n)[n // 50 :]] = 0
    rows = np.sort(rng.permutation(n)[: n // 4])

    def sample(x: np.ndarray) -> np.ndarray:
        return forward(x, axis=0, norm="ortho")[rows]

    def adjoint(y: np.ndarray) -> np.ndarray:
        spectrum = np.zeros((n, *y.shape[1:]), y.dtype)
        spectrum[rows] = y
        return backward(spectrum, axis=0, norm="ortho")

    A = LinearOperator((len(rows), n), sample, adjoint, sample, signal.dtype, adjoint)
    noise = NOISE * rng.standard_normal((len(rows), *shape[1:]))
    return Recovery(A, sample(signal) + noise, float(np.linalg.norm(noise)))


def project(x: np.ndarray, weights: Any, radius: float) -> np.ndarray:
    return prox.l1_ball(x, radius, weights=weights)


def project_rows(columns: int, x: np.ndarray, weights: Any, radius: float) -> np.ndarray:
    rows = x.reshape(-1, columns)
    return prox.l1_ball(rows, radius, weights=np.reshape(weights, (-1, 1)), group_axis=1).ravel()


def solve(problem: Recovery, ours: bool, **settings: Any) -> tuple[np.ndarray, int]:
    """Returns spgl1's answer and its count of iterations, with our projection or with its own."""
    grouped = problem.b.ndim == 2
    if ours:
        settings["project"] = project_rows if grouped else project
    solver: Callable[..., Any] = spgl1.spg_mmv if grouped else spgl1.spgl1
    with np.errstate(invalid="ignore"):  # Its own projection divides 0 by 0 for a group of zeros.
        x, _, _, info = solver(problem.A, problem.b, sigma=problem.sigma, **settings)
    return x, info["niters"]


def table(rounds: int) -> str:
    """The time of a whole solve each way, as the median over this many rounds."""
    rows = []
    for kind in KINDS:
        iterations: dict[bool, int] = {}

        def run(problem: Recovery, ours: bool, counts: dict[bool, int] = iterations) -> None:
            counts[ours] = solve(problem, ours)[1]

        contenders = {name: functools.partial(run, ours=name == "ours") for name in ("own", "ours")}
        seconds = report.side_by_side(contenders, [recovery(kind, SIZE)], rounds)
        figures = 1000 * seconds["own"], 1000 * seconds["ours"], seconds["own"] / seconds["ours"]
        name = f"groups of {GROUP}" if kind == "grouped" else kind
        rows.append(
            [name, f"{iterations[False]}; {iterations[True]}", *map(report.figure, figures)]
        )
    header = [
        f"Signal of {report.power(SIZE)} entries",
        "Iterations: its own; ours",
        "With its own projection, ms",
        "With ours, ms",
        "Speed-up",
    ]
    return report.table(header, rows)


if __name__ == "__main__":
    print(table(rounds=3))
