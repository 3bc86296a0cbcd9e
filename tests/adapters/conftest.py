import os

import pytest

# `make test-gpu` sets this variable. With no GPU, Triton's interpreter runs the kernels, and Triton
# must learn that before torch's compiler first imports it.
DEVICE = os.environ.get("DISFOM_TEST_DEVICE", "cpu")
if DEVICE == "cpu":
    os.environ["TRITON_INTERPRET"] = "1"


@pytest.fixture
def device():
    """The real device that the tests of the GPU's code run on."""
    return DEVICE
