"""Exact least squares beside the best library for each job, and its growth with the columns."""

import importlib
import multiprocessing
import re
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import report  # isort: skip
import numpy as np

from disfom import Box, L1Ball, Polyhedron, Simplex, prox

Array = np.ndarray
Solver = Callable[[], Array]


class Job(NamedTuple):
    name: str
    objective: Callable[[Array], Array]  # Each vector's, for a matrix of answers.
    ours: Solver
    peers: dict[str, Solver]


def squares(A: Array, b: Array, l1: Array | float, x: Array) -> Array:
    return ((x @ A.T - b) ** 2).sum(axis=-1) / 2 + (l1 * abs(x)).sum(axis=-1)


def with_spams(A: Array, B: Array) -> Array:
    import spams

    return spams.decompSimplex(B.T, A, computeXtX=True, numThreads=1).T.toarray()


def with_nnls(A: Array, B: Array) -> Array:
    from scipy.optimize import nnls

    Q, R = np.linalg.qr(A)
    return np.array([nnls(R, b)[0] for b in B @ Q])


def spectra(count: int) -> Iterator[Job]:
    """Each material's spectrum is a random walk, and each pixel mixes a few, with 1% of noise."""
    rng, on_orthant = np.random.default_rng(0), []
    for n in (6, 20, 100):
        A = np.asfortranarray(1 + abs(rng.normal(size=(200, n)).cumsum(axis=0)) / 10)
        B = rng.dirichlet(np.full(n, 2 / n), count) @ A.T + rng.normal(0, 0.02, (count, 200))
        objective, ours = partial(squares, A, B, 0), partial(prox.least_squares, A, B)
        name = f"{count:,} spectra, {n} columns"
        peers = {"SPAMS": partial(with_spams, A, B)}
        yield Job(f"{name}, on a simplex", objective, partial(ours, constraint=Simplex()), peers)
        peers = {"`nnls`": partial(with_nnls, A, B)}
        on_orthant += [Job(f"{name}, x ≥ 0", objective, partial(ours, constraint=Box(0)), peers)]
    yield from on_orthant


def with_daqp(H: Array, G: Array, rows: Array, lower: Array, upper: Array) -> Array:
    """The bounds of the variables come before those of the rows."""
    import daqp

    sense = np.where(lower == upper, 5, 0).astype(np.intc)
    return np.array([daqp.solve(H, g, rows, upper, lower, sense)[0] for g in G])


def portfolios(count: int, n: int = 50) -> Iterator[Job]:
    """One covariance of five factors, and a forecast of the returns for each portfolio."""
    rng = np.random.default_rng(0)
    factors, G = rng.normal(size=(n, 5)), rng.normal(0, 0.3, (count, n))
    H, held, ones = factors @ factors.T / 5 + np.eye(n), np.full(n, 1 / n), np.ones(n)

    def objective(x: Array) -> Array:
        return (x * (x @ H / 2 + G)).sum(axis=1)

    ours, name = partial(prox.quadratic, H, G), f"{count:,} portfolios of {n}"
    peer = partial(with_daqp, H, G, ones[None], np.r_[0 * ones, 1], np.r_[ones / 10, 1])
    capped = partial(ours, constraint=Simplex() & Box(upper=0.1))
    yield Job(f"{name}, with caps", objective, capped, {"daqp": peer})

    def by_trades() -> Array:
        """The variables are what is bought and what is sold. daqp is fastest with a tiny ridge."""
        both = np.hstack([np.eye(n), -np.eye(n)])
        lower, upper = np.r_[np.zeros(2 * n), 0, -1], np.r_[ones, held, 0, 0.3]
        hessian, rows = both.T @ H @ both + 1e-7 * np.eye(2 * n), np.array([ones @ both] * 2)
        rows[1] = 1
        return held + with_daqp(hessian, (G + H @ held) @ both, rows, lower, upper) @ both.T

    limited = partial(ours, constraint=Simplex() & L1Ball(0.3, held))
    yield Job(f"{name}, with a turnover limit", objective, limited, {"daqp": by_trades})


