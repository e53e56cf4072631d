"""A user's function or scikit-learn estimator: how it is called, and how its answer is read."""
