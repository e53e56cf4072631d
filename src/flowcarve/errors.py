"""Errors whose message is written for the user."""


class FlowcarveError(ValueError):
    """Bad input, or an analysis that cannot be done. The message names the cause."""


class RareSelectionError(FlowcarveError):
    """Too few simulated responses select the observed model."""


class TieError(FlowcarveError):
    """The observed response lies on the very edge of those that select the same model."""


class SeparationError(FlowcarveError):
    """The classes are separated, so the logistic estimate does not exist."""
