"""The two passes as torch operations, which `torch.compile` keeps whole.

`data` are v, the center, the two bounds and the level, which is the total or the parameter. With a
`target`, the result is entmax's loss for each row.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from disfom._autodiff import loss
from disfom._operators import ENTMAX, L1_BALL, L1_SQUARED, PROJECT, SPARSEMAX
from disfom._problem.record import Problem
from disfom.torch._layers import modes
from disfom.torch._layers.call import TorchCall

KINDS = {"sparsemax": SPARSEMAX} | {o.name: o for o in (PROJECT, L1_BALL, L1_SQUARED, ENTMAX)}
_KEPT = 7  # The length of a `search.Threshold`.


def _results(v: Tensor, target: Tensor | None) -> tuple[Tensor, Tensor]:
    kept = v.new_empty((*v.shape[:-1], _KEPT), dtype=torch.float32)
    return v.new_empty(v.shape) if target is None else kept.new_empty(v.shape[:-1]), kept


def _gradients(data: Sequence[Tensor], wanted: Sequence[bool]) -> list[Tensor]:
    """Room for each gradient that is wanted, with broadcasting left in."""
    v = data[0]
    shapes = [*[v.shape] * 4, (*v.shape[:-1], 1)]
    each = zip(data, shapes, wanted, strict=True)
    return [v.new_empty(shape, dtype=t.dtype) for t, shape, is_wanted in each if is_wanted]


@torch.library.custom_op("disfom::triton_forward", mutates_args=())
def solve(
    kind: str, has_box: bool, data: list[Tensor], target: Tensor | None, ignore_index: int
) -> tuple[Tensor, Tensor]:
    """The answer or the losses, and each row's `search.Threshold`."""
    from disfom.torch._triton.launch import launch

    results = _results(data[0], target)
    launch("forward", kind, has_box, data, target, ignore_index, *results)
    return results


@torch.library.custom_op("disfom::triton_backward", mutates_args=())
def _pull_back(
    kind: str,
    has_box: bool,
    data: list[Tensor],
    target: Tensor | None,
    ignore_index: int,
    kept: Tensor,
    g: Tensor,
    wanted: list[bool],
) -> list[Tensor]:
    from disfom.torch._triton.launch import field, launch

    found = _gradients(data, wanted)
    outputs = _spread(found, wanted)
    if target is None:
        launch("backward", kind, has_box, data, kept, field(g, g.shape), outputs)
    else:
        others = target, ignore_index, kept, field(g[..., None], (*g.shape, 1)), outputs
        launch("backward_of_loss", kind, has_box, data, *others)
    return found


def _spread(found: Sequence[Tensor], wanted: Sequence[bool]) -> tuple[Tensor | None, ...]:
    """The gradients in the order of the data, with None for those that are not wanted."""
    return tuple(found[sum(wanted[:i])] if wanted[i] else None for i in range(len(wanted)))


def _natively(
    kind: str, has_box: bool, data: Sequence[Tensor], target: Tensor | None, ignore_index: int
) -> Any:
    """The same result from the array form, which torch can differentiate to any order."""
    operator, v = KINDS[kind], data[0]
    wide, center, lower, upper, level = (t.to(v.device, torch.float32) for t in data)
    if target is not None:
        return loss.entmax_loss(TorchCall, wide, target, level, -1, ignore_index, "none", "native")
    fields = {"v": wide, "parameter" if operator.parameter else "total": level}
    fields |= {"center": center} if "center" in operator.fields else {}
    fields |= {"lower": lower, "upper": upper} if has_box else {}
    return TorchCall(v, -1, None, "native").by_array_form(Problem(operator, fields)).to(v.dtype)


def _save(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
    ctx.kind, ctx.has_box, data, target, ctx.ignore_index = inputs
    ctx.set_materialize_grads(False)
    ctx.save_for_backward(target, output[1].detach(), *data)


def _backward(ctx: Any, g: Tensor | None, _: None) -> tuple[Any, ...]:
    (target, kept, *data), creates_graph = ctx.saved_tensors, torch.is_grad_enabled()
    wanted = [g is not None and needed for needed in ctx.needs_input_grad[2]]
    found: Sequence[Tensor] = []
    if g is not None and (creates_graph or modes.may_be_batched(g)):
        with torch.enable_grad():
            # Each view is a new node, so a path from one tensor to another is not counted here.
            data = [t.view_as(t) for t in data]
            x = _natively(ctx.kind, ctx.has_box, data, target, ctx.ignore_index)
        inputs = [t for t, is_wanted in zip(data, wanted, strict=True) if is_wanted]
        found = torch.autograd.grad(x, inputs, g, create_graph=creates_graph)
    elif g is not None:
        found = _pull_back(ctx.kind, ctx.has_box, data, target, ctx.ignore_index, kept, g, wanted)
    return None, None, list(_spread(found, wanted)), None, None


solve.register_fake(lambda kind, has_box, data, target, ignore_index: _results(data[0], target))
solve.register_autograd(_backward, setup_context=_save)
_pull_back.register_fake(lambda kind, has_box, data, *others: _gradients(data, others[-1]))
