"""The selection weight on a line where it is a probability: count the selector's answers.

weight(s) = P(the same selection | position s), estimated by smoothing hits / probes along the line.
Alone, this is the direct method's Monte Carlo form. With a flow's weight as the pilot, it is the
check and correction of that flow. Neither is in the paper: see docs/method.md.
"""

from collections.abc import Iterator

import numpy as np

from flowcarve.core.arrays import Floats, Rng
from flowcarve.errors import RareSelectionError
from flowcarve.families.model import Line
from flowcarve.inference.law import (
    midpoints,
    scan_points,
)
from flowcarve.inference.weights import STEP, Counts, Pilot, Weight, weigh
from flowcarve.sampling.problem import Problem

REACH = 6.0
ESTIMATE_VARIANCE = 3  # of the probes around the estimate
NULL_VARIANCE = 2
NULL_SHARE = 0.5  # the density of probes at the null, beside 1 at the estimate
FLOOR_SHARE = 0.02  # and everywhere else
HITS_PER_PROBE = 1 / 20  # probing repeats, up to MOST_ROUNDS, until this share of a round has hit
MOST_ROUNDS = 6
FEWEST_HITS = 5


def grid(problem: Problem, line: Line) -> Floats:
    null = problem.model.centre(line, line.shift(0.0))
    return np.concatenate([[-np.inf], scan_points(null, STEP, REACH, 1.2, 200), [np.inf]])


def probed_weight(
    problem: Problem,
    line: Line,
    budget: int,
    rng: Rng,
    *,
    pilot: Pilot | None = None,
    until_precise: bool = False,
) -> Weight:
    """Probe in rounds of `budget` calls while hits are scarce, and at most MOST_ROUNDS times.

    With `until_precise`, the rounds that are left are spent while the p-value's error is large.
    """
    for number, counts in enumerate(_rounds(problem, line, budget, rng), start=1):
        near = int(counts.hits[np.abs(midpoints(counts.edges)) < 3].sum())
        if number == MOST_ROUNDS:
            break
        if near >= max(HITS_PER_PROBE * budget, FEWEST_HITS):
            weight = weigh(problem, line, counts, rng, pilot)
            if not until_precise or weight.is_precise(line.shift(0.0)):
                return weight
    if near < FEWEST_HITS:
        raise RareSelectionError(
            f"The selection is too rare to sample: {near} of {int(counts.asked.sum()):,} responses "
            f"near the estimate of {line.name} chose the same model. Select fewer terms, or "
            "randomise less."
        )
    return weigh(problem, line, counts, rng, pilot)


def _rounds(problem: Problem, line: Line, budget: int, rng: Rng) -> Iterator[Counts]:
    """The counts so far, after each round. Probes are densest near the estimate and the null."""
    edges = grid(problem, line)
    s, null = midpoints(edges), problem.model.centre(line, line.shift(0.0))
    width = np.nan_to_num(np.diff(edges), posinf=0)
    # The interval's ends rest on the weight near the estimate, and the p-value near the null.
    near_estimate = np.exp(-(s**2) / (2 * ESTIMATE_VARIANCE))
    near_null = np.exp(-((s - null) ** 2) / (2 * NULL_VARIANCE))
    share = near_estimate + NULL_SHARE * near_null + FLOOR_SHARE
    each = np.ceil(budget * share / share.sum()).astype(int)
    each[width > 1.5 * STEP] += 2  # a far cell is wide, and one probe would say too little
    asked, hits = np.zeros(len(s)), np.zeros(len(s))
    while True:
        cell = np.repeat(np.arange(len(s)), each)
        answers, reached = problem.probe(
            line, s[cell] + width[cell] * rng.uniform(-0.5, 0.5, len(cell)), rng
        )
        cell = np.searchsorted(edges, reached) - 1
        asked = asked + np.bincount(cell, minlength=len(s))
        hits = hits + np.bincount(cell, answers, len(s))
        yield Counts(edges, asked, hits)
