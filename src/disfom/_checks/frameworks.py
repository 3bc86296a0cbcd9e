"""Recognises the arrays of torch and JAX, without importing either."""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from disfom._checks.checks import is_a
from disfom._checks.types import AnyArray, Namespace


def is_compiling() -> bool:
    """True if `torch.compile` is reading this code, and so can follow no call into C."""
    torch = sys.modules.get("torch")
    return torch is not None and bool(torch.compiler.is_dynamo_compiling())


def uncompiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function, which `torch.compile` will run as it is between two graphs."""
    return sys.modules["torch"].compiler.disable(function) if is_compiling() else function


def is_framework_array(value: object) -> bool:
    return is_a(value, "torch", "Tensor") or is_a(value, "jax", "Array")


def _may_be_transformed(torch: Namespace) -> bool:
    """False if it is certain that `torch.func` is not at work. torch has no public way to ask."""
    try:
        return torch._C._functorch.maybe_current_level() is not None
    except AttributeError:
        return True


def is_live(value: AnyArray) -> bool:
    """True if a copy in NumPy would lose something: a gradient, a trace or a device."""
    if is_a(value, "torch", "Tensor"):
        torch = sys.modules["torch"]
        return bool(
            torch.compiler.is_compiling()
            or torch.jit.is_tracing()
            or (value.requires_grad and torch.is_grad_enabled())
            or not value.is_cpu
            or type(value) not in (torch.Tensor, torch.nn.Parameter)
            or _may_be_transformed(torch)
            or torch.autograd.forward_ad.unpack_dual(value).tangent is not None
        )
    if is_a(value, "jax.core", "Tracer"):
        return True
    return is_a(value, "jax", "Array") and any(d.platform != "cpu" for d in value.devices())


def namespace(*values: object) -> Namespace:
    """`torch` or `jax.numpy` if a value is one of its arrays, and otherwise `numpy`."""
    for value in values:
        if is_a(value, "torch", "Tensor"):
            return sys.modules["torch"]
        if is_a(value, "jax", "Array"):
            return sys.modules["jax"].numpy
    return np


def as_tensor(value: AnyArray) -> AnyArray:
    """An array is copied, since `torch.export.save` mixes up constants that share memory."""
    torch = sys.modules["torch"]
    if isinstance(value, torch.Tensor):
        return value
    return torch.as_tensor(np.array(value), device="cpu")  # The default device may lack float64.


def has_float64(device: AnyArray) -> bool:
    """False for torch's device for Apple's GPUs, which refuses to make a float64 tensor."""
    return bool(device.type != "mps")


def together(*values: AnyArray) -> tuple[Namespace, list[AnyArray]]:
    """The values' namespace, and all of them as its arrays, in one dtype and on one device."""
    xp = namespace(*values)
    if xp.__name__ != "torch":
        return xp, [xp.asarray(value, dtype=float) for value in values]
    devices = [value.device for value in values if isinstance(value, xp.Tensor)]
    device = next((device for device in devices if device.type != "cpu"), devices[0])
    dtype = xp.float64 if has_float64(device) else xp.float32
    return xp, [as_tensor(value).to(dtype).to(device) for value in values]


def holds(value: object, module: str, name: str) -> bool:
    """True if it is of that class, or is a list with an item of it at any depth."""
    if isinstance(value, (list, tuple)):
        return any(type(item) is not float and holds(item, module, name) for item in value)
    return is_a(value, module, name)


def joined(value: AnyArray) -> AnyArray:
    """A list that holds a framework's arrays as one such array, which keeps their gradients."""
    if not isinstance(value, (list, tuple)):
        return value
    if not (holds(value, "torch", "Tensor") or holds(value, "jax", "Array")):
        return value
    xp, items = together(*[joined(item) for item in value])
    return xp.stack(items)
