"""Hypotheses that are tested after a regression: contrasts, comparisons, predictions and curves.

Each is about a linear combination of the fitted coefficients. Like a row of the result's own table,
it is tested conditionally on the selection.
"""
