"""Transport maps and their training."""
