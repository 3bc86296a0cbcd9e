"""The layers in plain eager mode, where each pass is one call into C.

The backward pass is for one threshold. The general path of `Call` takes all else: more constraints,
a transform or a tracer, NaN, an error, and a backward pass that is itself differentiated.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from disfom._autodiff import backward, host
from disfom._autodiff.batch import Batch
from disfom._checks import checks
from disfom._checks.arguments import amounts
from disfom._checks.types import DType
from disfom._problem import matrices, values
from disfom._problem.fields import FIELDS
from disfom._problem.operator import Operator
from disfom._problem.partition import sorting_of
from disfom._problem.record import Fields, of_each_vector
from disfom._sets import ConvexSet
from disfom._solvers.solve import solve, solve_layer
from disfom.torch._layers import autograd, modes

if TYPE_CHECKING:
    from disfom.torch._layers.call import TorchCall

_WITH_GRADIENTS = frozenset(name for name, field in FIELDS.items() if field.has_gradient)
_OF_SETS = frozenset(name for name, field in FIELDS.items() if field.owner is not None)


def apply(
    call: "TorchCall", operator: Operator, given: Fields, region: ConvexSet | None
) -> Tensor | None:
    """Returns None if the call needs the general path."""
    fields = given
    if region is not None:
        fields = given | region._data
        if region._indexes or (call.is_grouped and not region._is_checked):
            return None
        if not region._is_checked:
            given, region = fields, None
    if "row_lower" in fields or len(backward.LEVELS.intersection(fields)) > 1:
        return None
    arrays: Fields = {}
    tensors, varied = {}, []
    try:
        for name, value in given.items():
            if type(value) is float or type(value) is int:
                arrays[name] = value
            elif modes.is_ordinary(value) and value.is_cpu:
                is_number = name in backward.LEVELS and not value.ndim  # A float is checked sooner.
                arrays[name] = value.item() if is_number else value.numpy(force=True)
                tensors[name] = value
                if value.requires_grad:
                    varied.append(name)
            elif type(value) is np.ndarray:  # Nothing would notice a later change to it.
                arrays[name] = value.copy()
            else:
                return None
        layer = _Layer(call, operator, arrays, region)
        if not (varied and torch.is_grad_enabled()):
            return layer.solve()
        if not _WITH_GRADIENTS.issuperset(varied):
            return None
        layer.names, layer.varied = tuple(tensors), varied
        # The user may change v before the backward pass, so that gets a copy if it reads v at all.
        layer.reads_v = call.is_grouped or backward.must_read_v(operator, fields, varied)
        if layer.reads_v:
            tensors["v"] = tensors["v"].clone()
        x: Tensor = _Eager.apply(layer, *tensors.values())
    except (TypeError, ValueError):
        return None
    return x


class _UncheckedSet(NamedTuple):
    """A set's data as NumPy arrays and floats, with the one method that the solver calls."""

    data: Fields

    def _host_fields(self, dtype: DType) -> Fields:
        fields: Fields = {}
        for name, value in self.data.items():
            if name in backward.LEVELS:
                fields[name] = amounts(value, name, FIELDS[name].limits[1])
            else:
                fields[name] = np.asarray(value)
                if fields[name].dtype.kind != "f":
                    fields[name] = checks.real_array(value, name)
        if "lower" in fields:
            values.check_bounds(fields["lower"], fields["upper"])
        return values.rounded(fields, dtype)


