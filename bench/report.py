"""What the benchmark scripts share: where results go, tables, and side-by-side timing."""

import argparse
import contextlib
import os
import platform
import re
import statistics
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

# Everything is timed on one thread. A script imports this module before NumPy.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(variable, "1")

import numpy as np  # noqa: E402

from disfom import prox  # noqa: E402

ROOT = Path(__file__).resolve().parent.parent


def arguments(description: str | None, quick: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help=quick)
    parser.add_argument(
        "--output",
        type=Path,
        default=ROOT / "build" / "bench",
        help="the folder for tables and plots",
    )
    parser.add_argument("--publish", action="store_true", help="also put the results into docs/")
    return parser


def machine() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    return (
        f"{model[1] if model else platform.machine()}, code path `{prox.isa()}`, "
        f"Python {platform.python_version()}, NumPy {np.__version__}"
    )


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def power(d: int) -> str:
    return "2" + str(d.bit_length() - 1).translate(str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹"))


def figure(value: float) -> str:
    """Three significant digits, with no exponent."""
    return f"{value:,.0f}" if value >= 99.95 else f"{value:#.3g}"


def pyplot() -> Any:
    import matplotlib

    matplotlib.use("Agg")
    import matplotlib.pyplot

    return matplotlib.pyplot


def save(args: argparse.Namespace, name: str, text: str, plot: Any = None) -> None:
    """Prints and stores a result. Publishing replaces what stands between its markers in docs/."""
    print(f"\n{text}\n")
    args.output.mkdir(parents=True, exist_ok=True)
    (args.output / f"{name}.md").write_text(text + "\n", encoding="utf-8")
    for folder in [args.output] + [ROOT / "docs" / "figures"] * args.publish if plot else []:
        plot.savefig(folder / f"{name}.png", dpi=110)
    print(f"Saved as {args.output / name}.*")
    begin, end = f"<!-- {name} -->\n", f"<!-- /{name} -->"
    for page in (ROOT / "docs").glob("*.md") if args.publish else []:
        before, found, rest = page.read_text(encoding="utf-8").partition(begin)
        if found:
            page.write_text(f"{before}{begin}{text}\n{rest[rest.index(end) :]}", encoding="utf-8")


@contextlib.contextmanager
def on_one_core() -> Iterator[None]:
    """XLA sizes its pool of threads by the cores that the process may use when it starts."""
    if not hasattr(os, "sched_setaffinity"):
        yield
        return
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, [max(cores)])
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def side_by_side(
    contenders: dict[str, Callable[[Any], object]], inputs: Sequence[Any], rounds: int
) -> dict[str, float]:
    """Each contender's seconds for one call: the median over rounds, in which they take turns to go
    through all the inputs. Rotating inputs keeps the branch predictor from learning one."""
    times: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(rounds + 1):
        for name, call in contenders.items():
            start = time.perf_counter()
            for item in inputs:
                call(item)
            times[name].append((time.perf_counter() - start) / len(inputs))
    return {name: statistics.median(values[1:]) for name, values in times.items()}
