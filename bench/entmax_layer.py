"""entmax and its loss beside the package entmax, in torch on one core."""

from collections.abc import Callable
from functools import partial

import report  # isort: skip  (it sets the thread counts)

import entmax
import torch
from torch import Tensor

import disfom.torch

LENGTHS = (16, 128, 1024, 50_000)
SCORES = 4096 * 128  # Each batch has about as many as the large one in layers.py.
Layer = Callable[[Tensor], Tensor]


def both_passes(layer: Layer, g: Tensor | None) -> Layer:
    return lambda v: torch.autograd.grad(layer(v), v, g)[0]


def pairs(g: Tensor, target: Tensor) -> dict[str, tuple[Layer, Layer]]:
    """For each row of the table, our two passes and the peer's."""
    alpha = torch.full((len(g), 1), 1.3, requires_grad=True)

    def learnt(layer: Callable[[Tensor, Tensor], Tensor]) -> Layer:
        return lambda v: torch.autograd.grad(layer(v, alpha), (v, alpha), g)[0]

    def fixed(ours: Layer, theirs: Layer, g: Tensor | None) -> tuple[Layer, Layer]:
        return both_passes(ours, g), both_passes(theirs, g)

    layer, bisection = disfom.torch.entmax, entmax.entmax_bisect
    return {
        "α = 1.5, and `entmax15`": fixed(layer, entmax.entmax15, g),
        "α = 1.5, and `entmax15(k=100)`": fixed(layer, partial(entmax.entmax15, k=100), g),
        "α = 1.3, and `entmax_bisect`": fixed(
            partial(layer, alpha=1.3), partial(bisection, alpha=1.3), g
        ),
        "A learnt α for each row, and `entmax_bisect`": (learnt(layer), learnt(bisection)),
        "The loss at α = 1.5, and `entmax15_loss`": fixed(
            lambda v: disfom.torch.entmax_loss(v, target, reduction="sum"),
            lambda v: entmax.entmax15_loss(v, target).sum(),
            None,
        ),
    }


def column(length: int, scores: int, rounds: int) -> dict[str, str]:
    shape = max(scores // length, 1), length
    inputs = [torch.randn(shape, requires_grad=True) for _ in range(2)]
    g, cells = torch.randn(shape), {}
    for name, (ours, theirs) in pairs(g, torch.randint(length, shape[:1])).items():
        torch.testing.assert_close(ours(inputs[0]), theirs(inputs[0]), rtol=0, atol=1e-3)
        times = report.side_by_side({"ours": ours, "theirs": theirs}, inputs, rounds)
        each, lead = 1e9 * times["ours"] / g.numel(), times["theirs"] / times["ours"]
        cells[name] = f"{report.figure(each)} / {report.figure(lead)}"
    own = {
        "entmax": both_passes(disfom.torch.entmax, g),
        "sparsemax": both_passes(disfom.torch.sparsemax, g),
    }
    times = report.side_by_side(own, inputs, 8 * rounds)
    ratio = report.figure(times["entmax"] / times["sparsemax"])
    return cells | {"Our time at α = 1.5 over our sparsemax's": ratio}


def main() -> None:
    args = report.arguments(__doc__, "small batches and one round").parse_args()
    torch.manual_seed(0)
    size = (SCORES // 64, 1) if args.quick else (SCORES, 5)
    columns = [column(length, *size) for length in LENGTHS]
    header = ["Our ns for each score / our lead", *(f"Rows of {length:,}" for length in LENGTHS)]
    rows = [[name, *(cells[name] for cells in columns)] for name in columns[0]]
    versions = f"{report.machine()}, torch {torch.__version__}"
    report.save(args, "entmax", f"{report.table(header, rows)}\n\n{versions}.")


if __name__ == "__main__":
    main()
