"""The derivatives of the operations on the host, and their rules for vmap.

Each operation stands inside an `autograd.Function`, whose arguments are the operation's with the
tensors spread out. A graph cannot hold a Function, so `disfom::solve_problem` wraps one in turn.
"""

import contextlib
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from disfom._autodiff import face, host, locate, system
from disfom._autodiff.derivative import AnyDerivative, Face, derivative_of
from disfom._problem.fields import FIELDS
from disfom._problem.record import Fields, Problem
from disfom.torch._backend import TorchSegments
from disfom.torch._layers import modes, operations

# torch gives no type for a Function's context, or for the one that vmap passes.
Context = Any
# How many arguments come before the tensors.
_SETTINGS = 3
# `_Project` takes at most each field, the three vectors, and the seven arrays of `locate`.
_MOST_TENSORS = len(FIELDS) + len(face.VECTORS) + 7


def _arguments(p: Problem, others: Fields) -> tuple[Any, ...]:
    named = others | p.fields
    return p.operator.name, p.operator.empty_vectors, " ".join(named), *named.values()


class _OnHost(torch.autograd.Function):
    @classmethod
    def vmap(cls, info: Context, in_dims: Sequence[int | None], *arguments: Any) -> Any:
        """The mapped axis goes first, where it is one more axis of the batch."""
        (_, _, names), tensors = arguments[:_SETTINGS], []
        given = zip(names.split(), arguments[_SETTINGS:], in_dims[_SETTINGS:], strict=True)
        for name, tensor, dim in given:
            moved = tensor.unsqueeze(0) if dim is None else tensor.movedim(dim, 0)
            broadcasts = name in FIELDS and name != "v"
            tensors.append(moved if broadcasts else moved.expand(info.batch_size, *moved.shape[1:]))
        found = modes.call(cls, *arguments[:_SETTINGS], *tensors)
        return found, (0,) * len(found)