class _Layer:
    """One call, whose `arrays` are its arguments in NumPy.

    Once it is solved it keeps no v, so that the graph holds no more memory than torch has saved.
    """

    names: tuple[str, ...]  # The fields that are tensors, with v first.
    varied: Sequence[str] = ()  # Those of them that need a gradient.
    reads_v = False
    _sorting = None

    def __init__(
        self, call: "TorchCall", operator: Operator, arrays: Fields, region: ConvexSet | None
    ) -> None:
        self._kind, self._settings, self.is_grouped = type(call), call.settings, call.is_grouped
        self._operator, self._arrays, self._region = operator, arrays, region

    def solve(self) -> Tensor:
        operator, arrays, workers = self._operator, self._arrays, torch.get_num_threads()
        dim, segments, _, groups, group_dim = self._settings
        if self.is_grouped:
            own: Fields = {k: arrays.get(k) for k in ("center", "weights", "metric")}
            own |= {"axis": dim, "segments": segments, "groups": groups, "group_axis": group_dim}
            v, parameter = arrays.pop("v"), arrays.get("parameter")
            x = solve(operator, v, parameter, self._region, workers=workers, **own)
            return torch.from_numpy(x)
        if segments is not None:
            length = matrices.axes_of(arrays["v"], dim).length
            numbers = of_each_vector(arrays | (self._region._data if self._region else {}))
            self._sorting = sorting_of(segments, length, "segments", numbers)
        region: object = self._region
        if not _OF_SETS.isdisjoint(arrays):
            region = _UncheckedSet({k: a for k, a in arrays.items() if k in _OF_SETS})
        # A projection that reads no v, and an operator with rates, need no multiplier either.
        locates = self.reads_v or bool(self.varied and "parameter" in arrays and not operator.rates)
        x, self._info, self._fields = solve_layer(
            operator, arrays, region, dim, self._sorting, workers, locates
        )
        del arrays["v"], self._fields["v"]
        return torch.from_numpy(x)

    def in_c(self, g: Tensor, x: Tensor, v: Tensor) -> Fields | None:
        """The gradients as NumPy arrays, unless the general path must find them."""
        if self.is_grouped or torch.is_grad_enabled() or not modes.is_plain(g):
            return None
        answer, arrays, wanted = x.numpy(), self._arrays, {}
        fields = {"v": v.numpy() if self.reads_v else answer, **self._fields}
        batch = Batch(self._operator, fields, self._settings[0], self._sorting)
        for name in self.varied:
            if name != "v":
                wanted[name] = np.asarray(arrays[name], answer.dtype)
        answers = batch.matrix(answer) if self.reads_v else batch.problem.v
        forces, workers = batch.matrix(g.numpy(force=True)), torch.get_num_threads()
        found = backward.gradients(batch, answers, forces, self._info, wanted, workers)
        if found and "lower" in found and "total" in fields:  # A simplex has its own bound of 0.
            found["lower"] = np.where(arrays["lower"] >= 0, found["lower"], 0)
        return found

    def in_general(self, g: Tensor, *tensors: Tensor) -> Fields:
        """Runs the layer again on the general path. With no v, x stands in its place, and the
        general path gives only the derivative there."""
        creates_graph, operator = torch.is_grad_enabled(), self._operator
        with torch.enable_grad():
            # Each view is a new node, so a path from one tensor to another is not counted here.
            own = {k: t.view_as(t) for k, t in zip(self.names, tensors, strict=True)}
            call, given = self._kind(own["v"], *self._settings), own | self._arrays | own
            if self.reads_v:
                outputs, cotangents = [call.in_general(operator, given, self._region)], [g]
            else:
                p, axes = call.arranged(operator, given, self._region)
                multipliers = p.v.new_zeros(host.multiplier_shape(p))
                if self._info is not None:  # Only the threshold's sign is read.
                    multipliers += torch.from_numpy(self._info["tau"] > 0).view_as(multipliers)
                answer = {"x": p.v, "multipliers": multipliers}
                derivative = autograd.derivative(p, answer, self.varied)
                found = derivative.pull_back({"x": axes.merged(g)}, self.varied)
                outputs = [p.fields[name] for name in self.varied]
                cotangents = [found[k].sum_to_size(p.fields[k].shape) for k in self.varied]
        inputs = [own[name] for name in self.varied]
        gradients = torch.autograd.grad(
            outputs, inputs, cotangents, create_graph=creates_graph, allow_unused=True
        )
        return dict(zip(self.varied, gradients, strict=True))


class _Eager(torch.autograd.Function):
    @staticmethod
    def forward(ctx: autograd.Context, layer: _Layer, v: Tensor, *others: Tensor) -> Tensor:
        x, ctx.layer = layer.solve(), layer
        # Groups need no x, so the user may change it in place.
        ctx.save_for_backward(v if layer.is_grouped else x, v if layer.reads_v else x, *others)
        return x

    @staticmethod
    def backward(ctx: autograd.Context, g: Tensor) -> tuple[Tensor | None, ...]:
        layer, (x, v, *others) = ctx.layer, ctx.saved_tensors
        if (arrays := layer.in_c(g, x, v)) is None:
            return None, *map(layer.in_general(g, v, *others).get, layer.names)
        return None, *[torch.from_numpy(arrays[k]) if k in arrays else None for k in layer.names]
