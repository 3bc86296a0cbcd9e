"""Times the paper's step in passes: alone, on unkind gradients, and inside `minimize`."""

import itertools
from collections.abc import Callable
from typing import Any

import report  # isort: skip

import numpy as np

import disfom
from disfom import Box, prox

RNG = np.random.default_rng(0)
Array = Any


def rho_for_share(gradient: Array, share: float) -> float:
    """The ρ at which this share of the coordinates moves."""
    sizes = np.abs(gradient[:: max(gradient.size >> 18, 1)]).astype(float)
    threshold = np.quantile(sizes, 1 - share)
    return threshold / (np.maximum(sizes - threshold, 0).mean() * gradient.size)


def in_passes(step: Callable[[Array], object], gradients: list[Array], rounds: int) -> float:
    out = np.empty_like(gradients[0])
    contenders = {"step": step, "pass": lambda gradient: np.abs(gradient, out=out)}
    times = report.side_by_side(contenders, gradients, rounds)
    return times["step"] / times["pass"]


def by_gradient(d: int, rounds: int) -> str:
    normal = [RNG.standard_normal(d, np.float32) for _ in range(2)]
    x = np.zeros(d, np.float32)
    tenth = rho_for_share(normal[0], 0.1)
    # Each weight whose gradient is over 1 in size rests at the bound that it pushes against.
    against = [np.where(np.abs(normal[0]) > 1, 1 + np.abs(g), -np.abs(normal[0])) for g in normal]
    kinds = {
        "Normal": (normal, None),
        "Normal, in a box": (normal, Box(-1e3, 1e3)),
        "Sorted upwards": ([np.sort(np.abs(g)) for g in normal], None),
        "All equal": ([np.sign(g) for g in normal], None),
        "Heavy-tailed": ([RNG.standard_cauchy(d).astype(np.float32) for _ in normal], None),
        "Largest on weights at a bound": (against, Box(0, 1e3)),
    }
    rows = []
    for kind, (gradients, box) in kinds.items():
        row = [kind]
        for own in ({"rho": 2}, {"radius": 1e-3}, {"rho": tenth}, {"radius": 4e-5 * d}):
            x[:] = 0

            def step(gradient: Array, own: Any = own, box: Any = box) -> None:
                prox.l1_step(x, gradient, 1e-3, constraint=box, out=x, **own)

            row.append(report.figure(in_passes(step, gradients, rounds)))
        rows.append(row)
    header = ["Few move, by ρ", "by a radius", "A tenth move, by ρ", "by a radius"]
    return report.table([f"Passes at d = {report.power(d)}", *header], rows)


class Given:
    """A problem whose gradients cost nothing."""

    def __init__(self, gradients: list[Array]) -> None:
        self._gradients = itertools.cycle(gradients)

    def sample(self, rng: object, size: int) -> None:
        return None

    def gradient(self, x: Array, batch: None) -> Array:
        return next(self._gradients)


def by_shape(shapes: list[tuple[int, ...]], rounds: int) -> str:
    rows = []
    for shape in shapes:
        size = int(np.prod(shape))
        gradients = [
            RNG.standard_normal(shape, np.float32) for _ in range(2 + min(62, 2**20 // size))
        ]
        x, v = np.zeros((2, *shape), np.float32)

        def by_hand(gradient: Array, x: Array = x, v: Array = v) -> None:
            np.add(np.multiply(gradient, -1e-3, out=v), x, out=v)
            np.copyto(x, prox.l1_squared(v, 2, center=x, axis=-1, out=v))

        contenders = {
            "step": lambda g, x=x: prox.l1_step(x, g, 1e-3, rho=2, axis=-1, out=x),
            "by hand": by_hand,
            "sgd": lambda g, x=x, v=v: np.add(x, np.multiply(g, -1e-3, out=v), out=x),
        }
        times = report.side_by_side(contenders, gradients, rounds)
        figures = [1e6 * times["step"], *(times["step"] / times[k] for k in ("by hand", "sgd"))]
        rows.append([" × ".join(f"{n:,}" for n in shape), *map(report.figure, figures)])
    header = ["µs for a step", "Over `l1_squared` by hand", "Over SGD in NumPy"]
    return report.table(["float32 values, with few moving", *header], rows)


def of_minimize(d: int, iterations: int, rounds: int) -> str:
    gradients = [RNG.standard_normal(d, np.float32) for _ in range(2)]
    problem, x0 = Given(gradients), np.zeros(d, np.float32)
    settings = {"step": disfom.L1Squared(1e-3), "estimator": disfom.Minibatch(1)}
    passes = in_passes(
        lambda _: disfom.minimize(problem, x0, max_iter=iterations, **settings),
        gradients[:1],
        rounds,
    )
    return (
        f"An iteration of `minimize` with `L1Squared` takes {report.figure(passes / iterations)} "
        f"passes beside its gradient, in a run of {iterations} at d = {report.power(d)}."
    )


def main() -> None:
    args = report.arguments(__doc__, "use short vectors and one round").parse_args()
    d, rounds = (2**14, 1) if args.quick else (2**24, 5)
    shapes = [(64,), (3000,), (d // 64,), (d,), (d // 2**10, 10), (d // 2**14, 1000)]
    parts = [by_gradient(d, rounds), by_shape(shapes, rounds), of_minimize(d, 100, min(rounds, 2))]
    report.save(args, "step", "\n\n".join([*parts, f"Measured on: {report.machine()}."]))


if __name__ == "__main__":
    main()