class _Locate(_OnHost):
    """`locate.locate`. It is only ever given constants."""

    @staticmethod
    def forward(operator: str, empty: bool, names: str, *tensors: Tensor) -> tuple[Tensor, ...]:
        return tuple(operations.locate_face(operator, empty, names, tensors))

    @staticmethod
    def setup_context(ctx: Context, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.mark_non_differentiable(*output)


class _Project(_OnHost):
    """`face.project`. It is linear in the vectors, which come first, and is its own transpose.

    Of the other tensors, only those of `system.DATA` may be differentiated.
    """

    @staticmethod
    def forward(operator: str, empty: bool, names: str, *tensors: Tensor) -> tuple[Tensor, ...]:
        return tuple(operations.project(operator, empty, names, tensors))

    @staticmethod
    def setup_context(ctx: Context, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.settings, ctx.names = inputs[:_SETTINGS], inputs[_SETTINGS - 1].split()
        ctx.vectors, ctx.others = ctx.names[: len(output)], ctx.names[len(output) :]
        others = inputs[_SETTINGS + len(output) :]
        # The output is the user's gradient, which may be changed in place unless it is saved.
        needs_output = any(tensor.requires_grad for tensor in others)
        ctx.save_for_backward(*others, *(output if needs_output else ()))
        ctx.save_for_forward(*others, *output)

    @staticmethod
    def backward(ctx: Context, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        others, solution = _others_and_output(ctx, ctx.saved_tensors)
        solved = _project(*ctx.settings, *cotangents, *others.values())
        found = dict(zip(ctx.vectors, solved, strict=True))
        needs = dict(zip(ctx.names, ctx.needs_input_grad[_SETTINGS:], strict=True))
        with torch.autocast("cpu", enabled=False):
            found |= system.gradients(
                {k: t for k, t in others.items() if needs[k]}, solution, found
            )
        return (*[None] * _SETTINGS, *map(found.get, ctx.names))

    @staticmethod
    def jvp(ctx: Context, *tangents: Tensor) -> Any:
        given = dict(zip(ctx.names, tangents[_SETTINGS:], strict=True))
        with _outer_tangents(ctx) as saved:
            others, solution = _others_and_output(ctx, saved)
            # Without the multipliers, A is a constant.
            names = system.DATA if "targets" in solution else ["metric"]
            dtype = solution["force"].dtype
            data = {name: given[name].to(dtype) for name in names if name in given}
            change = system.product(torch, data, solution)
            return _project(
                *ctx.settings, *[given[k] - change[k] for k in change], *others.values()
            )


def _others_and_output(ctx: Context, saved: Sequence[Tensor]) -> tuple[Fields, Fields]:
    others = dict(zip(ctx.others, saved, strict=False))
    return others, dict(zip(ctx.vectors, saved[len(others) :], strict=False))


@contextlib.contextmanager
def _outer_tangents(ctx: Context) -> Iterator[list[Tensor]]:
    """Gives the saved tensors in a `jvp`. torch turns forward mode off there, which would hide the
    tangent that it computes from an outer `jvp`."""
    with modes.forward_mode():
        yield [forward_ad.unpack_dual(tensor).primal for tensor in ctx.saved_tensors]


def _project(operator: str, empty: bool, names: str, *tensors: Tensor) -> tuple[Tensor, ...]:
    """Applies `_Project`, also to the batches of `is_grads_batched` and `vectorize`.

    Those have a vmap of their own, which knows no Function. It loops over an operation, if that
    takes and returns no list.
    """
    vectors = [t for name, t in zip(names.split(), tensors, strict=True) if name in face.VECTORS]
    if not any(map(modes.may_be_batched, vectors)):
        return tuple(modes.call(_Project, operator, empty, names, *tensors))
    joined = torch.ops.disfom.project_and_join(operator, empty, names, *tensors)
    return tuple(joined.split([vector.shape[-1] for vector in vectors], -1))


def _project_and_join(*arguments: Any) -> Tensor:
    return torch.cat(modes.call(_Project, *[a for a in arguments if a is not None]), -1)


def derivative(
    p: Problem, answer: Fields, varied: Collection[str], needs_dual: bool = False
) -> AnyDerivative:
    """`p.v` is read only if the face must be located."""
    x, fixed = answer["x"], p.with_fields({k: t.detach() for k, t in p.fields.items()})
    constants = {"multipliers": answer["multipliers"].detach()}
    if face.must_locate(p, varied):
        found = modes.call(_Locate, *_arguments(fixed, constants | {"x": x.detach()}))
        constants = dict(zip(locate.results_of_locate(p), found, strict=True))
    at_answer, own = fixed.replace(v=x.detach()), p.replace(A=None)
    if p.A is not None and (needs_dual or "A" in varied or modes.may_be_differentiated(p.A)):
        at_answer, own = at_answer.replace(A=p.A), p

    def project(vectors: Fields, metric: Tensor | None) -> Fields:
        found = _project(*_arguments(at_answer.replace(metric=metric), vectors | constants))
        return dict(zip(vectors, found, strict=True))

    fields = {k: t.to(x.dtype) if FIELDS[k].has_gradient else t for k, t in own.fields.items()}
    segments = None if p.labels is None else TorchSegments(p.labels, p.n_segments)
    located = Face(torch, Tensor.detach, segments, answer, constants, project)
    return derivative_of(p.with_fields(fields), located)


class _Solve(_OnHost):
    """`host.solve`, and last for a dense A the result "dual" that `derivative` describes."""

    @staticmethod
    def forward(operator: str, empty: bool, names: str, *tensors: Tensor) -> tuple[Tensor, ...]:
        found = operations.solve(operator, empty, names, tensors)
        return (*found, torch.zeros_like(found[1])) if "A" in names.split() else tuple(found)

    @staticmethod
    def setup_context(ctx: Context, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        name, empty_vectors, names, *tensors = inputs
        p, _ = operations.split(name, empty_vectors, names, tensors)
        results = [*host.results_of_solve(p), "dual"][: len(output)]
        ctx.operator, ctx.names = p.operator, [*p.fields, *results]
        ctx.set_materialize_grads(False)
        ctx.mark_non_differentiable(output[results.index("multipliers")])
        ctx.save_for_forward(*p.fields.values(), *output)
        # The user may change v before the backward pass, so that keeps a copy if it reads v at all.
        varied = [name for name, tensor in p.fields.items() if tensor.requires_grad]
        kept = p.v.detach().clone() if varied and face.must_locate(p, varied) else output[0]
        ctx.save_for_backward(*p.replace(v=kept).fields.values(), *output)

    @staticmethod
    def backward(ctx: Context, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        p, answer = _saved(ctx, ctx.saved_tensors)
        needs = zip(p.fields, ctx.needs_input_grad[_SETTINGS:], strict=True)
        wanted = [name for name, needed in needs if needed]
        given, found = {k: g for k, g in zip(answer, cotangents, strict=True) if g is not None}, {}
        if given:
            given = given if "x" in given else given | {"x": torch.zeros_like(answer["x"])}
            with torch.autocast("cpu", enabled=False):
                found = derivative(p, answer, wanted, "dual" in given).pull_back(given, wanted)
        return (*[None] * _SETTINGS, *[found.get(k) if k in wanted else None for k in p.fields])

    @staticmethod
    def jvp(ctx: Context, *tangents: Tensor | None) -> tuple[Tensor | None, ...]:
        with _outer_tangents(ctx) as saved:
            p, answer = _saved(ctx, saved)
            pairs = zip(p.fields, tangents[_SETTINGS:], strict=True)
            given = {name: t.to(p.v.dtype) for name, t in pairs if t is not None}
            found = derivative(p, answer, given).push_forward(given)
        return tuple(found.get(name) for name in answer)


def _saved(ctx: Context, tensors: Sequence[Tensor]) -> tuple[Problem, Fields]:
    return host.split(ctx.operator, dict(zip(ctx.names, tensors, strict=True)))


def _differentiable(
    operator: str, empty_vectors: bool, names: str, tensors: Sequence[Tensor]
) -> list[Tensor]:
    found = list(modes.call(_Solve, operator, empty_vectors, names, *tensors))
    return found[:-1] if "A" in names.split() else found


operations.define_solve("solve_problem")
operations.LIBRARY.define(
    "project_and_join(str operator, bool empty_vectors, str names, "
    + ", ".join(f"Tensor? t{i}=None" for i in range(_MOST_TENSORS))
    + ") -> Tensor"
)
operations.LIBRARY.impl("project_and_join", _project_and_join, "CompositeImplicitAutograd")
for _key in ("Autograd", "FuncTorchDynamicLayerFrontMode"):
    operations.LIBRARY.impl("project_and_join", _project_and_join, _key)
    operations.LIBRARY.impl("solve_problem", _differentiable, _key)


def solve(p: Problem) -> Tensor:
    """The answer from the host, with its derivatives."""
    run = torch.ops.disfom.solve_problem if modes.is_recording() else _differentiable
    operator, names, tensors = p.operator, " ".join(p.fields), list(p.fields.values())
    x: Tensor = run(operator.name, operator.empty_vectors, names, tensors)[0]
    return x
