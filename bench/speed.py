"""Times the public functions beside their peers, and against the project's speed targets."""

import argparse
import os

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(variable, "1")

import numpy as np  # noqa: E402
import peers  # noqa: E402
import report  # noqa: E402
import targets  # noqa: E402
from tqdm import tqdm  # noqa: E402

from disfom import prox  # noqa: E402

# For each size, how many times faster than the best peer we mean to be: sparse, then dense.
LEADS = {2**6: (2, 2), 2**10: (2, 2), 2**14: (2.5, 10), 2**20: (2.5, 10)}
# A peer this many times slower than we are is timed on few inputs, apart from the close race.
FAR_BEHIND = 40


def race(
    contenders: dict[str, peers.Projection], d: int, dense: bool, rounds: int
) -> tuple[dict[str, float], dict[str, float]]:
    """Each contender's seconds, and its largest difference from our answer."""
    vectors = targets.normal_vectors(d)
    inputs = [(v, 0.1 * float(np.abs(v).sum()) if dense else 1.0) for v in vectors]
    out = np.empty(d)
    calls = {name: lambda item, f=f: f(*item, out) for name, f in contenders.items()}
    differences = {
        name: max(np.abs(np.ravel(call(i)) - prox.l1_ball(*i)).max() for i in inputs[:2])
        for name, call in calls.items()
    }
    times = report.side_by_side(calls, inputs[: max(2, len(inputs) // 16)], 3)
    close = {name: f for name, f in calls.items() if times[name] < FAR_BEHIND * times["disfom"]}
    return times | report.side_by_side(close, inputs, rounds), differences


def against_peers(args: argparse.Namespace, rounds: int) -> list[targets.Row]:
    found = peers.load()
    installed = {name: f for name, f in found.items() if f is not None}
    ours = {"disfom": lambda v, radius, out: prox.l1_ball(v, radius, out=out)}
    contenders = ours | installed | {"numpy.abs": lambda v, radius, out: np.abs(v, out=out)}
    cases = [(d, dense) for d in LEADS for dense in (False, True)]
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

    return [
        targets.Row(
            f"`l1_ball`, d = {label}: lead over the fastest peer",
            min(times[name] for name in installed) / times["disfom"],
            LEADS[d][dense],
            at_least=True,
        )
        for label, ((d, dense), (times, _)) in zip(labels, races.items(), strict=True)
        if installed
    ]


def main() -> None:
    args = report.arguments(__doc__, quick="fewer rounds, and no d = 4·10⁷").parse_args()
    rounds = 3 if args.quick else 15
    rows = against_peers(args, rounds)
    for measure in tqdm(targets.MEASURES[: -1 if args.quick else None], "targets"):
        rows += measure(rounds)
    cells = [
        [
            row.work,
            report.figure(row.figure),
            f"{'≥' if row.at_least else '≤'} {row.target}",
            "yes" if row.met else "**no**",
        ]
        for row in rows
    ]
    report.save(args, "targets", report.table(["Work", "Measured", "Target", "Met"], cells))


if __name__ == "__main__":
    main()
