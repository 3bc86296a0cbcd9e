"""The penalty λ‖x − center‖₁, whose threshold is λ itself."""

from disfom._array.backend import Backend
from disfom._array.moves import clip
from disfom._array.ramps import Search
from disfom._checks.types import AnyArray
from disfom._problem.operator import ArrayForm, Operator
from disfom._problem.record import WITH_L1_NORM, Problem, fields_of


def _soft_threshold(backend: Backend, _: Search, p: Problem) -> tuple[AnyArray, None]:
    xp, center = backend.xp, p.or_default("center")
    pull = p.parameter if p.weights is None else p.parameter * p.weights
    pull = pull if p.metric is None else pull / p.metric
    held = (p.v - pull <= center) & (center <= p.v + pull) & (pull > 0)
    return clip(xp, xp.where(held, center, xp.where(p.v < center, p.v + pull, p.v - pull)), p), None


L1 = Operator(
    "l1",
    "penalty",
    fields=WITH_L1_NORM,
    value=lambda x, penalty: penalty * x.l1_norms(),
    linearisation=lambda _: (0.0, 1.0),
    array_forms=(ArrayForm(fields_of("Box"), _soft_threshold, searches=False),),
    scaling=1,
    group_pass="soft threshold",
)
