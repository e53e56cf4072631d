"""The jobs of the Snakemake workflow. Each reads files, calls one stage, and writes files.

A job is a function of one `Job`. `job.py` explains how a rule of the workflow comes to call it.
"""
