"""The untuned step, which `minimize`, the torch optimiser and the estimators share."""
