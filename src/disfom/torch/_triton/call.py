"""A call of a layer under method "triton": what it refuses, and how its data reach a kernel."""

import math

import torch
from torch import Tensor

from disfom._checks.types import AnyArray
from disfom._operators import ENTMAX, SPARSEMAX
from disfom._problem.axes import Axes
from disfom._problem.fields import FIELDS, Field
from disfom._problem.operator import Operator
from disfom._problem.record import Fields, Problem, fields_of, require
from disfom._sets import ConvexSet
from disfom.torch._layers import modes
from disfom.torch._layers.call import TorchCall
from disfom.torch._triton import operations

_NAME, _ADVICE = "method 'triton'", "; use 'auto'"
_FIELDS = fields_of("Box") | {"v", "parameter", "center"}


class TritonCall(TorchCall):
    def in_general(self, operator: Operator, given: Fields, region: ConvexSet | None) -> Tensor:
        p, axes = self.arranged(operator, given, region)
        x: Tensor = axes.restored(self._solved(p)[0] if p.v.numel() else p.v.clone())
        return x

    def fused_losses(
        self, axes: Axes, target: Tensor, alpha: AnyArray, ignore_index: int
    ) -> tuple[Tensor, Tensor]:
        """Each row's loss, and whether it counts as more than padding."""
        p, _ = self.arranged(ENTMAX, {"v": self.v, "parameter": alpha}, None)
        if not p.v.numel():  # The losses are 0, but v and α stay in the graph.
            losses = p.v.sum(-1, dtype=self.dtype) + 0 * p.parameter.sum()
            return losses, torch.zeros_like(target, dtype=torch.bool)
        losses, kept = self._solved(p, target.contiguous(), ignore_index)
        return losses, (target != ignore_index) & (kept[..., 0] != -math.inf)

    def _solved(
        self, p: Problem, target: Tensor | None = None, ignore_index: int = 0
    ) -> tuple[Tensor, Tensor]:
        kind = "sparsemax" if p.operator is SPARSEMAX else p.operator.name
        names = "v", "center", "lower", "upper", "total" if p.parameter is None else "parameter"
        data = [p.fields[k] if k in p.fields else self._number(FIELDS[k].default) for k in names]
        found: tuple[Tensor, Tensor]
        found = operations.solve(kind, p.lower is not None, data, target, ignore_index)
        return found

    def _chooses_native(self, operator: Operator, fields: Fields) -> bool:
        """Refuses what the kernels lack. The data stay on the device, as for the array form."""
        lacks = {
            f"the operator {operator.name}": operator.name not in operations.KINDS,
            "a complex v or groups": self.is_grouped,
            "segments": self._segments is not None,
            f"a v of {self.v.dtype}": self.dtype != torch.float32 or self.v.element_size() < 2,
            "an export or a trace": modes.is_exporting(),
            "forward mode or a transform of torch.func": modes.may_be_transformed(),
        }
        for what, is_lacking in lacks.items():
            if is_lacking:
                raise ValueError(f"{_NAME} cannot take {what}{_ADVICE}")
        require(fields, _FIELDS if operator.parameter else _FIELDS | {"total"}, _NAME, _ADVICE)
        if "parameter" not in fields and "total" not in fields:
            raise ValueError(f"{_NAME} cannot take a projection with no Simplex{_ADVICE}")
        return True

    def as_operand(self, array: AnyArray, field: Field, title: str) -> Tensor:
        """The kernels widen half precision themselves, which saves a launch."""
        if not isinstance(array, Tensor):
            return self._number(array)
        is_like_v = array.dtype == self.v.dtype and array.device == self.v.device
        if (
            is_like_v
            and array.layout == torch.strided
            and (array is self.v or not array.requires_grad)
        ):
            return array
        return super().as_operand(array, field, title)

    def _number(self, value: AnyArray) -> Tensor:
        """In eager mode a number stays on the host, and becomes an argument of the kernel."""
        if modes.is_recording():
            return self._placed(value, self.dtype)
        return torch.tensor(value, dtype=self.dtype, device="cpu")


def call_for(method: object) -> type[TorchCall]:
    return TritonCall if isinstance(method, str) and method == "triton" else TorchCall
