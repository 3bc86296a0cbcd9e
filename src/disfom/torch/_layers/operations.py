"""The work on the host, as opaque torch operations on named tensors.

`names` lists the tensors, separated by spaces. So a schema stays as it is when a field is added.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from disfom._autodiff import face, host, locate
from disfom._checks.types import AnyArray
from disfom._operators import BY_NAME
from disfom._problem.fields import FIELDS
from disfom._problem.record import Fields, Problem

LIBRARY = torch.library.Library("disfom", "DEF")
SCHEMA = "(str operator, bool empty_vectors, str names, Tensor[] tensors) -> Tensor[]"

Operation = Callable[[str, bool, str, Sequence[Tensor]], list[Tensor]]


def split(operator: str, names: str, arrays: Sequence[AnyArray]) -> tuple[Problem, Fields]:
    """The problem among the named arrays, and the others."""
    named = dict(zip(names.split(), arrays, strict=True))
    problem = Problem(BY_NAME[operator], {k: a for k, a in named.items() if k in FIELDS})
    return problem, {k: a for k, a in named.items() if k not in FIELDS}


def define(
    name: str,
    work: Callable[[Problem, Fields, bool], Fields],
    results: Callable[[Problem, Fields], host.Results],
) -> Operation:
    """Registers `work` on NumPy arrays. It returns what `results` lists, in that order."""

    def run(operator: str, empty_vectors: bool, names: str, tensors: list[Tensor]) -> list[Tensor]:
        p, others = split(operator, names, [t.numpy(force=True) for t in tensors])
        found = work(p, others, empty_vectors)
        return [torch.from_numpy(found[key]).contiguous() for key in results(p, others)]

    def fake(operator: str, _: bool, names: str, tensors: list[Tensor]) -> list[Tensor]:
        p, others = split(operator, names, tensors)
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
    def work(p: Problem, _: Fields, empty_vectors: bool) -> Fields:
        return host.solve(p, empty_vectors, torch.get_num_threads())

    return define(name, work, lambda p, _: host.results_of_solve(p))


solve = define_solve("solve_problem_on_host")
locate_face = define(
    "locate_face",
    lambda p, answer, _: locate.locate(p, answer["x"], answer["multipliers"]),
    lambda p, _: locate.results_of_locate(p),
)
project = define(
    "project_on_face",
    lambda p, given, _: face.project(p, given),
    lambda _, given: {k: (given[k].shape, None) for k in face.VECTORS if k in given},
)
