"""The statistical models that are fitted and simulated.

Start with `base`, which defines the coordinates that every model shares.
"""
