"""Clusterers, and the event that two of their clusters come out again."""
