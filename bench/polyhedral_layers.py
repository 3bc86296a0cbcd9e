"""The tables of `layers.py` on polyhedra: a sparse backward pass, and a learnt matrix."""

import ctypes
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path

import report  # isort: skip  (it sets the thread counts)

import numpy as np
import scipy.sparse
import torch
from qpth.qp import QPFunction
from torch import Tensor

import disfom.torch
from disfom import Polyhedron


def peak_bytes(call: Callable[[], object]) -> int:
    """How far the resident memory rises during a call, with what C allocates. It needs glibc."""

    def status(name: str) -> int:
        return 1024 * int(re.findall(rf"{name}:\s*(\d+)", Path("/proc/self/status").read_text())[0])

    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")  # This resets the peak.
    before = status("VmRSS")
    call()
    return status("VmHWM") - before


def _rising_sequence(m: int, rounds: int) -> list[str]:
    rng = np.random.default_rng(0)
    rising = Polyhedron(scipy.sparse.diags([-1.0, 1.0], [0, 1], shape=(m, m + 1)), lower=0)
    noise = torch.from_numpy(rng.standard_normal((4, m + 1)))
    inputs = [(torch.linspace(0, m / 10, m + 1) + own).requires_grad_() for own in noise[:3]]

    def forward(i: int) -> Tensor:
        return disfom.torch.project(inputs[i], rising)

    answers = [forward(i) for i in range(3)]

    def backward(i: int) -> Tensor:
        return torch.autograd.grad(answers[i], inputs[i], noise[3], retain_graph=True)[0]

    passes = {"forward": forward, "backward": backward}
    times = list(report.side_by_side(dict(passes), range(3), rounds).values())
    sizes = [max(peak_bytes(partial(one, i)) for i in range(3)) for one in passes.values()]
    figures = 1e3 * times[0], times[1] / times[0], sizes[0] / 1e6, sizes[1] / max(sizes[0], 1)
    return [f"{m:,}", *map(report.figure, figures)]


def rising_sequences(rounds: int) -> str:
    header = ["Rows", "Forward, ms", "Backward over it", "Forward, MB", "Backward over it"]
    return report.table(header, [_rising_sequence(m, rounds) for m in (1000, 100_000)])


def _race(batch: tuple[int, ...], rounds: int) -> list[float]:
    n, m, d = 1000, 5, 10
    rng, identity, nothing = np.random.default_rng(0), torch.eye(d).double(), torch.empty(0)

    def draw() -> list[Tensor]:
        v, A = rng.standard_normal((n, d)), rng.standard_normal((*batch, m, d))
        return [torch.tensor(a, requires_grad=True) for a in (v, A, rng.random((*batch, m)))]

    inputs, g = [draw() for _ in range(3)], torch.from_numpy(rng.standard_normal((n, d)))

    def ours(data: list[Tensor]) -> tuple[Tensor, ...]:
        v, A, upper = data
        x = disfom.torch.project(v, Polyhedron(A, upper=upper), dim=-1)
        return torch.autograd.grad(x, data, g)

    def theirs(data: list[Tensor]) -> tuple[Tensor, ...]:
        v, A, upper = data
        # qpth would average the gradients of shared data, so it gets them once for each vector.
        rows = A.expand(n, m, d), upper.expand(n, m)
        x = QPFunction(verbose=-1, check_Q_spd=False)(identity, -v, *rows, nothing, nothing)
        return torch.autograd.grad(x, data, g)

    for found, expected in zip(ours(inputs[0]), theirs(inputs[0]), strict=True):
        assert (found - expected).abs().mean() < 1e-3 * expected.abs().mean()
    times = report.side_by_side({"ours": ours, "qpth": theirs}, inputs, rounds)
    return [1e3 * times["ours"], 1e3 * times["qpth"], times["qpth"] / times["ours"]]


def against_qpth(rounds: int) -> str:
    cases = {"A matrix for each": (1000,), "One matrix for all": ()}
    rows = [[name, *map(report.figure, _race(batch, rounds))] for name, batch in cases.items()]
    return report.table(["1,000 vectors", "`project`, ms", "qpth, ms", "Our lead"], rows)
