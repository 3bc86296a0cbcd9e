"""Times `minimize` with a tolerance, beside a conic solver, copt and scikit-learn."""

import functools
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import report  # isort: skip

import copt
import copt.constraint
import cvxpy as cp
import numpy as np
from sklearn.linear_model import Lasso

import disfom
from disfom import Box, L1Ball, Polyhedron, Simplex, prox
from disfom.problems import LinearModel

TOL = 1e-8
# A peer gets the loosest of these tolerances with which its answer's residual meets TOL.
PEER_TOLERANCES = 10.0 ** -np.arange(4, 15, 0.5)
Solver = Callable[[], np.ndarray]


class Case(NamedTuple):
    """Holds one set, as each of the three libraries takes it."""

    region: Any
    conic: Callable[[cp.Variable], list[Any]]
    projection: Callable[[np.ndarray, float], np.ndarray]


def table_with_sparse_signal(rows: int, d: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    X = rng.standard_normal((rows, d))
    return X, X[:, : d // 20] @ rng.uniform(0, 1, d // 20) + rng.standard_normal(rows)


def cases(d: int) -> dict[str, Case]:
    """copt has only the ball, so it is lent our projections onto the other sets."""
    size, A = d / 100, np.random.default_rng(1).standard_normal((d // 100, d))
    capped, polyhedron = Simplex(size) & Box(0, 0.5), Polyhedron(A, upper=1) & Box(0, 1)
    return {
        "Capped simplex": Case(
            capped,
            lambda x: [x >= 0, x <= 0.5, cp.sum(x) == size],
            lambda v, _: prox.project(v, capped),
        ),
        "ℓ1 ball": Case(
            L1Ball(size), lambda x: [cp.norm1(x) <= size], copt.constraint.L1Ball(size).prox
        ),
        f"{len(A)} dense rows and a box": Case(
            polyhedron,
            lambda x: [x >= 0, x <= 1, A @ x <= 1],
            lambda v, _: prox.project(v, polyhedron),
        ),
    }


def loosest(solver: Callable[[float], np.ndarray], residual: Callable[[Any], float]) -> Solver:
    for tol in PEER_TOLERANCES:
        if residual(solver(tol)) <= TOL:
            return functools.partial(solver, tol)
    raise RuntimeError("a peer does not reach the tolerance")


def seconds(solvers: dict[str, Solver], rounds: int) -> dict[str, float]:
    calls = {name: (lambda _, solver=solver: solver()) for name, solver in solvers.items()}
    return report.side_by_side(calls, [None], rounds)


def solved(problem: LinearModel, x0: np.ndarray, **settings: Any) -> Any:
    result = disfom.minimize(problem, x0, tol=TOL, **settings)
    if not result.success:
        raise RuntimeError(result.message)
    return result


def constrained_row(X: np.ndarray, y: np.ndarray, case: Case, rounds: int) -> list[object]:
    problem = LinearModel(X, y, loss="squared")
    x0 = prox.project(problem.x0, case.region)
    ours = functools.partial(solved, problem, x0, constraint=case.region)

    def value_and_gradient(x: np.ndarray) -> tuple[float, np.ndarray]:
        errors = X @ x - y
        return errors @ errors / (2 * len(y)), X.T @ errors / len(y)

    def residual(x: np.ndarray) -> float:
        inside = case.region.contains(x)
        return disfom.residual(x, problem.full_gradient(x), case.region) if inside else np.inf

    def with_copt(accelerated: bool, tol: float) -> np.ndarray:
        settings = {"jac": True, "tol": tol, "max_iter": 1000, "accelerated": accelerated}
        return copt.minimize_proximal_gradient(
            value_and_gradient, x0, case.projection, **settings
        ).x

    peers = {}
    for accelerated in (False, True):
        try:
            peers[accelerated] = loosest(functools.partial(with_copt, accelerated), residual)
        except RuntimeError as error:
            print(f"copt with accelerated={accelerated}: {error}")
    times = seconds({"ours": ours} | peers, rounds)
    own = times.pop("ours")

    # Clarabel is fastest when it is given XᵀX.
    start, x = time.perf_counter(), cp.Variable(X.shape[1])
    objective = cp.quad_form(x, cp.psd_wrap(X.T @ X)) / 2 - (X.T @ y) @ x
    conic = cp.Problem(cp.Minimize(objective / len(y)), case.conic(x))
    conic.solve("CLARABEL", max_threads=1)
    conic_time, result = time.perf_counter() - start, ours()
    ratios = [report.figure(t / own) for t in (conic_time, min(times.values(), default=np.inf))]
    return [
        result.nit,
        report.figure(1e3 * own),
        *ratios,
        f"{np.abs(x.value - result.x).max():.0e}",
    ]


def lasso_row(X: np.ndarray, y: np.ndarray, share: float, rounds: int) -> list[object]:
    alpha = share * np.abs(X.T @ y).max() / len(y)
    problem, by_columns = LinearModel(X, y, loss="squared"), np.asfortranarray(X)
    ours = functools.partial(solved, problem, problem.x0, l1=alpha)

    def with_sklearn(tol: float) -> np.ndarray:
        model = Lasso(alpha, fit_intercept=False, tol=tol, max_iter=100_000, copy_X=False)
        return model.fit(by_columns, y).coef_

    peer = loosest(with_sklearn, lambda x: disfom.residual(x, problem.full_gradient(x), l1=alpha))
    times, result = seconds({"ours": ours, "peer": peer}, rounds), ours()
    return [
        np.count_nonzero(result.x),
        result.nit,
        report.figure(1e3 * times["ours"]),
        report.figure(times["ours"] / times["peer"]),
        f"{np.abs(peer() - result.x).max():.0e}",
    ]


def main() -> None:
    args = report.arguments(__doc__, "a fifth of each size").parse_args()
    shrink, rounds = (5, 1) if args.quick else (1, 5)
    warnings.filterwarnings("ignore", module="copt")  # `loosest` judges its answers.

    X, y = table_with_sparse_signal(3000 // shrink, 2000 // shrink)
    rows = [[name, *constrained_row(X, y, c, rounds)] for name, c in cases(X.shape[1]).items()]
    header = [f"{X.shape[0]:,} × {X.shape[1]:,}", "Iterations", "Ours, ms"]
    header += ["Clarabel ÷ ours", "copt ÷ ours", "Differs from Clarabel by"]
    report.save(args, "solve-sets", f"{report.table(header, rows)}\n\n{report.machine()}.")

    X, y = table_with_sparse_signal(1500 // shrink, 3000 // shrink)
    rows = [[share, *lasso_row(X, y, share, rounds)] for share in (0.3, 0.1, 0.01)]
    header = ["Share of the largest useful penalty", "Nonzeros", "Iterations", "Ours, ms"]
    report.save(args, "solve-lasso", report.table([*header, "Ours ÷ `Lasso`", "Differs by"], rows))


if __name__ == "__main__":
    main()
