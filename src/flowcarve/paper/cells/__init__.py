"""Readers of single-cell files: counts, tables of expression, labels and the paper's downloads."""
