"""Compiled numerics, and nothing else. Importing any of these imports numba."""
