import platform
import sys
import warnings

import pytest

# PyPI has no wheel of Triton for any other platform.
if sys.platform != "linux" or platform.machine() not in ("x86_64", "aarch64"):
    collect_ignore_glob = ["*.py"]


@pytest.fixture(autouse=True)
def quiet_interpreter():
    """The interpreter computes in NumPy, which warns of each infinity that a kernel discards."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="triton|numpy")
        yield


@pytest.fixture
def short_tiles(monkeypatch):
    """A row of over 32 is read in tiles, so that the interpreter needs no long one."""
    monkeypatch.setattr("disfom.torch._triton.launch.LONGEST_TILE", 32)
