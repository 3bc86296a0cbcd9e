"""The work on the host, as opaque torch operations on named tensors.

`names` lists the tensors, separated by spaces. So a schema stays as it is when a field is added.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from disfom._autodiff import face, host, locate
from disfom._checks.types import AnyArray
from disfom._operators import OPERATORS
from disfom._problem.record import Fields, Problem

LIBRARY = torch.library.Library("disfom", "DEF")
SCHEMA = "(str operator, bool empty_vectors, str names, Tensor[] tensors) -> Tensor[]"

Operation = Callable[[str, bool, str, Sequence[Tensor]], list[Tensor]]


def split(
    operator: str, empty_vectors: bool, names: str, arrays: Sequence[AnyArray]
) -> tuple[Problem, Fields]:
    """The problem among an operation's arguments, and the other arrays."""
    for own in OPERATORS:
        if own.name == operator and own.empty_vectors == empty_vectors:
            return host.split(own, dict(zip(names.split(), arrays, strict=True)))
    raise ValueError(f"torch's operations cannot take the operator {operator}")


def define(
    name: str,
    work: Callable[[Problem, Fields], Fields],
    results: Callable[[Problem, Fields], host.Results],
) -> Operation:
    """Registers `work` on NumPy arrays. It returns what `results` lists, in that order."""

    def run(operator: str, empty_vectors: bool, names: str, tensors: list[Tensor]) -> list[Tensor]:
        p, others = split(operator, empty_vectors, names, [t.numpy(force=True) for t in tensors])
        found = work(p, others)
        return [torch.from_numpy(found[key]).contiguous() for key in results(p, others)]

    def fake(operator: str, empty_vectors: bool, names: str, tensors: list[Tensor]) -> list[Tensor]:
        p, others = split(operator, empty_vectors, names, tensors)
        return [
            p.v.new_empty(shape, dtype=getattr(torch, kind) if kind else None)
            for shape, kind in results(p, others).values()
        ]

    LIBRARY.define(name + SCHEMA)
    LIBRARY.impl(name, run, "CompositeExplicitAutograd")
    torch.library.register_fake(f"disfom::{name}", fake, lib=LIBRARY)
    operation: Operation = getattr(torch.ops.disfom, name).default
    return operation


def define_solve(name: str) -> Operation:
    return define(
        name,
        lambda p, _: host.solve(p, torch.get_num_threads()),
        lambda p, _: host.results_of_solve(p),
    )


solve = define_solve("solve_problem_on_host")
locate_face = define("locate_face", locate.locate, lambda p, _: locate.results_of_locate(p))
project = define("project_on_face", face.project, lambda _, given: face.results_of_project(given))
