"""Which of torch's tracers and transforms are at work, and how to step out of one.

torch has no public way to ask most of this. Each question has a safe answer for a later release
that drops a private name. `call` and `forward_mode` have none, and raise an error there.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor


@torch.compiler.assume_constant_result  # type: ignore[untyped-decorator]
def _is_in_export() -> bool:
    """`torch.compile` runs this as it is. If it read the call itself, some releases of torch would
    report each compilation as an export."""
    return bool(torch.compiler.is_exporting())


def is_exporting() -> bool:
    """True if a program is being recorded that should run without disfom."""
    return bool(_is_in_export() or torch.jit.is_tracing())  # type: ignore[attr-defined]


def is_recording() -> bool:
    """True under `compile`, `export` and `jit.trace`."""
    return bool(torch.compiler.is_compiling() or torch.jit.is_tracing())  # type: ignore[attr-defined]


def is_ordinary(value: object) -> bool:
    """True for a tensor of no subclass that could change what an operation does."""
    return type(value) is Tensor or type(value) is torch.nn.Parameter


def is_plain(tensor: Tensor) -> bool:
    """True if it is certain that no transform or tracer is at work."""
    try:
        return (
            not torch.compiler.is_compiling()
            and is_ordinary(tensor)
            and torch.autograd.forward_ad._current_level < 0
            and torch._C._functorch.maybe_current_level() is None
            and not torch._C._functorch.is_legacy_batchedtensor(tensor)
            and not torch._C._len_torch_dispatch_stack()
            and not torch.jit.is_tracing()  # type: ignore[attr-defined]
        )
    except AttributeError:
        return False


def may_be_differentiated(tensor: Tensor) -> bool:
    """False if it is certain that neither autograd nor an outer transform follows it."""
    try:
        return (
            tensor.requires_grad
            or torch.autograd.forward_ad._current_level >= 0
            or torch._C._functorch.is_functorch_wrapped_tensor(tensor)
        )
    except AttributeError:
        return True


def may_be_transformed() -> bool:
    """False if it is certain that neither forward mode nor a transform of `torch.func` is on."""
    try:
        is_forward = torch.autograd.forward_ad._current_level >= 0
        return is_forward or torch._C._are_functorch_transforms_active()
    except AttributeError:
        return True


def may_be_batched(tensor: Tensor) -> bool:
    """False if it is certainly no gradient from `is_grads_batched` or `vectorize`."""
    try:
        return torch._C._functorch.is_legacy_batchedtensor(tensor)
    except AttributeError:
        return True


def may_be_fake(tensor: Tensor) -> bool:
    """False if it is certain that a tracer has not put it in the place of a real one."""
    try:
        return is_recording() or torch._subclasses.fake_tensor.is_fake(tensor)
    except AttributeError:
        return True


def functionalized() -> list[bool]:
    """For each transform of `torch.func`, the innermost last, True if it is `functionalize`."""
    try:
        stack = None if is_recording() else torch._C._functorch.get_interpreter_stack()
    except AttributeError:
        return []
    return [transform.key().name == "Functionalize" for transform in stack or ()]


def call(function: type[torch.autograd.Function], *arguments: Any) -> Any:
    """Applies a Function that changes no argument. torch refuses that under `functionalize`."""
    if functionalized()[-1:] != [True]:
        return function.apply(*arguments)
    from torch._functorch.pyfunctorch import retrieve_current_functorch_interpreter
    from torch._subclasses.functional_tensor import FunctorchFunctionalizeAPI

    interpreter: Any = retrieve_current_functorch_interpreter()
    transform = FunctorchFunctionalizeAPI(interpreter)
    unwrapped = transform.unwrap_tensors(arguments)
    with transform.redispatch_to_next():
        found = call(function, *unwrapped)
    return transform.wrap_tensors(found)


def forward_mode() -> contextlib.AbstractContextManager[None]:
    """Turns forward mode on."""
    return torch.autograd.forward_ad._set_fwd_grad_enabled(True)


@contextlib.contextmanager
def lasting() -> Iterator[None]:
    """A tensor that is made in here may outlive inference mode and the transforms."""
    with (
        torch.inference_mode(False),
        getattr(torch._C, "_DisableFuncTorch", contextlib.nullcontext)(),
    ):
        yield
