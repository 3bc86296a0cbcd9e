"""Checks, errors, array layouts and the stored form of values. It imports no other layer."""
