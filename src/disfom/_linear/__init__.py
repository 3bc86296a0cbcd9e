"""Reads the data of linear models, and fits them by `Adaptive` for the scikit-learn estimators."""
