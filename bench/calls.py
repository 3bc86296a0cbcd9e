"""What a call costs beside its arithmetic."""

import subprocess
import sys
from collections.abc import Iterator

from kernels import Row, normal_vectors
from report import side_by_side

from disfom import Box, prox


def keywords(rounds: int) -> Iterator[Row]:
    calls = {
        "": lambda v: prox.l1_ball(v, 1.0),
        "axis=1": lambda v: prox.l1_ball(v, 1.0, axis=1),
        "return_info=True": lambda v: prox.l1_ball(v, 1.0, return_info=True),
        "workers=-1": lambda v: prox.l1_ball(v, 1.0, workers=-1),
        "constraint=Box(0, 1)": lambda v: prox.l1_ball(v, 1.0, constraint=Box(0, 1)),
    }
    times = side_by_side(calls, [v[None] for v in normal_vectors(64)], rounds)
    for keyword in list(calls)[1:]:
        yield Row(
            f"A call at d = 64 with `{keyword}`, over a plain one", times[keyword] / times[""]
        )


def importing(rounds: int) -> Iterator[Row]:
    calls = {
        module: lambda _, m=module: subprocess.run(
            [sys.executable, "-c", f"import {m}"], check=True
        )
        for module in ("sys", "numpy", "disfom.prox")
    }
    times = side_by_side(calls, [0], rounds)
    ratio = (times["disfom.prox"] - times["sys"]) / (times["numpy"] - times["sys"])
    yield Row("`import disfom.prox`, over `import numpy`", ratio)
