"""`Newton` on wide ℓ1 logistic fits beside celer and liblinear, and on NIST's regressions."""

import importlib
import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial

import report  # isort: skip
import numpy as np
import scipy.optimize
import scipy.sparse
from least_squares import Array, genes, race, table

import disfom
from disfom.problems import LinearModel, Smooth
from disfom.sklearn import ConstrainedLogisticLasso

# Each solver gets the loosest tolerance that brings its objective within this share of the least.
EXCESS = 1e-8
TOLERANCES = 10.0 ** -np.arange(1, 14, 0.5)


def tables() -> Iterator[tuple[str, Array, Array]]:
    X, y = genes()
    yield "63 × 2,308 genes", X, y > 0
    X, y = table(500, 5000, 50, 0.9)
    yield "500 × 5,000 correlated", X, y > 0
    rng = np.random.default_rng(0)
    X = scipy.sparse.random_array((2000, 50_000), density=0.005, rng=rng, format="csc")
    yield "2,000 × 50,000 sparse", X, X[:, :500] @ rng.normal(size=500) > 0


def with_minimize(X: Array, y: Array, alpha: float, tol: float) -> Array:
    problem = LinearModel(X, y, loss="logistic")
    return disfom.minimize(problem, problem.x0, l1=alpha, tol=tol).x


def with_estimator(X: Array, y: Array, alpha: float) -> Array:
    return ConstrainedLogisticLasso(alpha, fit_intercept=False).fit(X, y).coef_[0]


def with_peer(module: str, X: Array, y: Array, alpha: float, tol: float, **own: object) -> Array:
    model = importlib.import_module(module).LogisticRegression
    return model(C=1 / (alpha * len(y)), tol=tol, fit_intercept=False, **own).fit(X, y).coef_[0]


def row(name: str, X: Array, y: Array, share: float, seconds: float) -> list[str]:
    """Each solver gets the table in the order that it prefers."""
    alpha, is_dense = share * abs((y - 0.5) @ X).max() / len(y), isinstance(X, np.ndarray)
    by_rows = np.ascontiguousarray(X) if is_dense else X.tocsr()

    def objective(x: Array) -> float:
        return np.logaddexp(0, (1 - 2 * y) * (X @ x)).mean() + alpha * abs(x).sum()

    def loosest(solver: Callable[[float], Array]) -> Callable[[], Array]:
        enough = (1 + EXCESS) * objective(best)
        return partial(solver, next(t for t in TOLERANCES if objective(solver(t)) <= enough))

    best = with_estimator(by_rows, y, alpha)
    liblinear = {"solver": "liblinear", "l1_ratio": 1, "max_iter": 1000, "random_state": 0}
    solvers = {
        "minimize": partial(with_minimize, by_rows, y, alpha),
        "celer": partial(with_peer, "celer", X, y, alpha),
        "liblinear": partial(with_peer, "sklearn.linear_model", by_rows, y, alpha, **liblinear),
    }
    calls = {k: loosest(solver) for k, solver in solvers.items()}
    found = race(calls | {"estimator": partial(with_estimator, by_rows, y, alpha)}, seconds)
    ours, celer, liblinear_time, estimator = (time for time, _ in found.values())
    figures = 1e3 * ours, 1e3 * estimator, celer / ours, liblinear_time / ours
    return [f"{name}, at {share}", str(np.count_nonzero(best)), *map(report.figure, figures)]


def certified() -> Iterator[list[object]]:
    """No solver gets a tolerance that could stop it early."""
    sys.path.append(str(report.ROOT / "tests" / "support"))
    solvers = {
        "`Newton`": lambda f, x0: disfom.minimize(f, x0, step=disfom.Newton()),
        "`Accelerated`": lambda f, x0: disfom.minimize(f, x0, step=disfom.Accelerated()),
        "SciPy's BFGS": lambda f, x0: scipy.optimize.minimize(
            f.value, x0, jac=f.full_gradient, options={"gtol": 0, "maxiter": 10_000}
        ),
    }
    runs = list(importlib.import_module("nist").runs())
    for name, solver in solvers.items():
        results = [(solver(f, x0), best) for _, f, x0, best in runs]
        is_right = np.array([np.allclose(result.x, best, 1e-4, 0) for result, best in results])
        is_success = np.array([result.success for result, _ in results])
        yield [name, is_right.sum(), np.sum(is_right & is_success), np.sum(~is_right & is_success)]


def by_conditioning(seconds: float) -> Iterator[list[object]]:
    """Least squares in 200 variables from a random start, as a `Smooth`, with `tol=1e-8`."""
    rng = np.random.default_rng(0)
    X, y, x0 = rng.normal(size=(400, 200)), rng.normal(size=400), rng.normal(size=200)
    for spread in (1, 100, 10_000):
        table = LinearModel(X * np.geomspace(1, spread, 200), y, loss="squared")
        solve = partial(disfom.minimize, Smooth(table.value, table.full_gradient), x0, tol=1e-8)
        steps = disfom.Newton(), disfom.Accelerated()
        found = race({repr(step): partial(solve, step=step) for step in steps}, seconds).values()
        yield [spread, *(report.figure(1e3 * t) if r.success else "Fails" for t, r in found)]


def main() -> None:
    args = report.arguments(__doc__, quick="fewer rounds").parse_args()
    warnings.simplefilter("ignore")  # A peer's warnings show in its objective.
    seconds = 0.1 if args.quick else 0.5
    rows = [row(*data, share, seconds) for data in tables() for share in (0.1, 0.01)]
    header = ["Table, and share of the largest useful penalty", "Nonzeros", "`minimize`, ms"]
    header += ["The estimator, ms", "celer ÷ `minimize`", "liblinear ÷ `minimize`"]
    report.save(args, "solve-logistic", f"{report.table(header, rows)}\n\n{report.machine()}.")
    header = ["Of 54 runs", "Four digits", "Of those, a success", "A success elsewhere"]
    report.save(args, "solve-nist", report.table(header, certified()))
    header = ["Largest column ÷ smallest", "`Newton`, ms", "`Accelerated`, ms"]
    report.save(args, "solve-conditioning", report.table(header, by_conditioning(seconds)))


if __name__ == "__main__":
    main()
