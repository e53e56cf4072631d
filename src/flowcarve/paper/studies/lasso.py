"""The study of Figure 7: the lasso, with its penalty chosen by cross-validation.

The selection has two stages. Cross-validation chooses a penalty, and the lasso at that penalty
chooses the signs of the coefficients. The second stage's probability is known (see `lasso_pivots`),
so a flow learns only the first. The plain methods use the second probability alone. The adjusted
ones, whose names start with "adj_", multiply the two. The response is pure noise.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from flowcarve.core.arrays import Bools, Floats, Rng
from flowcarve.data.design import Design
from flowcarve.flows.fitting import Task
from flowcarve.inference.law import LineLaw
from flowcarve.paper.studies import linear
from flowcarve.paper.studies.base import ROWS, Fits, Replicate, Row, Study, correlated
from flowcarve.paper.studies.lasso_pivots import LassoPivots
from flowcarve.paper.studies.scoring import flow_laws, guarded, intervals
from flowcarve.sampling.proposals import Problem
from flowcarve.selection.event import Event
from flowcarve.selection.lasso_support import LassoSupport
from flowcarve.solvers.base import Penalty
from flowcarve.solvers.folds import Folds

COLUMNS = 20
# The penalties that cross-validation chooses among, on the scale of the mean loss.
ALPHAS = np.geomspace(5, 0.01, 10) * np.sqrt(np.log(COLUMNS)) / ROWS


def selector(X: Floats) -> LassoSupport:
    """Return the lasso with ten-fold cross-validation and no intercept, which chooses signs."""
    solver = linear.family(X, intercept=False).lasso(X, Folds(10), Penalty(X[:, :0]))
    return LassoSupport(Design(X), solver, ALPHAS, signs=True)


@dataclass(frozen=True)
class SamePenalty(Event):
    """The event that cross-validation takes the penalty ALPHAS[index].

    This is the intractable stage in the paper's section 5.2. With `and_signs`, the lasso must also
    choose the same signs. That is the event which the product of the two probabilities stands for.
    """

    selector: LassoSupport
    index: int
    and_signs: bool = False

    def _chooses(self, Y: Floats, rng: Rng) -> Bools:
        lasso = self.selector
        kept = np.ones(len(Y), dtype=bool)
        batch = lasso.batch(Y)
        if self.and_signs:
            kept = (lasso.support(batch, np.full(len(Y), self.index)) == self.choice).all(axis=1)
        if kept.any():
            kept[kept] = lasso.penalty_index(batch[kept], self.index) == self.index
        return kept


class Stages:
    """A replicate's two stages of selection.

    The replicate's `choice` holds the penalty's index, followed by the sign of each coefficient.

    Attributes:
        event: The first stage: that cross-validation takes the same penalty.
        model: The model of the selected columns, given the scores of the other columns.
        problem: That model and that event, which the flow is trained on.
        pivots: The second stage: the probability of the signs at that penalty.
    """

    def __init__(self, replicate: Replicate) -> None:
        X = replicate.X
        noise = replicate.noise
        index = replicate.choice[0]
        signs = replicate.choice[1:]
        self.event = SamePenalty(selector(X), signs, int(index))
        design = self.event.selector.design(signs)
        others = X[:, signs == 0]
        self.model = linear.GivenScores(design, replicate.y, others, noise, replicate.nu2, False)
        self.problem = Problem(self.model, self.event)
        self.pivots = LassoPivots(self.model, signs[signs != 0], ROWS * ALPHAS[index], noise)

    def known(self, rng: Rng) -> dict[str, list[LineLaw]]:
        """Return, for each fixed-penalty method that applies, its law for each coefficient."""
        lines = self.model.lines
        if not self.model.nu2:
            return {"polyhedral": [self.pivots.polyhedral(line) for line in lines]}
        return {
            "bivnormal": [self.pivots.bivnormal(line) for line in lines],
            "sov": [self.pivots.sov(line, rng) for line in lines],
        }


class LassoStudy(Study):
    """The lasso on correlated predictors and pure noise, with and without randomisation."""

    cells = tuple(("noise", nu2) for nu2 in linear.NOISE_LEVELS)
    has_authors_data = True

    def draw(self, scenario: str, nu2: float, index: int, rng: Rng) -> Replicate | None:
        X = correlated(rng, COLUMNS, 0.9)
        X = X - X.mean(axis=0)
        X = X / np.linalg.norm(X, axis=0)
        mean = np.zeros(ROWS)
        # The authors shuffle the coefficients, although all are 0, and subtract their noise.
        rng.shuffle(np.zeros(COLUMNS))
        y, subtracted = linear.respond(mean, nu2, rng)
        noise = -subtracted
        lasso = selector(X)
        randomised = lasso.batch((y + noise)[None])
        penalty = lasso.penalty_index(randomised)
        signs = lasso.support(randomised, penalty)[0]
        if not signs.any():
            return None
        return Replicate(scenario, nu2, index, X, y, noise, mean, np.concatenate([penalty, signs]))

    def tasks(self, replicate: Replicate) -> dict[str, Task]:
        return {replicate.key: Task(Stages(replicate).problem, self.recipe)}

    def infer(self, replicate: Replicate, fits: Fits, rng: Rng) -> Iterator[Row]:
        stages = Stages(replicate)
        model = stages.model
        known = stages.known(rng)
        theta = linear.best_fit(model, replicate.mean)
        yield from intervals("naive", model, theta)
        if replicate.nu2:
            yield from intervals("splitting", linear.split(model, replicate.noise), theta)
        for method, laws in known.items():
            yield from intervals(method, model, theta, laws)

        def adjusted() -> Iterator[Row]:
            corrected, alone, flagged = flow_laws(stages.problem, fits.fitted(replicate.key), rng)
            for method, laws in known.items():
                products = list(map(LineLaw.times, corrected, laws))
                yield from intervals(f"adj_{method}", model, theta, products, flagged=flagged)
                products = list(map(LineLaw.times, alone, laws))
                yield from intervals(f"adj_{method}_alone", model, theta, products)

        methods = [f"adj_{method}{ending}" for method in known for ending in ("", "_alone")]
        yield from guarded(methods, "interval", adjusted)


STUDY = LassoStudy
