"""What is particular to torch in a call of a layer."""

from typing import cast

import torch
from torch import Tensor
from torch.autograd import forward_ad

from disfom._array import operators, rounding, search
from disfom._array.segments import solve_segments
from disfom._autodiff.arguments import real_or_complex
from disfom._autodiff.call import CONSTANTS, INDICES, Call
from disfom._checks import frameworks
from disfom._checks.types import AnyArray
from disfom._problem.fields import Field
from disfom._problem.operator import Operator
from disfom._problem.record import Fields, Problem
from disfom._sets import ConvexSet
from disfom.torch._backend import ExportBackend, LayerBackend, TorchSegments
from disfom.torch._layers import autograd, constants, eager, modes

_NUMBERS = (float, int, torch.SymFloat, torch.SymInt)
_WORKING_DTYPES = (torch.float32, torch.float64)
_CPU, _EXPORT_BACKEND = torch.device("cpu"), ExportBackend()


class TorchCall(Call[Tensor]):
    axis_name, backend, segment_type = "dim", LayerBackend(), TorchSegments

    def read(self, v: object) -> tuple[Tensor, torch.dtype]:
        if type(v) is Tensor and v.dtype in _WORKING_DTYPES and v.layout is torch.strided:
            return v, v.dtype
        is_inexact = isinstance(v, Tensor) and (v.is_floating_point() or v.is_complex())
        if not isinstance(v, Tensor) or not is_inexact or v.layout != torch.strided:
            kind = f"a {v.layout} {v.dtype}" if isinstance(v, Tensor) else f"a {type(v).__name__}"
            raise TypeError(f"v must be a dense tensor of real or complex floats, but is {kind}")
        return v, torch.float64 if v.dtype in (torch.float64, torch.complex128) else torch.float32

    def prefers_native(self, fields: Fields) -> bool:
        return not self.v.is_cpu or modes.is_exporting() or any(modes.functionalized())

    def by_shortcut(
        self, operator: Operator, given: Fields, region: ConvexSet | None
    ) -> Tensor | None:
        method, has_derivative = self._method, operator.linearisation or operator.rates
        if (
            type(method) is str
            and method in ("auto", "kernel")
            and has_derivative
            and modes.is_plain(self.v)
        ):
            return eager.apply(self, operator, given, region)
        return None

    def kept(self, owner: object) -> Fields:
        return constants.on_device(owner, self.v, self.dtype)

    def as_array(self, value: AnyArray) -> AnyArray:
        return value if isinstance(value, _NUMBERS) else frameworks.as_tensor(value)

    def is_complex(self, array: AnyArray) -> bool:
        return isinstance(array, Tensor) and array.is_complex()

    def as_labels(self, array: Tensor, title: str) -> Tensor:
        if array.is_floating_point():
            raise TypeError(f"{title} must hold integers, but has dtype {array.dtype}")
        return self._placed(array, torch.int64)

    def as_operand(self, array: AnyArray, field: Field, title: str) -> Tensor:
        # The host takes a set's data and the parameter in float64, as `disfom.prox` does.
        is_rounded = self.is_native or (field.owner is None and field.is_rounded)
        dtype = self.dtype if is_rounded else torch.float64
        if isinstance(array, Tensor):
            if array.layout != torch.strided:
                raise TypeError(f"{title} must be dense, but is a {array.layout} tensor")
            if not field.has_gradient and _is_differentiated(array):
                raise ValueError(f"{title} requires a gradient, but {CONSTANTS}; detach it")
            if field.name in INDICES or array.dtype == self.dtype:
                dtype = array.dtype
        return self._placed(array, dtype)

    def _placed(self, array: AnyArray, dtype: torch.dtype) -> Tensor:
        """A tensor or a number, on the device where the solver runs."""
        device = self.v.device if self.is_native or self.v.is_meta else _CPU
        if isinstance(array, Tensor):
            # Cast on the host. Apple's device cannot widen to float64 as it moves a tensor there,
            # in either pass.
            return array.to(dtype).to(device) if array.is_cpu else array.to(device).to(dtype)
        return torch.full((), 1.0, dtype=dtype, device=device).mul(cast(float, array))

    def parts_of(self, value: AnyArray, title: str) -> list[Tensor]:
        given = value if isinstance(value, _NUMBERS) else real_or_complex(value, title)
        array = self.as_array(given)
        parts = [array.real, array.imag] if self.is_complex(array) else [array]
        return [self._placed(part, self.dtype) for part in parts]

    def as_complex(self, real: Tensor, imaginary: Tensor) -> Tensor:
        return torch.complex(real, imaginary)

    def by_array_form(self, p: Problem) -> AnyArray:
        if not torch.jit.is_tracing() and p.v.shape[-1] == 0:  # type: ignore[attr-defined]
            return p.v.clone()
        backend = _EXPORT_BACKEND if modes.is_exporting() else self.backend
        if p.labels is not None:
            return solve_segments(backend, TorchSegments, p)
        return operators.solve(backend, search.by_sorting, p)[0]

    def by_kernel(self, p: Problem) -> Tensor:
        if self.v.dtype != self.dtype and p.labels is None:  # Half precision is float32 by now.
            x = TorchCall(p.v, -1, None, "kernel").by_shortcut(p.operator, p.fields, None)
            return autograd.solve(p) if x is None else x
        return autograd.solve(p)

    def narrowed(self, x: Tensor, center: AnyArray) -> AnyArray:
        center = center.to(self.dtype) if isinstance(center, Tensor) else center
        return rounding.narrowed(self.backend, x, center, torch.finfo(self.v.dtype))

    def like_v(self, x: Tensor) -> Tensor:
        return x.to(self.v.device, self.v.dtype)


def _is_differentiated(tensor: Tensor) -> bool:
    if tensor.requires_grad and torch.is_grad_enabled():
        return True
    return not torch.compiler.is_compiling() and forward_ad.unpack_dual(tensor).tangent is not None
