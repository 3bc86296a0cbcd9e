"""The package's exceptions and warnings."""


class InfeasibleError(ValueError):
    """The feasible set is empty."""

    __module__ = "disfom"


class SolverError(RuntimeError):
    """A problem on a polyhedron could not be solved to the promised accuracy."""

    __module__ = "disfom"


class ConvergenceWarning(RuntimeWarning):
    """An iterative method stopped short of its tolerance."""

    __module__ = "disfom"


def missing_package(package: str, needed_by: str, extra: str) -> ImportError:
    """The error for an optional dependency that is not installed."""
    return ImportError(
        f"{needed_by} needs {package}: run `pip install {package}`, "
        f"or install disfom with its [{extra}] extra",
        name=package,
    )
