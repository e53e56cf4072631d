"""Simpler ways to find a Cox model's law on a line, to compare with the one that `infer` takes."""

import numpy as np

from flowcarve.core.arrays import Floats, Ints, Rng
from flowcarve.models.base import Line, Model
from flowcarve.models.cox import Cox
from flowcarve.models.steered import Respond
from flowcarve.solvers.likelihood import residuals

ROUNDS = 4


class NormalCarrier(Cox):
    """The score at the estimate is taken to be normal, with the variance that it has there."""

    line = Model.line

    def on_line(self, line: Line, s: Floats, rng: Rng) -> tuple[Floats, Floats]:
        wanted, respond = np.outer(s, line.direction), self.responder(len(s), rng)
        context = wanted.copy()
        for _ in range(ROUNDS + 1):
            Y = respond(self.eta + context @ self.features.T, np.arange(len(s)))
            scores = residuals(self.likelihood, Y, self.eta) @ self.features
            context = (context + wanted - scores).clip(-40, 40)
        return Y, scores @ line.direction


class Breslow(NormalCarrier):
    """Event times also come from Breslow's baseline, and censoring times from Kaplan and Meier's.

    A row that was censored keeps its time of censoring. The observed times must have no ties.
    """

    def responder(self, count: int, rng: Rng) -> Respond:
        order, n = np.argsort(np.abs(self.y)), self.rows
        is_event, at_risk = self.y[order] > 0, np.exp(self.eta[order])[::-1].cumsum()[::-1]
        baseline = np.cumsum(is_event / at_risk)
        hazard = np.cumsum(-np.log1p(-(~is_event / np.arange(n, 0, -1)).clip(max=1 - 1e-9)))
        waits, place = rng.standard_exponential((2, count, n)), np.abs(self.y).astype(int) - 1
        later = np.searchsorted(hazard, hazard[place] + waits[1]).clip(max=n - 1)
        censoring = np.where(self.y < 0, place, later)

        def respond(eta: Floats, rows: Ints) -> Floats:
            event = np.searchsorted(baseline, waits[0, rows] * np.exp(-eta))
            return np.where(event <= censoring[rows], event + 1.0, -1.0 - censoring[rows])

        return respond
