"""The layers beside softmax and their peers on a GPU, and DISFOM beside torch's fused optimisers.

On the CPU, Triton's interpreter runs the kernels, which shows only that the script works.
"""

import os
import pkgutil
from collections.abc import Callable
from functools import partial

import report  # isort: skip  (it sets the thread counts)

import torch
from torch import Tensor

from disfom import Box, Simplex

LENGTHS = (128, 1024, 4096, 50_000)
SCORES, TENSORS, WEIGHTS = 2**24, 48, 2**20  # A batch's scores, and the model's tensors and theirs.
CAPPED = Simplex(8) & Box(0, 1)
PEERS = {
    "sparsemax": {
        "the package entmax": "entmax:sparsemax",
        "Liger-Kernel": "liger_kernel.transformers.functional:liger_sparsemax",
    },
    "entmax": {"the package entmax": "entmax:entmax15", "AdaSplash": "adasplash:triton_entmax"},
}
Layer = Callable[[Tensor], Tensor]


def milliseconds(run: Callable[[], object], device: torch.device, calls: int) -> float:
    """The device finishes its queue only after each round of calls, as it would in training."""

    def one_round(_: None) -> None:
        for _ in range(calls):
            run()
        torch.get_device_module(device).synchronize()

    return 1e3 * report.side_by_side({"": one_round}, [None], min(calls, 5))[""] / calls


def contenders() -> dict[str, Layer | None]:
    """A peer that is not installed is None."""
    import disfom.torch

    ours = {
        "sparsemax": disfom.torch.sparsemax,
        "entmax": disfom.torch.entmax,
        "capped simplex": partial(disfom.torch.project, constraint=CAPPED, dim=-1),
        "l1_ball": partial(disfom.torch.l1_ball, radius=8, dim=-1),
    }
    found: dict[str, Layer | None] = {"softmax": partial(torch.softmax, dim=-1)}
    for name, layer in ours.items():
        found |= {f'{name}, `"{m}"`': partial(layer, method=m) for m in ("triton", "native")}
        for peer, path in PEERS.get(name, {}).items():
            try:
                found[f"{name}, {peer}"] = pkgutil.resolve_name(path)
            except ImportError:
                found[f"{name}, {peer}"] = None
    return found


def layer_table(device: torch.device, dtype: torch.dtype, scores: int, calls: int) -> str:
    def cell(name: str, layer: Layer | None, length: int) -> str:
        if layer is None:
            return "not installed"
        torch.manual_seed(0)
        v, g = torch.randn(2, max(scores // length, 1), length, device=device, dtype=dtype)
        v.requires_grad_()
        try:
            time = milliseconds(lambda: torch.autograd.grad(layer(v), v, g), device, calls)
        except Exception as error:
            if '`"' in name:  # Only a peer may fail, as some do on long rows.
                raise
            return f"raises {type(error).__name__}"
        return report.figure(time)

    rows = [[k, *(cell(k, layer, n) for n in LENGTHS)] for k, layer in contenders().items()]
    return report.table(
        [f"ms for both passes, {dtype}", *(f"Rows of {n:,}" for n in LENGTHS)], rows
    )


def optimizer_table(device: torch.device, weights: int, calls: int) -> str:
    import disfom.torch

    kinds = {
        "Fused SGD": partial(torch.optim.SGD, fused=True),
        "Fused AdamW": partial(torch.optim.AdamW, fused=True),
        "`DISFOM`": disfom.torch.DISFOM,
    }
    rows = []
    for name, kind in kinds.items():
        params = [torch.randn(weights, device=device, requires_grad=True) for _ in range(TENSORS)]
        for p in params:
            p.grad = torch.randn_like(p)
        rows.append([name, report.figure(milliseconds(kind(params, 0.01).step, device, calls))])
    return report.table([f"{TENSORS} tensors of {weights:,} weights", "ms for a step"], rows)


def main() -> None:
    parser = report.arguments(__doc__, "small batches and one call, as always on the CPU")
    parser.add_argument("--device", type=torch.device, default="cuda")
    args = parser.parse_args()
    device, where = args.device, "Triton's interpreter, so these are no timings of a GPU"
    if device.type == "cpu":
        # Importing disfom.torch loads torch's compiler and with it Triton, which reads this.
        os.environ["TRITON_INTERPRET"] = "1"
    else:
        torch.cuda.set_device(device.index or 0)
        where = torch.cuda.get_device_name()
    is_quick = args.quick or device.type == "cpu"
    scores, weights, calls = (256, 256, 1) if is_quick else (SCORES, WEIGHTS, 10)
    tables = [layer_table(device, t, scores, calls) for t in (torch.float32, torch.bfloat16)]
    tables += [optimizer_table(device, weights, calls)]
    footer = f"Batches of about {scores:,} normal scores. {where}; torch {torch.__version__}."
    report.save(args, "gpu", "\n\n".join([*tables, footer]))


if __name__ == "__main__":
    main()
