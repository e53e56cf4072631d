"""Figure 7: the lasso, with its penalty chosen by cross-validation."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from flowcarve.arrays import Floats, Rng
from flowcarve.fitting import Task
from flowcarve.inference.lasso import LassoEvent
from flowcarve.inference.law import LineLaw
from flowcarve.models.gaussian import Gaussian, split
from flowcarve.sampling import Problem
from flowcarve.selection.lasso import LassoPenalty, LassoSupport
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
from flowcarve.studies.scoring import flow_laws, guarded, intervals

COLUMNS = 20
ALPHAS = np.geomspace(5, 0.01, 10) * np.sqrt(np.log(COLUMNS)) / ROWS


def selector(X: Floats) -> LassoSupport:
    return LassoSupport(X, ALPHAS, signs=True, intercept=False)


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
        if not self.model.blur:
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
        lasso, seen = selector(X), (y + noise)[None]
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
            learnt, _, flagged = flow_laws(steps.problem, fits[replicate.key], rng)
            for method, laws in known.items():
                products = [a.times(b) for a, b in zip(learnt, laws, strict=True)]
                yield from intervals(f"adj_{method}", model, target, products, flagged=flagged)

        yield from guarded([f"adj_{method}" for method in known], "interval", adjusted)


STUDY = Lasso
