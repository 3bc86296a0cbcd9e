"""The stochastic loop, with its steps, estimators and measures."""
