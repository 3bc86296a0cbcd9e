"""Draws the manual's two explanatory pictures into docs/figures/."""

from pathlib import Path

import matplotlib
import numpy as np

from disfom import Box, L2Ball, Simplex, prox

matplotlib.use("Agg")
from matplotlib import pyplot

FIGURES = Path(__file__).resolve().parents[1] / "figures"
OPERATORS = {
    "l1(v, 0.6)\nthe soft threshold": lambda v: prox.l1(v, 0.6, axis=1),
    "l1_squared(v, 0.6)\na threshold that grows": lambda v: prox.l1_squared(v, 0.6, axis=1),
    "l1_ball(v, 1)\nat most this far": lambda v: prox.l1_ball(v, 1, axis=1),
    "l1_ball(v, 1, constraint=Box(-0.7, 0.7))\nboth limits at once": lambda v: prox.l1_ball(
        v, 1, constraint=Box(-0.7, 0.7), axis=1
    ),
    "project(v, Simplex())\nshares that add up to 1": lambda v: prox.project(v, Simplex(), axis=1),
    "linf(v, 0.6)\nthe largest entries shrink": lambda v: prox.linf(v, 0.6, axis=1),
    "project(v, L2Ball(1) & Box(upper=0.6))\nsets combine": lambda v: prox.project(
        v, L2Ball(1) & Box(upper=0.6), axis=1
    ),
    "l1(v, 0.6, group_axis=0)\na group shrinks as one": lambda v: prox.l1(
        v, 0.6, axis=1, group_axis=1
    ),
    "l1_ball(v, 1, metric=[1, 5])\nvertical moves cost more": lambda v: prox.l1_ball(
        v, 1, metric=[1, 5], axis=1
    ),
}


def operators() -> None:
    angles = np.linspace(0, 2 * np.pi, 20, endpoint=False) + np.pi / 20
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    points = np.vstack([1.9 * circle, 0.5 * circle[::2]])
    figure, axes = pyplot.subplots(3, 3, figsize=(10, 10.6), layout="constrained")
    for ax, (title, operator) in zip(axes.flat, OPERATORS.items(), strict=True):
        answers = operator(points)
        ax.axhline(0, color="0.85", zorder=0)
        ax.axvline(0, color="0.85", zorder=0)
        ax.plot(*np.stack([points, answers]).transpose(2, 0, 1), color="0.6", linewidth=0.8)
        ax.plot(*points.T, "o", color="0.4", markerfacecolor="white", markersize=4, label="v")
        ax.plot(*answers.T, "o", color="C3", markersize=4, label="the answer")
        ax.set(aspect="equal", xlim=(-2, 2), ylim=(-2, 2), xticks=[-1, 0, 1], yticks=[-1, 0, 1])
        ax.set_title(title, fontsize=10)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    figure.savefig(FIGURES / "operators.png", dpi=110)


def ramps() -> None:
    v, cap, radius, rho = np.array([3.0, -2.2, 1.4, 0.6]), 1.5, 3.2, 1.2
    tau = np.linspace(0, 3.2, 641)
    moves = np.clip(np.abs(v) - tau[:, None], 0, cap)
    figure, (left, right) = pyplot.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
    left.plot(tau, moves, label=[f"v = {value:g}" for value in v])
    left.set(title=f"Each coordinate's move, in the box ±{cap}", xlabel="threshold τ")
    right.plot(tau, moves.sum(axis=1), color="black", label="N(τ), the sum of the moves")
    for operator, parameter, side, label in (
        (prox.l1_ball, radius, radius + 0 * tau, "l1_ball: the radius"),
        (prox.l1_squared, rho, tau / rho, "l1_squared: τ/ρ"),
    ):
        x, info = operator(v, parameter, constraint=Box(-cap, cap), return_info=True)
        (line,) = right.plot(tau, side, "--", label=label)
        right.plot(info.tau, np.abs(x).sum(), "o", color=line.get_color())
    right.set(title="Their sum, and each operator's root", xlabel="threshold τ")
    left.legend()
    right.legend()
    figure.savefig(FIGURES / "ramps.png", dpi=110)


if __name__ == "__main__":
    operators()
    ramps()
