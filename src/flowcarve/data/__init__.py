"""A table in memory: its limits, and its columns as numbers."""
