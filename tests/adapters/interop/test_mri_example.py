"""The MRI example runs, and recovers the slice."""

import re

import pytest
from processes import python


def test_the_recovered_slice_has_less_than_half_the_error_of_zero_filling(tmp_path):
    pytest.importorskip("pywt")
    printed = python("examples/mri.py", "--plot", tmp_path / "mri.png").stdout
    errors = dict(re.findall(r"^(\S+): ([\d.]+)% error$", printed, re.M))
    assert float(errors["Recovered"]) < float(errors["Zero-filled"]) / 2
    assert (tmp_path / "mri.png").stat().st_size > 0
