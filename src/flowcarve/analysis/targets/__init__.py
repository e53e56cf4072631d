"""Targets: the model that each selected term's coefficient belongs to, and what it is given."""
