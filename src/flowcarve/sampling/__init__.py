"""Draws from the selective law, which is the law given the selection event."""
