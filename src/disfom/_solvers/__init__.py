"""The solvers. Each takes a `Problem`, and lists the fields that it accepts."""
