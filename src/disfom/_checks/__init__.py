"""Checks of arguments, errors, and the stored form of values. It imports no other layer."""
