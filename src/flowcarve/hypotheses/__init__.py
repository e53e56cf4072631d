"""Questions after the fit. Each is the line of a contrast, given the same selection."""