def table(m: int, n: int, signals: int, correlation: float) -> tuple[Array, Array]:
    """Each column has this correlation with the one before, and the noise is 1."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, m)).T
    for j in range(1, n if correlation else 0):
        X[:, j] = correlation * X[:, j - 1] + np.sqrt(1 - correlation**2) * X[:, j]
    chosen = rng.choice(n, signals, replace=False)
    return X, X[:, chosen] @ rng.normal(size=signals) + rng.normal(size=m)


def genes() -> tuple[Array, Array]:
    """Whether a tumour of the Khan table is of the most common kind, with all data centred."""
    data = np.load(report.ROOT / "examples" / "data" / "khan.npz")
    X, kinds = data["X_train"].astype(float), data["y_train"]
    y = kinds == np.bincount(kinds).argmax()
    return np.asfortranarray(X - X.mean(axis=0)), y - y.mean()


def with_lasso(module: str, X: Array, y: Array, l1: float, **keywords: object) -> Array:
    lasso = importlib.import_module(module).Lasso
    return lasso(l1 / len(y), tol=1e-8, fit_intercept=False, **keywords).fit(X, y).coef_


def with_celer_path(X: Array, y: Array, l1: Array) -> Array:
    from celer import celer_path

    return celer_path(X, y, "lasso", alphas=l1.ravel() / len(y), tol=1e-8)[1].T


def with_adelie(X: Array, y: Array, l1: Array) -> Array:
    import adelie

    settings = {"early_exit": False, "intercept": False, "progress_bar": False, "tol": 1e-10}
    found = adelie.grpnet(X, adelie.glm.gaussian(y), lmda_path=l1.ravel() / len(y), **settings)
    return found.betas.toarray()


def with_classo(X: Array, y: Array, shares: Array) -> Array:
    from classo.compact_func import pathlasso

    np.infty = np.inf  # noqa: NPY201 (It uses this name, which NumPy 2 has dropped.)

    return np.array(pathlasso((X, np.ones((1, X.shape[1])), y), list(shares), typ="R1")[0])


def lassos() -> Iterator[Job]:
    def job(name: str, X: Array, y: Array, share: Array | float, **peers: Callable) -> Job:
        l1 = share * abs(y @ X).max()
        peers = {peer: partial(call, X, y, l1) for peer, call in peers.items()}
        return Job(
            name, partial(squares, X, y, l1), partial(prox.least_squares, X, y, l1=l1), peers
        )

    tables = {"63 × 2,308 genes": genes(), "500 × 5,000 correlated": table(500, 5000, 50, 0.9)}
    shares = np.geomspace(1, 0.01, 100)
    for name, (X, y) in tables.items():
        for share in (0.1, 0.01):
            yield job(
                f"A lasso at {share}, {name}", X, y, share, celer=partial(with_lasso, "celer")
            )
    for name, (X, y) in tables.items():
        peers = {"adelie": with_adelie, "celer": with_celer_path}
        yield job(f"A path of 100, {name}", X, y, shares[:, None], **peers)
    peers = {"scikit-learn": partial(with_lasso, "sklearn.linear_model", copy_X=False)}
    X, y = table(1500, 3000, 150, 0)
    yield job("A lasso at 0.008, 1,500 × 3,000 independent", X, y, 0.008, **peers)

    X, y = table(100, 500, 10, 0.5)
    path = job("A path of 100 with Σx = 0, 100 × 500", X, y, shares[:, None])
    ours = partial(path.ours, constraint=Polyhedron(np.ones(500), 0, 0))
    yield path._replace(ours=ours, peers={"c-lasso": partial(with_classo, X, y, shares)})


def race(solvers: dict[str, Solver], seconds: float) -> dict[str, tuple[float, Array]]:
    """Each solver's least CPU time, and its answer. They take turns, each for about this long."""
    times: dict[str, list[float]] = {name: [] for name in solvers}
    answers = {}
    for turn in range(20):
        for name, solver in solvers.items():
            if turn < 2 or sum(times[name][1:]) < seconds:
                start = time.process_time()
                try:
                    answers[name] = solver()
                except ImportError:
                    times[name].append(np.inf)
                else:
                    times[name].append(time.process_time() - start)
    return {name: (min(times[name]), answer) for name, answer in answers.items()}


def row(job: Job, seconds: float) -> list[str]:
    found = race({"ours": job.ours, **job.peers}, seconds)
    ours, x = found.pop("ours")
    cells = [job.name, f"{np.count_nonzero(x, axis=-1).mean():.0f}", report.figure(1e3 * ours)]
    if not found:
        return [*cells, " and ".join(job.peers), "not installed", ""]
    peer = min(found, key=lambda name: found[name][0])
    least = job.objective(x)
    excess = np.max(job.objective(found[peer][1]) - least) / np.mean(abs(least))
    return [*cells, peer, report.figure(found[peer][0] / ours), f"{excess:.0e}"]


def peak_megabytes() -> float:
    return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def wide(n: int, on_simplex: bool) -> tuple[float, float, int]:
    """Seconds, the megabytes that a call adds to a fresh process on Linux, and the nonzeros."""
    X, y = table(40, n, 5, 0)
    keywords = {"constraint": Simplex(5)} if on_simplex else {"l1": 0.1 * abs(y @ X).max()}
    before = peak_megabytes()
    seconds, x = race({"ours": partial(prox.least_squares, X, y, **keywords)}, 0.5)["ours"]
    return seconds, peak_megabytes() - before, np.count_nonzero(x)


def growth(columns: tuple[int, int]) -> Iterator[list[str]]:
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for name, on_simplex in (("A lasso", False), ("On a simplex", True)):
            few, many = (pool.apply(wide, (n, on_simplex)) for n in columns)
            yield [
                name,
                f"{few[2]}, {many[2]}",
                f"{report.figure(1e3 * few[0])}, {report.figure(1e3 * many[0])}",
                report.figure(many[0] / few[0]),
                f"{report.figure(few[1])}, {report.figure(many[1])}",
                report.figure(many[1] / few[1]),
            ]


def main() -> None:
    parser = report.arguments(__doc__, quick="fewer vectors and rounds")
    parser.add_argument("--only", default="", help="only the rows whose names match this pattern")
    args = parser.parse_args()
    warnings.simplefilter("ignore")  # The peers' warnings show in their objectives.
    count, seconds = (1000, 0.1) if args.quick else (5000, 0.5)
    jobs = [*spectra(count), *portfolios(count // 5), *lassos()]
    rows = [row(job, seconds) for job in jobs if re.search(args.only, job.name)]
    header = ["Work", "Nonzeros", "Ours, ms", "Peer", "Peer ÷ ours", "Peer's excess"]
    report.save(args, "least-squares-peers", f"{report.table(header, rows)}\n\n{report.machine()}.")
    if not args.only:
        header = [
            "40 × 200,000, and × 2,000,000",
            "Nonzeros",
            "ms",
            "Ratio",
            "MB beyond A",
            "Ratio",
        ]
        report.save(
            args, "least-squares-growth", report.table(header, growth((200_000, 2_000_000)))
        )


if __name__ == "__main__":
    main()
