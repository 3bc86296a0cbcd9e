"""Compiles the kernels that the layers launch, with no GPU, and prints what each one spills.

It runs in a process of its own, since Triton cannot both interpret and compile in one.
"""

import json
import re
import subprocess
import sys
import tempfile
from unittest import mock

import torch
import triton
from triton.backends.compiler import GPUTarget

import disfom.torch as layers
from disfom import Box, Simplex


class Driver:
    """As much of a GPU's driver as Triton needs to specialise and compile a launch."""

    def __init__(self, capability):
        self.get_current_device = lambda: capability
        self.get_current_stream = lambda _: 0
        self.get_current_target = lambda: GPUTarget("cuda", capability, 32)


def usage(kernel):
    """The registers and the bytes of stack of each thread. A spill goes to the stack."""
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(kernel.asm["cubin"])
        file.flush()
        command = [triton.knobs.nvidia.cuobjdump.path, "--dump-resource-usage", file.name]
        text = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return {k.lower(): int(n) for k, n in re.findall(r"\b(REG|STACK|LOCAL):(\d+)", text)}


def run_layers(length, dtype, data):
    """Each layer's other data are "numbers", or else arrays that all need a gradient."""
    v, c, lo, hi = (torch.ones(2, length, dtype=dtype, requires_grad=True) for _ in range(4))
    level, own = torch.ones(2, requires_grad=True), {"dim": -1, "method": "triton"}
    if data == "numbers":
        c, lo, hi, level = 0, 0, 1, 1
    calls = [
        lambda: layers.sparsemax(v, **own),
        lambda: layers.project(v, Simplex(level) & Box(lo, hi), **own),
        lambda: layers.l1_ball(v, level, center=c, constraint=Box(lo, hi), **own),
        lambda: layers.l1_squared(v, level, center=c, constraint=Box(lo, hi), **own),
        lambda: layers.entmax(v, level, **own),
        lambda: layers.entmax_loss(v, [0, 1], level, reduction="none", **own),
    ]
    for call in calls:
        x = call()
        x.backward(torch.ones_like(x))


def main(cases):
    """Each case is a compute capability and the arguments of `run_layers`, joined by commas."""
    run, found = triton.JITFunction.run, []

    def compile_only(self, *arguments, **keywords):
        kernel = run(self, *arguments, **keywords | {"warmup": True})
        found.append({"case": case, "kernel": kernel.name, "form": arguments[-1], **usage(kernel)})

    with (
        mock.patch.object(triton.JITFunction, "run", compile_only),
        mock.patch("disfom.torch._triton.launch.runs_on", return_value=True),
    ):
        for case in cases:
            capability, length, dtype, data = case.split(",")
            triton.runtime.driver.set_active(Driver(int(capability)))
            run_layers(int(length), getattr(torch, dtype), data)
    print(json.dumps(found))


if __name__ == "__main__":
    main(sys.argv[1:])
