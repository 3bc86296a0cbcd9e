"""The package's exceptions and warnings."""


class InfeasibleError(ValueError):
    """The feasible set is empty. For a polyhedron, the message has the gap and the rows at fault.

    Examples
    --------
    >>> from disfom import Box, Simplex, prox
    >>> try:
    ...     prox.project([1, 2], Simplex() & Box(0, 0.4))
    ... except InfeasibleError:
    ...     print("two entries of at most 0.4 cannot add up to 1")
    two entries of at most 0.4 cannot add up to 1
    """

    __module__ = "disfom"


class SolverError(RuntimeError):
    """A fit, or a problem on a polyhedron, could not be solved to the promised accuracy.

    The message says what gave up, and why. Nearly parallel rows or columns are the usual cause.

    Examples
    --------
    >>> from disfom import Polyhedron, prox
    >>> wedge = Polyhedron([[1, 1], [1, 1 + 2**-30]], [2, 2 + 2**-30], [2, 2 + 2**-30])
    >>> try:
    ...     prox.project([5, -7], wedge)
    ... except SolverError as error:
    ...     print("ill-conditioned" in str(error))
    True
    """

    __module__ = "disfom"


class ConvergenceWarning(RuntimeWarning):
    """An iterative method stopped short of its tolerance, or a run has not fitted its data.

    Examples
    --------
    >>> import warnings
    >>> from disfom import prox
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     x = prox.l1_squared([3, 1], 1, method="admm", options={"max_iter": 1})
    >>> caught[0].category is ConvergenceWarning
    True
    """

    __module__ = "disfom"


def missing_package(package: str, needed_by: str, extra: str) -> ImportError:
    """The error for an optional dependency that is not installed."""
    return ImportError(
        f"{needed_by} needs {package}: run `pip install {package}`, "
        f"or install disfom with its [{extra}] extra",
        name=package,
    )
