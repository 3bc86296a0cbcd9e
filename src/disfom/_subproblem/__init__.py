"""The subproblems behind `disfom.prox`: check once, shape the batch, and choose a solver."""
