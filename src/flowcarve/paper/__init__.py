"""The code that reproduces the paper: the workflow's jobs, the studies and the single-cell data."""
