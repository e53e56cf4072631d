"""What the `infer` functions return, and how that is saved and loaded."""
