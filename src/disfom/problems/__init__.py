"""These problems are ready for `disfom.minimize`."""

from disfom.problems._finite_sum import FiniteSum
from disfom.problems._linear_model import LinearModel
from disfom.problems._quadratic import NonconvexQuadratic
from disfom.problems._smooth import Smooth

__all__ = ["FiniteSum", "LinearModel", "NonconvexQuadratic", "Smooth"]
