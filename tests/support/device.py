"""A simulated accelerator, whose tensors hold values and whose transfers are counted.

    with accelerator() as traffic:
        x = torch.ones(3).to(DEVICE)
        x.sum().item()
    assert (traffic.uploads, traffic.reads) == (1, 1)

As on CUDA, only a CPU tensor with no axes may meet a tensor of the device, and NumPy cannot read
one. As on torch's lazy device, every `data_ptr()` is 0. `with torch.device(DEVICE):` acts as
`torch.set_default_device` does. An error in a backward pass on this device aborts the process.
"""

import contextlib
import functools
from dataclasses import dataclass
from unittest import mock

import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils import _pytree, backend_registration
from torch.utils._python_dispatch import TorchDispatchMode

from disfom._checks import frameworks

# This is the slot that torch keeps for a foreign device. The first use renames it "simulated".
DEVICE = torch.device("privateuseone", 0)
_aten = torch.ops.aten
_COPIES = (_aten.copy_.default, _aten._to_copy.default)
# The host waits for these, since it needs their value or the shape of their result.
_WAITING_TAGS = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}


@dataclass
class Traffic:
    reads: int = 0  # How often the host waited for the device.
    uploads: int = 0  # How many tensors were copied to the device.
    longest_read: int = 0  # The most numbers that one read brought to the host.
    longest_made: int = 0  # The most entries of a tensor that was made on the device.

    def clear(self):
        self.reads = self.uploads = self.longest_read = self.longest_made = 0

    def count_read(self, length):
        self.reads, self.longest_read = self.reads + 1, max(self.longest_read, length)


class DeviceTensor(torch.Tensor):
    """A tensor that claims to be on the device. Its values are in the CPU tensor `host`."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, host):
        tensor = cls._make_wrapper_subclass(
            cls, host.shape, host.stride(), host.storage_offset(), dtype=host.dtype, device=DEVICE
        )
        tensor.host = host
        return tensor

    def __repr__(self):
        return f"DeviceTensor({self.host!r})"

    def tolist(self):
        return self.detach().cpu().tolist()

    def numpy(self, *, force=False):
        if not force:
            raise TypeError(f"can't convert {DEVICE} device type tensor to numpy")
        return self.detach().cpu().numpy()

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        if _Backend.running is None:
            raise RuntimeError("a tensor of the device was used outside `with accelerator()`")
        return _Backend.running.run(operation, args, kwargs or {})


def _is_device(value):
    return isinstance(value, torch.device) and value.type == DEVICE.type


def _on_host(value):
    if isinstance(value, DeviceTensor):
        return value.host
    return torch.device("cpu") if _is_device(value) else value


def _waits(operation, tensors):
    if operation is _aten.index.Tensor:  # Only a mask makes its shape depend on values.
        return any(t.dtype == torch.bool for t in tensors[1:])
    return not _WAITING_TAGS.isdisjoint(operation.tags)


def _refuse_as_mps(operation, results):
    """`results` come from an operation that starts or ends on the device."""
    dtypes = {t.dtype for t in _pytree.tree_leaves(results) if isinstance(t, torch.Tensor)}
    if dtypes & {torch.float64, torch.complex128}:  # A copy to the host cannot widen either.
        raise TypeError(f"{operation} made a float64 tensor, which this device lacks")
    if operation.__name__.startswith("scatter_reduce") and torch.int64 in dtypes:
        raise RuntimeError(f"{operation} is not supported for torch.int64")


class _Operations(TorchDispatchMode):
    """Runs the device's operations on the CPU, checks their arguments and counts transfers."""

    def __init__(self, like_mps):
        super().__init__()
        self.like_mps, self.traffic = like_mps, Traffic()

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        if not set(types) <= {torch.Tensor, DeviceTensor}:
            return NotImplemented  # A DTensor goes first, and comes back with its local part.
        return self.run(operation, args, kwargs or {})

    def run(self, operation, args, kwargs):
        tensors = [t for t in _pytree.tree_leaves((args, kwargs)) if isinstance(t, torch.Tensor)]
        strangers = [t for t in tensors if not isinstance(t, DeviceTensor)]
        starts_here = len(strangers) < len(tensors)
        ends_here = starts_here if kwargs.get("device") is None else _is_device(kwargs["device"])
        if not (starts_here or ends_here):
            return operation(*args, **kwargs)

        if operation is _aten.copy_.default:
            ends_here, starts_here = (isinstance(t, DeviceTensor) for t in args[:2])
        if operation in _COPIES:
            self.traffic.uploads += ends_here and not starts_here
            if starts_here and not ends_here:
                self.traffic.count_read(args[0].numel())
        elif starts_here and any(t.ndim and not t.is_meta for t in strangers):
            raise RuntimeError(f"{operation} found tensors on two devices, {DEVICE} and cpu")
        elif _waits(operation, tensors):
            self.traffic.count_read(1)

        host_args, host_kwargs = _pytree.tree_map(_on_host, (args, kwargs))
        result = operation(*host_args, **host_kwargs)
        if self.like_mps:
            _refuse_as_mps(operation, result)
        given = {id(_on_host(t)): t for t in tensors} if operation._schema.is_mutable else {}

        def placed(host):
            if id(host) in given:
                return given[id(host)]
            self.traffic.longest_made = max(self.traffic.longest_made, ends_here * host.numel())
            return DeviceTensor(host) if ends_here else host

        return _pytree.tree_map_only(torch.Tensor, placed, result)


class _Literals(TorchFunctionMode):
    """Builds a tensor from Python or NumPy data on the CPU and uploads it.

    torch does so itself, but out of sight of a dispatch mode.
    """

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if function is torch.Tensor.new_tensor:
            like, *args = args
            function, kwargs = torch.tensor, {"dtype": like.dtype, "device": like.device} | kwargs
        is_literal = function in (torch.tensor, torch.as_tensor, torch.asarray)
        if not is_literal or not _is_device(torch.device(kwargs.get("device") or "cpu")):
            return function(*args, **kwargs)
        if function is not torch.tensor and isinstance(args[0], torch.Tensor):
            return args[0].to(DEVICE, kwargs.get("dtype"))
        made = function(*args, **kwargs | {"device": "cpu"})
        return made.detach().to(DEVICE).requires_grad_(made.requires_grad)


class _Backend:
    """What `torch.cuda` is to CUDA. Other tests in the process find no device available."""

    running = None

    def is_available(self):
        return self.running is not None

    is_initialized = is_available

    def device_count(self):
        return int(self.is_available())

    def current_device(self):
        return 0

    def _is_in_bad_fork(self):
        return False

    def manual_seed_all(self, seed):
        """The device draws from the CPU's generator."""


@functools.cache
def _register():
    if not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"):
        pytest.skip("this torch cannot have a device that is written in Python")
    backend_registration._setup_privateuseone_for_python_backend("simulated", _Backend())


@contextlib.contextmanager
def accelerator(like_mps=False):
    """Switches the device on, and yields its `Traffic`. It may refuse what Apple's MPS refuses."""
    _register()
    _Backend.running = operations = _Operations(like_mps)
    # The package knows Apple's device by its name, which this one cannot take.
    named = mock.patch.object(frameworks, "has_float64", lambda d: not (like_mps and _is_device(d)))
    try:
        with named, operations, _Literals(), torch.autograd.set_multithreading_enabled(False):
            yield operations.traffic
    finally:
        _Backend.running = None
