"""The selection event, and draws from the law given that event."""
