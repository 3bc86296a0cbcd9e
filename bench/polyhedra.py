"""Times the solver for polyhedra beside daqp on small sets, and beside PIQP on large ones.

The real polyhedra are .mat files of Maros and Mészáros's test set, from the folder data/ of
https://github.com/qpsolvers/maros_meszaros_qpbenchmark.
"""

import multiprocessing
import statistics
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import report  # isort: skip  (it sets the thread counts)
import numpy as np
import piqp
import scipy.io
import scipy.optimize
import scipy.sparse
from polyhedra_families import CONES, FAMILIES, Instance, facility_location, flows
from tqdm import tqdm

import disfom
from disfom import Box, Intersection, Polyhedron, prox

RNG = np.random.default_rng(0)
# These are the problems behind the published table.
PROBLEMS = """
    AUG3DCQP CONT-050 CVXQP1_M DUAL1 DUALC1 MOSARQP2 PRIMAL1 Q25FV47 QADLITTL QAFIRO QBANDM QBORE3D
    QBRANDY QCAPRI QE226 QGROW15 QISRAEL QRECIPE QSC205 QSCAGR7 QSCFXM1 QSCSD1 QSCSD8 QSCTAP1
    QSHARE1B QSHARE2B QSHIP04S QSHIP12L
"""
# The files write infinity as 1e20, and their own reader takes anything beyond this for it.
LARGEST_FINITE = 9e19


def load(path: Path) -> Intersection:
    """Reads the constraints l ≤ Ax ≤ u of a problem, whose A ends in an identity for the box."""
    data = scipy.io.loadmat(path)
    A = scipy.sparse.csr_array(data["A"], dtype=float)
    # MATLAB may store whole numbers in an integer type, which cannot hold an infinity.
    bounds = np.array([data["l"].ravel(), data["u"].ravel()], dtype=float)
    bounds[np.abs(bounds) > LARGEST_FINITE] *= np.inf
    d = A.shape[1]
    if A.shape[0] < d or (A[-d:] != scipy.sparse.identity(d)).nnz:
        raise ValueError(f"the last {d} rows of A in {path} are not the identity")
    return Intersection(Polyhedron(A[:-d], *bounds[:, :-d]), Box(*bounds[:, -d:]))


def piqp_projection(region: Any) -> Callable[[np.ndarray], np.ndarray]:
    """PIQP's sparse solver at its default tolerances, with its matrices made beforehand."""
    rows, d = region.region, region.region.A.shape[1]
    A, equal = scipy.sparse.csr_matrix(rows.A), rows.lower == rows.upper
    identity = scipy.sparse.identity(d, format="csc")
    fixed = (A[equal].tocsc(), rows.lower[equal], A[~equal].tocsc())
    fixed += (rows.lower[~equal], rows.upper[~equal])
    fixed += (np.full(d, region.box.lower), np.full(d, region.box.upper))

    def project(v: np.ndarray) -> np.ndarray:
        solver = piqp.SparseSolver()
        solver.setup(identity, -v, *fixed)
        solver.solve()
        return solver.result.x

    return project


