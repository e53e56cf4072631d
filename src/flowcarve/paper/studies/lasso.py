"""Figure 7: the lasso, with its penalty chosen by cross-validation."""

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
from flowcarve.selection.lasso import LassoSupport
from flowcarve.solvers.base import Penalty
from flowcarve.solvers.folds import Folds

COLUMNS = 20
ALPHAS = np.geomspace(5, 0.01, 10) * np.sqrt(np.log(COLUMNS)) / ROWS


def selector(X: Floats) -> LassoSupport:
    solver = linear.family(X, intercept=False).lasso(X, Folds(10), Penalty(X[:, :0]))
    return LassoSupport(Design(X), solver, ALPHAS, signs=True)


@dataclass(frozen=True)
class SamePenalty(Event):
    """That cross-validation takes this penalty: the intractable step in the paper's section 5.2.

    With `and_signs` the choice comes out again too: the event that the paper's product stands for.
    """

    selector: LassoSupport
    index: int
    and_signs: bool = False

    def _chooses(self, Y: Floats, rng: Rng) -> Bools:
        lasso, kept = self.selector, np.ones(len(Y), dtype=bool)
        batch = lasso.batch(Y)
        if self.and_signs:
            kept = (lasso.support(batch, np.full(len(Y), self.index)) == self.choice).all(axis=1)
        if kept.any():
            kept[kept] = lasso.penalty_index(batch[kept], self.index) == self.index
        return kept


class Stages:
    """A replicate's two stages of selection. Its choice is the penalty's index, then the signs."""

    def __init__(self, replicate: Replicate) -> None:
        X, noise = replicate.X, replicate.noise
        index, signs = replicate.choice[0], replicate.choice[1:]
        self.event = SamePenalty(selector(X), signs, int(index))
        design, others = self.event.selector.design(signs), X[:, signs == 0]
        self.model = linear.GivenScores(design, replicate.y, others, noise, replicate.nu2, False)
        self.problem = Problem(self.model, self.event)
        self.pivots = LassoPivots(self.model, signs[signs != 0], ROWS * ALPHAS[index], noise)

    def known(self, rng: Rng) -> dict[str, list[LineLaw]]:
        """The fixed-penalty methods that apply, and each one's law for each coefficient."""
        lines = self.model.lines
        if not self.model.nu2:
            return {"polyhedral": [self.pivots.polyhedral(line) for line in lines]}
        return {
            "bivnormal": [self.pivots.bivnormal(line) for line in lines],
            "sov": [self.pivots.sov(line, rng) for line in lines],
        }


class LassoStudy(Study):
    cells = tuple(("noise", nu2) for nu2 in linear.NOISE_LEVELS)

    def draw(self, scenario: str, nu2: float, index: int, rng: Rng) -> Replicate | None:
        X, mean = correlated(rng, COLUMNS, 0.9), np.zeros(ROWS)
        X = X - X.mean(axis=0)
        X = X / np.linalg.norm(X, axis=0)
        (y, noise), lasso = linear.respond(mean, nu2, rng), selector(X)
        seen = lasso.batch((y + noise)[None])
        penalty = lasso.penalty_index(seen)
        if not (signs := lasso.support(seen, penalty)[0]).any():
            return None
        return Replicate(scenario, nu2, index, X, y, noise, mean, np.concatenate([penalty, signs]))

    def tasks(self, replicate: Replicate) -> dict[str, Task]:
        return {replicate.key: Task(Stages(replicate).problem, self.recipe)}

    def infer(self, replicate: Replicate, fits: Fits, rng: Rng) -> Iterator[Row]:
        stages = Stages(replicate)
        model, known = stages.model, stages.known(rng)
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
