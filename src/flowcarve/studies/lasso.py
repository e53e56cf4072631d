"""Figure 7: the lasso, with its penalty chosen by cross-validation."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from flowcarve.core.arrays import (
    Bools,
    Floats,
    Ints,
    Rng,
)
from flowcarve.families.gaussian import FAMILY as GAUSSIAN
from flowcarve.flows.fitting import Task
from flowcarve.inference.law import LineLaw
from flowcarve.models.linear import Gaussian, split
from flowcarve.sampling.problem import Problem
from flowcarve.selection.base import ColumnSelector
from flowcarve.selection.lasso import LassoSupport
from flowcarve.solvers.folds import Folds
from flowcarve.studies.base import (
    NOISE_LEVELS,
    ROWS,
    Fits,
    Replicate,
    Row,
    Study,
    correlated,
    respond,
)
from flowcarve.studies.lasso_pivots import LassoEvent
from flowcarve.studies.scoring import flow_laws, guarded, intervals

COLUMNS = 20
ALPHAS = np.geomspace(5, 0.01, 10) * np.sqrt(np.log(COLUMNS)) / ROWS


def selector(X: Floats) -> LassoSupport:
    return LassoSupport(X, ALPHAS, family=GAUSSIAN, folds=Folds(10), signs=True, intercept=False)


class LassoPenalty(ColumnSelector):
    """The cross-validated penalty alone: the intractable step in the paper's section 5.2.

    The choice is the penalty's index. If `support` is given, the lasso must also select exactly
    those signs, which is the joint event that the paper's product approximates.
    """

    def __init__(self, lasso: LassoSupport, support: Ints | None = None) -> None:
        super().__init__(lasso.X)
        self.lasso, self.required = lasso, support

    def select(self, Y: Floats, rng: Rng) -> Ints:
        return self.lasso.penalty_index(self.lasso.batch(Y))[:, None]

    def matches(self, Y: Floats, choice: Ints, rng: Rng) -> Bools:
        batch, kept = self.lasso.batch(Y), np.ones(len(Y), dtype=bool)
        if self.required is not None:
            signs = self.lasso.support(batch, np.full(len(Y), choice[0]))
            kept = (signs == self.required).all(axis=1)
        if kept.any():
            kept[kept] = self.lasso.penalty_index(batch[kept], int(choice[0])) == choice[0]
        return kept


@dataclass(frozen=True)
class Steps:
    """The two steps of selection: `problem` is the penalty's, and `event` the lasso's."""

    model: Gaussian
    lasso: LassoSupport
    problem: Problem
    event: LassoEvent

    @classmethod
    def of(cls, replicate: Replicate) -> "Steps":
        """A replicate's choice is the penalty's index, then the signs."""
        lasso, index, signs = selector(replicate.X), replicate.choice[:1], replicate.choice[1:]
        model = Gaussian(
            lasso.design(signs),
            replicate.y,
            1.0,
            intercept=False,
            nu2=replicate.nu2,
            given=replicate.X[:, signs == 0],
            noise=replicate.noise,
        )
        event = LassoEvent(model, signs[signs != 0], ROWS * ALPHAS[index[0]], replicate.noise)
        return cls(model, lasso, Problem(model, LassoPenalty(lasso), index), event)

    def known(self, rng: Rng) -> dict[str, list[LineLaw]]:
        """The fixed-penalty methods that apply, and each one's law for each coefficient."""
        lines = self.model.lines
        if not self.model.randomisation_sd:
            return {"polyhedral": [self.event.polyhedral(line) for line in lines]}
        return {
            "bivnormal": [self.event.bivnormal(line) for line in lines],
            "sov": [self.event.sov(line, rng) for line in lines],
        }


class Lasso(Study):
    cells = tuple(("noise", nu2) for nu2 in NOISE_LEVELS)

    def draw(self, scenario: str, nu2: float, index: int, rng: Rng) -> Replicate | None:
        X = correlated(rng, COLUMNS, 0.9)
        X = X - X.mean(axis=0)
        X = X / np.linalg.norm(X, axis=0)
        y, noise = respond(np.zeros(ROWS), nu2, rng)
        lasso = selector(X)
        seen = lasso.batch((y + noise)[None])
        penalty = lasso.penalty_index(seen)
        signs = lasso.support(seen, penalty)[0]
        if not signs.any():
            return None
        return Replicate(
            scenario, nu2, index, X, y, noise, np.zeros(ROWS), np.concatenate([penalty, signs])
        )

    def tasks(self, replicate: Replicate) -> dict[str, Task]:
        return {replicate.key: Task(Steps.of(replicate).problem, self.recipe)}

    def infer(self, replicate: Replicate, fits: Fits, rng: Rng) -> Iterator[Row]:
        steps = Steps.of(replicate)
        model, known = steps.model, steps.known(rng)
        target = model.target(replicate.mean)
        yield from intervals("naive", model, target)
        if replicate.nu2:
            design = steps.lasso.design(replicate.choice[1:])
            yield from intervals(
                "splitting",
                split(design, replicate.y, replicate.noise, 1.0, replicate.nu2, False),
                target,
            )
        for method, laws in known.items():
            yield from intervals(method, model, target, laws)

        def adjusted() -> Iterator[Row]:
            corrected, alone, flagged = flow_laws(steps.problem, fits[replicate.key], rng)
            for method, laws in known.items():
                products = [a.times(b) for a, b in zip(corrected, laws, strict=True)]
                yield from intervals(f"adj_{method}", model, target, products, flagged=flagged)
                products = [a.times(b) for a, b in zip(alone, laws, strict=True)]
                yield from intervals(f"adj_{method}_alone", model, target, products)

        methods = [f"adj_{method}{ending}" for method in known for ending in ("", "_alone")]
        yield from guarded(methods, "interval", adjusted)


STUDY = Lasso
