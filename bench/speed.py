"""Times the public functions, in passes and beside their peers."""

import argparse
import importlib.util
import json
import os
import subprocess
import sys

import report  # isort: skip  (it sets the thread counts)
import calls
import extremes
import groups
import kernels
import metric
import numpy as np
import peers
import peers_by_set
import short_vectors
from numpy.lib import NumpyVersion
from tqdm import tqdm

from disfom import prox

SIZES = (2**6, 2**10, 2**14, 2**20)
# A peer this many times slower than we are is timed on few inputs, apart from the close race.
FAR_BEHIND = 40


def race(
    contenders: dict[str, peers.Projection], d: int, dense: bool, rounds: int
) -> tuple[dict[str, float], dict[str, float]]:
    """Each contender's seconds, and its largest difference from our answer."""
    vectors = kernels.normal_vectors(d)
    inputs = [(v, 0.1 * float(np.abs(v).sum()) if dense else 1.0) for v in vectors]
    out = np.empty(d)
    bound = {name: lambda item, f=f: f(*item, out) for name, f in contenders.items()}
    differences = {
        name: max(np.abs(np.ravel(call(i)) - prox.l1_ball(*i)).max() for i in inputs[:2])
        for name, call in bound.items()
    }
    times = report.side_by_side(bound, inputs[: max(2, len(inputs) // 16)], 3)
    close = {name: f for name, f in bound.items() if times[name] < FAR_BEHIND * times["disfom"]}
    return times | report.side_by_side(close, inputs, rounds), differences


def against_peers(args: argparse.Namespace, rounds: int) -> None:
    found = peers.load()
    installed = {name: f for name, f in found.items() if f is not None}
    ours = {"disfom": lambda v, radius, out: prox.l1_ball(v, radius, out=out)}
    contenders = ours | installed | {"numpy.abs": lambda v, radius, out: np.abs(v, out=out)}
    cases = [(d, dense) for d in SIZES for dense in (False, True)]
    races = {case: race(contenders, *case, rounds) for case in tqdm(cases, "peers")}
    labels = [f"{report.power(d)} {'dense' if dense else 'sparse'}" for d, dense in cases]

    names = ["numpy.abs", "disfom", *found]
    rows = [
        [label, *(report.figure(times[n] * 1e6) if n in times else "skipped" for n in names)]
        for label, (times, _) in zip(labels, races.values(), strict=True)
    ]
    worst = {
        name: max(differences[name] for _, differences in races.values()) for name in installed
    }
    rows.append(
        ["Largest difference", "", "", *(f"{worst[n]:.0e}" if n in worst else "" for n in found)]
    )
    text = report.table(["`l1_ball`, µs", *names], rows)

    plot, ax = report.pyplot().subplots(figsize=(9, 3.8), layout="constrained")
    for i, name in enumerate(installed):
        ratios = [times[name] / times["disfom"] for times, _ in races.values()]
        ax.bar(np.arange(len(cases)) + 0.2 * i - 0.3, ratios, 0.2, label=name, log=True)
    ax.axhline(1, color="black", label="disfom")
    ax.set_xticks(range(len(cases)), labels)
    ax.set(ylabel="time, as a multiple of disfom's", title="Projection onto the ℓ1 ball")
    ax.legend(ncols=5, loc="upper left", fontsize="small")
    ax.margins(y=0.15)
    report.save(args, "peers", f"{text}\n\nMeasured on: {report.machine()}.", plot)


def in_passes(args: argparse.Namespace, rounds: int) -> None:
    columns = {}
    for isa in [prox.isa()] + ["avx2"] * (prox.isa() == "avx512"):
        command = [sys.executable, kernels.__file__, str(rounds)]
        columns[isa] = dict(
            json.loads(subprocess.check_output(command, env=os.environ | {"DISFOM_ISA": isa}))
        )
    rows = [
        [work, *(report.figure(c[work]) for c in columns.values())] for work in columns[prox.isa()]
    ]
    report.save(args, "passes", report.table(["Passes", *(f"`{isa}`" for isa in columns)], rows))


def at_the_extremes(args: argparse.Namespace, rounds: int) -> None:
    growth = extremes.tenfold(rounds)
    rows = [
        [name, f"{report.figure(ratio)} ({kind})", report.figure(growth[name])]
        for name, (ratio, kind) in extremes.any_data(rounds).items()
    ]
    header = ["Time", "The worst data, over dense normal", "d = 4·10⁷ over 4·10⁶"]
    report.save(args, "extremes", report.table(header, rows))


def ratios(args: argparse.Namespace, rounds: int) -> None:
    rows = [
        *calls.keywords(rounds),
        *calls.importing(rounds),
        *kernels.threads(rounds),
        *extremes.memory(),
    ]
    cells = [[work, report.figure(figure)] for work, figure in rows]
    report.save(args, "ratios", report.table(["Ratio", "Measured"], cells))


def by_set(args: argparse.Namespace, rounds: int) -> None:
    report.save(args, "peers-by-set", peers_by_set.table(rounds))


def short(args: argparse.Namespace, rounds: int) -> None:
    report.save(args, "short", short_vectors.short_table(max(3, rounds // 3)))


def ragged(args: argparse.Namespace, rounds: int) -> None:
    report.save(args, "ragged", short_vectors.ragged_table(rounds))


def in_groups(args: argparse.Namespace, rounds: int) -> None:
    report.save(args, "groups", groups.table(rounds))


def in_a_metric(args: argparse.Namespace, rounds: int) -> None:
    report.save(args, "metric", metric.table(rounds))


def in_spgl1(args: argparse.Namespace, rounds: int) -> None:
    if importlib.util.find_spec("spgl1") is None or NumpyVersion(np.__version__) >= "2.5.0":
        print("Skipping spgl1, which must be installed beside a NumPy older than 2.5")
        return
    report.save(args, "spgl1", importlib.import_module("spgl1_race").table(max(3, rounds // 3)))


PARTS = {
    f.__name__: f
    for f in (
        against_peers,
        by_set,
        in_passes,
        short,
        ragged,
        in_groups,
        in_a_metric,
        in_spgl1,
        ratios,
        at_the_extremes,
    )
}


def main() -> None:
    parser = report.arguments(__doc__, quick="fewer rounds, and no extremes")
    parser.add_argument("--only", nargs="+", choices=PARTS, help="run these parts alone")
    args = parser.parse_args()
    for name in args.only or list(PARTS)[: -1 if args.quick else None]:
        PARTS[name](args, 3 if args.quick else 15)


if __name__ == "__main__":
    main()
