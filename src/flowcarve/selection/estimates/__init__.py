"""Selectors among estimates. Each target is conditioned only on being reported itself."""
