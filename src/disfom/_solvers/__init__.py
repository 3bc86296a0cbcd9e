"""Checks the arguments of `disfom.prox`, and passes each problem to C, which picks a solver."""
