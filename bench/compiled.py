"""A Cython loop over short vectors, beside Michelot's method in C and one batched call."""

import importlib
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from types import ModuleType

import report  # isort: skip  (it sets the thread counts)
import numpy as np

import disfom
from disfom import prox

VALUES = 2**19
# Each is a length and a radius. The wider ball leaves most of the values nonzero.
CASES = [(3, 1), (10, 1), (10, 4), (30, 1), (100, 1), (1000, 1)]


def build_loops(folder: str) -> ModuleType:
    """Compiles them at the kernels' own level of optimisation."""
    for name in ("row_loops.pyx", "michelot.h"):
        shutil.copy(Path(__file__).parent / name, folder)
    command = [sys.executable, "-m", "Cython.Build.Cythonize", "-q", "-i", "row_loops.pyx"]
    flags = {"CPPFLAGS": f"-O3 -I{disfom.get_include()}"}
    subprocess.run(command, cwd=folder, env=os.environ | flags, check=True, stdout=subprocess.PIPE)
    sys.path.append(folder)
    return importlib.import_module("row_loops")


def row(loops: ModuleType, d: int, radius: float, rounds: int) -> list[str]:
    inputs = np.random.default_rng(d).standard_normal((4, VALUES // d, d))
    ours, theirs, batched = np.empty_like(inputs[:3])
    calls = {
        "loop": lambda v: loops.by_disfom(v, radius, ours),
        "michelot": lambda v: loops.by_michelot(v, radius, theirs),
        "batch": lambda v: prox.l1_ball(v, radius, axis=1, out=batched),
    }
    times = report.side_by_side(calls, list(inputs), rounds)
    assert ours.tobytes() == batched.tobytes()
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-13)
    loop = times["loop"]
    figures = [loop / len(ours) * 1e9, loop / times["michelot"], loop / times["batch"]]
    return [f"{d:,} values, radius {radius}", *map(report.figure, figures)]


def main() -> None:
    args = report.arguments(__doc__, quick="fewer rounds").parse_args()
    with tempfile.TemporaryDirectory() as folder:
        loops = build_loops(folder)
        rows = [row(loops, d, radius, 3 if args.quick else 15) for d, radius in CASES]
    header = ["A Cython loop", "ns for a vector", "Over Michelot's", "Over one batched call"]
    report.save(
        args, "compiled", f"{report.table(header, rows)}\n\nMeasured on: {report.machine()}."
    )


if __name__ == "__main__":
    main()
