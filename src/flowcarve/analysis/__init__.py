"""The steps of an analysis: prepare the data, select, plan the inference, and compute the answer.

`prepare.py`, `select.py`, `plan.py` and `answer.py` are those steps for a regression. Estimates,
clusters and simulated models each have one file, with steps of the same names. Nothing here prints
a table or draws: the findings are plain values, which `report` presents.
"""
