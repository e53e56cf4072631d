"""Find out early that a selection is too rare to probe, before any term's budget is spent.

All lines cross at the estimate. A selection that no response there repeats is rare on each of them.
"""

from itertools import cycle

from flowcarve.core.arrays import Rng
from flowcarve.errors import RareSelectionError
from flowcarve.inference.adaptive import FIRST_PROBES, SURVEY_SHARE
from flowcarve.inference.probes import ESTIMATE_VARIANCE
from flowcarve.sampling.problem import Problem

FIRST_ROUND = 16


def check_not_too_rare(problem: Problem, max_probes: int, rng: Rng) -> None:
    """Probe the lines in turn until one probe hits, for as long as one survey may take."""
    most, asked = max(FIRST_PROBES, int(SURVEY_SHARE * max_probes)), 0
    lines = cycle(problem.model.lines)
    while asked < most:
        count = min(max(asked, FIRST_ROUND), problem.batch, most - asked)
        if problem.probe(next(lines), rng.normal(0, ESTIMATE_VARIANCE**0.5, count), rng)[0].any():
            return
        asked += count
    raise RareSelectionError(
        f"The selection is too rare to sample: none of {asked:,} responses near the estimate chose "
        f"the same {len(problem.model.lines)} columns. Many were probably chosen by chance. Raise "
        'max_probes, lower randomize, or select fewer, as "lasso-cv(rule=1se)" and '
        '"stepwise(criterion=bic)" do.'
    )