def typical_steps(region: Any, count: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """A center, which is the projection of a normal point, and that center plus normal noise."""
    d = region.region.A.shape[1]
    centers = [prox.project(RNG.standard_normal(d), region) for _ in range(count)]
    return [(center, center + RNG.standard_normal(d)) for center in centers]


def operators(region: Any) -> dict[str, Callable[[Any], object]]:
    return {
        "projection": lambda s: prox.project(s[1], region),
        "ρ = 2": lambda s: prox.l1_squared(s[1], 2, center=s[0], constraint=region),
        "radius 1": lambda s: prox.l1_ball(s[1], 1, center=s[0], constraint=region),
    }


def beside_piqp(region: Any, steps: list[Any], rounds: int) -> dict[str, float]:
    direct = piqp_projection(region)
    return report.side_by_side({"PIQP": lambda s: direct(s[1])} | operators(region), steps, rounds)


def random_rows(m: int, d: int, density: float) -> Any:
    """Half are equalities and half have a ceiling, around a point of the box."""
    A = RNG.standard_normal((m, d))
    if density < 1:
        A = scipy.sparse.csr_array(A * (RNG.random((m, d)) < density))
    values = A @ RNG.uniform(-0.5, 0.5, d)
    return Polyhedron(A, np.where(np.arange(m) < m // 2, values, -np.inf), values) & Box(-1, 1)


def dense_rows() -> str:
    region = random_rows(100, 10_000, 1)
    times = beside_piqp(region, typical_steps(region, 2), 2)
    rows = [
        [name, report.figure(1e3 * seconds), report.figure(times["PIQP"] / seconds)]
        for name, seconds in times.items()
    ]
    return report.table(["100 dense rows, 10,000 columns", "ms", "Speed-up"], rows)


def first_call() -> str:
    """Each set is new, and is used twice."""
    first, later = [], []
    for _ in range(5):
        region = random_rows(100, 10_000, 1)
        for times in (first, later):
            v, start = RNG.standard_normal(10_000), time.perf_counter()
            prox.project(v, region)
            times.append(time.perf_counter() - start)
    one, other = statistics.median(first), statistics.median(later)
    row = ["Projection", *map(report.figure, (1e3 * one, 1e3 * other, one / other))]
    return report.table(["A new set of those", "First call, ms", "Later call, ms", "Ratio"], [row])


def order_constraints(d: int = 3000) -> str:
    rising = Polyhedron(scipy.sparse.diags([-1.0, 1.0], [0, 1], shape=(d - 1, d)), 0)
    calls = {"ours": lambda v: prox.project(v, rising), "SciPy": scipy.optimize.isotonic_regression}
    times = report.side_by_side(calls, list(np.linspace(0, 1, d) + RNG.standard_normal((3, d))), 3)
    ratio = report.figure(times["ours"] / times["SciPy"])
    return f"For {d:,} values that must rise, SciPy's isotonic regression is {ratio} times as fast."


def small_batch(d: int, m: int, own: bool) -> list[str]:
    """1,000 normal points, each with its own bounds on m rows that the origin meets."""
    import daqp

    A, b = RNG.standard_normal((1000, m, d) if own else (m, d)), RNG.uniform(0.1, 1, (1000, m))
    region = Polyhedron(A, upper=b) & Box(-1, 1)
    upper = np.hstack([np.ones((1000, d)), b])
    fixed = np.append(-np.ones(d), np.full(m, -1e30)), np.zeros(d + m, np.intc)
    identity = np.eye(d)

    def loop(v: np.ndarray) -> list[np.ndarray]:
        rows = zip(-v, A if own else [A] * 1000, upper, strict=True)
        return [daqp.solve(identity, f, a, top, *fixed)[0] for f, a, top in rows]

    contenders = {
        "daqp": loop,
        "projection": lambda v: prox.project(v, region, axis=1),
        "ρ = 2": lambda v: prox.l1_squared(v, 2, constraint=region, axis=1),
        "radius 1": lambda v: prox.l1_ball(v, 1, constraint=region, axis=1),
    }
    inputs = list(RNG.standard_normal((3, 1000, d)))
    np.testing.assert_allclose(contenders["projection"](inputs[0]), loop(inputs[0]), atol=1e-5)
    peer, plain, *cases = report.side_by_side(contenders, inputs, 5).values()
    figures = (1e3 * plain, peer / plain, *(case / plain for case in cases))
    return [f"{m} × {d}, {'own' if own else 'shared'} rows", *map(report.figure, figures)]


def small() -> str:
    rows = [small_batch(d, m, own) for d, m in ((4, 3), (10, 5), (30, 8)) for own in (False, True)]
    header = ["1,000 vectors", "Projection, ms", "Speed-up over daqp", "ρ = 2, in projections"]

    def refuse(A: np.ndarray) -> None:
        try:
            prox.project(A[0], Polyhedron([A[0], A[1], -A[0] - A[1]], 1))
        except disfom.InfeasibleError:
            return
        raise AssertionError("an empty set was accepted")

    seconds = report.side_by_side({"": refuse}, list(RNG.standard_normal((50, 2, 3))), 5)[""]
    return (
        f"{report.table([*header, 'Radius 1'], rows)}\n\n"
        f"To build an empty 3 × 3 set and refuse it takes {1e3 * seconds:.2f} ms."
    )


def growth() -> str:
    rows = []
    for name, density in (("100 dense rows", 1), ("100 rows, 1% nonzero", 0.01)):
        figures = []
        for d in (10_000, 100_000):
            region = random_rows(100, d, density)
            tracemalloc.start()
            steps = typical_steps(region, 3)
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            figures.append([*report.side_by_side(operators(region), steps, 2).values(), peak])
        rows.append([name, *(report.figure(b / a) for a, b in zip(*figures, strict=True))])
    header = ["From 10⁴ to 10⁵ columns, the growth of", "Projection", "ρ = 2", "Radius 1", "Memory"]
    return report.table(header, rows)


def peak_memory(family: str, rows: int, solver: str) -> int:
    """By how many kilobytes a first projection raises this process's peak, on Linux."""

    def status(name: str) -> int:
        return int(Path("/proc/self/status").read_text().split(f"{name}:")[1].split()[0])

    region, v = FAMILIES[family](np.random.default_rng(0), rows)
    Path("/proc/self/clear_refs").write_text("5")  # This resets the peak.
    before = status("VmRSS")
    piqp_projection(region)(v) if solver == "PIQP" else prox.project(v, region)
    return status("VmHWM") - before


def over_piqp(instances: list[Instance]) -> float:
    """Our time over PIQP's. Each call has a new set, so both order the rows each time."""
    cases = [(region, piqp_projection(region), v) for region, v in instances]

    def ours(case: Any) -> object:
        rows = case[0].region
        return prox.project(case[2], Polyhedron(rows.A, rows.lower, rows.upper) & case[0].box)

    times = report.side_by_side({"ours": ours, "PIQP": lambda case: case[1](case[2])}, cases, 2)
    return times["ours"] / times["PIQP"]


def families(sizes: tuple[int, int]) -> str:
    rows = []
    for name, family in tqdm(FAMILIES.items(), "families"):
        ratios = [over_piqp([family(RNG, size) for _ in range(2)]) for size in sizes]
        jobs = [(name, size, solver) for solver in ("ours", "PIQP") for size in sizes]
        with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
            peaks = [report.figure(peak / 1e3) for peak in pool.starmap(peak_memory, jobs, 1)]
        rows.append(
            [name, *map(report.figure, ratios), " → ".join(peaks[:2]), " → ".join(peaks[2:])]
        )
    header = ["Our time over PIQP's", *(f"{size:,} rows" for size in sizes), "Our MB", "PIQP's MB"]
    sites = [over_piqp([facility_location(RNG, k * k) for _ in range(3)]) for k in (31, 40, 100)]
    return (
        f"{report.table(header, rows)}\n\nFor facility location with 31, 40 and 100 sites, that "
        f"ratio is {', '.join(map(report.figure, sites[:2]))} and {report.figure(sites[2])}."
    )


def residual_in_projections(region: Any, v: np.ndarray) -> float:
    """At the projection of v, with a gradient that is near to making it stationary."""
    x = prox.project(v, region)
    gradient = x - v + 1e-4 * RNG.standard_normal(v.size)
    calls = {
        "residual": lambda _: disfom.residual(x, gradient, region),
        "projection": lambda _: prox.project(v, region),
    }
    times = report.side_by_side(calls, [None], 2)
    return times["residual"] / times["projection"]


def cones(sizes: tuple[int, int]) -> str:
    rows = []
    for name, family in tqdm(CONES.items(), "cones"):
        ratios = [over_piqp([family(RNG, size) for _ in range(2)]) for size in sizes]
        ratios += [residual_in_projections(*family(RNG, size)) for size in sizes]
        rows.append([name, *map(report.figure, ratios)])
    small, large = (f"{size:,} rows" for size in sizes)
    header = ["", f"Over PIQP, {small}", large, f"`residual` in projections, {small}", large]
    return report.table(header, rows)


def rounded_data(rows: int) -> str:
    ratios = []
    for seed in range(6):
        (exact, v), (rounded, _) = (flows(np.random.default_rng(seed), rows, n) for n in (None, 10))
        calls = {
            "exact": partial(prox.project, constraint=exact),
            "rounded": partial(prox.project, constraint=rounded),
        }
        times = report.side_by_side(calls, [v], 2)
        ratios.append(times["rounded"] / times["exact"])
    return (
        f"With the supplies of a grid of {rows:,} nodes rounded to ten decimals, a projection "
        f"takes {report.figure(max(ratios))} times as long as with exact ones, at worst of 6 seeds."
    )


def in_a_metric(name: str, region: Any, shape: tuple[int, int], count: int) -> list[str]:
    def normal() -> np.ndarray:
        return RNG.standard_normal(shape)

    centers = [prox.project(normal(), region, axis=1) for _ in range(count)]
    steps = [(center, center + normal(), RNG.uniform(0.5, 2, shape)) for center in centers]
    ratios = []
    for call in (
        lambda s, **more: prox.project(s[1], region, axis=1, **more),
        lambda s, **more: prox.l1_squared(s[1], 2, center=s[0], constraint=region, axis=1, **more),
        lambda s, **more: prox.l1_ball(s[1], 1, center=s[0], constraint=region, axis=1, **more),
    ):
        calls = {"plain": call, "metric": lambda s, call=call: call(s, metric=s[2])}
        times = report.side_by_side(calls, steps, 2)
        ratios.append(report.figure(times["metric"] / times["plain"]))
    return [name, *ratios]


def metrics(d: int) -> str:
    rows = [
        in_a_metric(f"10 dense rows, {report.power(d)} columns", random_rows(10, d, 1), (1, d), 2),
        in_a_metric("1,000 vectors, 5 × 10", random_rows(5, 10, 1), (1000, 10), 3),
        in_a_metric("Flows on a 30 × 30 grid", flows(RNG, 900)[0], (1, 1740), 40),
    ]
    return report.table(["With a metric, over without", *operators(None)], rows)


class NoisyTarget:
    def __init__(self, target: np.ndarray) -> None:
        self.target = target

    def sample(self, rng: np.random.Generator, size: int) -> np.ndarray:
        return rng.standard_normal(self.target.size) / np.sqrt(size)

    def gradient(self, x: np.ndarray, noise: np.ndarray) -> np.ndarray:
        return x - self.target + noise


def real(paths: list[Path], points: int, iterations: int) -> tuple[str, str]:
    """A line for each polyhedron, and a summary. A SolverError ends the benchmark."""
    rows, ratios = [], []
    for path in tqdm(paths, "polyhedra"):
        region = load(path)
        steps = typical_steps(region, points)
        times = beside_piqp(region, steps, 1)
        start = time.perf_counter()
        settings = {"step": disfom.L1Squared(0.5), "constraint": region, "max_iter": iterations}
        disfom.minimize(NoisyTarget(steps[0][1]), steps[0][0], rng=0, **settings)
        times["minimize"] = (time.perf_counter() - start) / iterations
        ratios.append([times[name] / times["PIQP"] for name in operators(region)])
        shape = " × ".join(map(str, region.region.A.shape))
        rows.append([path.stem, shape, *(report.figure(1e3 * t) for t in times.values())])
    names = list(operators(None))
    summary = [
        [label, *(report.figure(pick(column)) for column in zip(*ratios, strict=True))]
        for label, pick in (("Median", statistics.median), ("Worst", max))
    ]
    return (
        report.table(["ms", "Shape", "PIQP", *names, "A step of minimize"], rows),
        report.table([f"{len(paths)} polyhedra: our time over PIQP's projection", *names], summary),
    )


def main() -> None:
    parser = report.arguments(
        __doc__, quick="3 points on each polyhedron, and few, small generated ones"
    )
    parser.add_argument("folder", type=Path, nargs="?", help="the folder of the .mat files")
    args = parser.parse_args()
    if args.folder is not None:
        paths = [args.folder / f"{name}.mat" for name in PROBLEMS.split()]
        if missing := [path.name for path in paths if not path.exists()]:
            parser.error(f"{args.folder} lacks {', '.join(missing)}")
        each, summary = real(paths, *((3, 5) if args.quick else (20, 50)))
        report.save(args, "polyhedra-each", each)
        report.save(args, "polyhedra-real", summary)
    sparse = families((300, 3000) if args.quick else (3000, 30_000)), rounded_data(2500)
    report.save(args, "polyhedra-sparse", "\n\n".join(sparse))
    report.save(args, "polyhedra-cones", cones((100, 1000) if args.quick else (1000, 10_000)))
    report.save(args, "polyhedra-metric", metrics(2**14 if args.quick else 2**20))
    if not args.quick:
        report.save(args, "polyhedra-small", small())
        large = dense_rows(), first_call(), growth(), order_constraints()
        report.save(args, "polyhedra-dense", "\n\n".join(large))


if __name__ == "__main__":
    main()
