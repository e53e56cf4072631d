"""Selective p-values, confidence intervals and their diagnostics.

Most modules work on a line: the responses that differ from the observed one only in one target's
estimate (see `models.base`). `methods` finds the selection probability along it, `law` holds the
resulting law of the estimate, and `table` turns that law into a row of results.
"""
