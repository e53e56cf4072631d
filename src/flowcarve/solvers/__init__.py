"""Fits and cross-validated losses for a whole batch of responses at once."""
