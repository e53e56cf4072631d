"""Selection procedures: a batch of responses in, the chosen models out."""
