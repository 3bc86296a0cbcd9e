"""Keeps stored data opening, by old module paths and by migrations."""
