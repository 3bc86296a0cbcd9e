"""The answers do not depend on the caller's floating-point mode, and leave it as it was."""

import contextlib
import ctypes
import ctypes.util
import platform
import shutil
import subprocess
import sys

import numpy as np
import pytest
from processes import ROOT

from disfom import Box, L1Ball, Simplex, prox

# For glibc's fenv_t: the offset of the control register, and each mode's bits in it.
REGISTERS = {
    "x86_64": (28, {"flush to zero": 0x8040, "round up": 0x4000, "round to zero": 0x6000}),
    "aarch64": (0, {"flush to zero": 1 << 24, "round up": 1 << 22, "round to zero": 3 << 22}),
}


@contextlib.contextmanager
def mode(name):
    if sys.platform != "linux" or platform.machine() not in REGISTERS:
        pytest.skip("knows the registers of x86-64 and aarch64 on Linux")
    offset, bits = REGISTERS[platform.machine()]
    libm = ctypes.CDLL(ctypes.util.find_library("m"))
    before, changed, after = ((ctypes.c_uint32 * 16)() for _ in range(3))
    libm.fegetenv(before)
    changed[:] = before
    changed[offset // 4] |= bits[name]
    libm.fesetenv(changed)
    try:
        yield
    finally:
        libm.fegetenv(after)
        libm.fesetenv(before)
    assert after[offset // 4] >> 6 == changed[offset // 4] >> 6  # the lowest bits are flags


@pytest.mark.parametrize("name", REGISTERS["x86_64"][1])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("tiny", [False, True])
def test_every_kernel_gives_the_same_bits_on_every_thread(rng, name, dtype, tiny):
    size = 3 * float(np.finfo(dtype).tiny) if tiny else 1.0
    v, center = (size * rng.standard_normal((2, 4, 70_000))).astype(dtype)
    weights, small, large = np.abs(v[0]) / dtype(size), 0.3 * size, 1e4 * size
    box, simplex = Box(-small, small), Simplex(large)
    ball = L1Ball(large) & box
    calls = [
        lambda **k: prox.l1_squared(v, 1e-3, constraint=box, **k),
        lambda **k: prox.l1_squared(v, 1e-3, center=center, constraint=ball, **k),
        lambda **k: prox.l1_ball(v, large, weights=weights, **k),
        lambda **k: prox.l1_ball(v, large, method="bisect", **k),
        lambda **k: prox.l1(v, small, center=center, constraint=simplex, **k),
        lambda **k: prox.linf(v, large, **k),
        lambda **k: prox.project(v, simplex, **k),
    ]
    expected = [call(axis=1).tobytes() for call in calls]
    with mode(name):
        found = [call(axis=1, workers=2).tobytes() for call in calls]
    assert [a == b for a, b in zip(found, expected, strict=True)] == [True] * len(calls)


def test_a_search_among_subnormal_steps_ends():
    v = np.float32([3.3e-38, 0])
    with mode("flush to zero"):
        x = prox.l1_squared(v, 1e-3, constraint=Box(-2.6e-38, 2.6e-38))
    assert x.tolist() == [np.float32(2.6e-38), 0]


@pytest.mark.skipif(shutil.which("cc") is None, reason="needs a C compiler")
@pytest.mark.parametrize("flag", ["-O3", "-Ofast", "-ffinite-math-only"])
def test_flags_that_break_ieee_arithmetic_do_not_compile(flag):
    command = ["cc", "-std=c11", "-fsyntax-only", flag, ROOT / "csrc" / "runtime" / "platform.c"]
    result = subprocess.run(command, capture_output=True, text=True)
    assert (result.returncode != 0) == ("needs IEEE" in result.stderr) == (flag != "-O3")
