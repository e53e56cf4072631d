"""`make bench-probes`: are the reported errors right, does stopping bias, and can a flow guide?"""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import integrate, stats

import flowcarve
from benchmarks.speed import Rows, main
from benchmarks.tables import available, table, task_of
from flowcarve.core.arrays import stream
from flowcarve.flows.fitting import Task
from flowcarve.flows.recipes import RECIPES
from flowcarve.inference.flow_probability import flow_probability
from flowcarve.inference.law import midpoints, through
from flowcarve.inference.methods import MonteCarlo
from flowcarve.inference.monte_carlo import PILOT_DRAWS, Precision, allocate
from flowcarve.inference.selection_probability import DrawCounter, Tally, base_law, weigh
from flowcarve.inference.table import row_of
from flowcarve.models.gaussian import linear_model

SEEDS = 20
RUNS = 400
CALLS = 5_000  # for each term, in the trial of guides
SURVEY_CALLS = 1_000
ERRORS = {"p_value": "p_error", "ci_low": "ci_low_error", "ci_high": "ci_high_error"}
SELECTIONS = {
    "diabetes": (flowcarve.LassoCV(), {"randomize": 0.1}),
    "birthwt": (flowcarve.Lasso(0.04, standardize=True), {}),
    "pima": (flowcarve.Lasso(0.03, standardize=True), {}),
}


def real_task(name: str) -> Task:
    selector, options = SELECTIONS[name]
    return task_of(*table(name), selector, **options)


def spread() -> Rows:
    """The standard deviation over 20 seeds of the probes, over the reported error's root mean
    square. The selection is made once. p-values under 0.001 are left out.
    """
    for name in available(*SELECTIONS):
        problem = real_task(name).problem
        for line in problem.model.lines:
            rows = pd.DataFrame(
                row_of(MonteCarlo(problem.event), line, 0.95, seed)[0] for seed in range(SEEDS)
            )
            ratios = {
                answer: rows[answer].std() / np.sqrt((rows[error] ** 2).mean())
                for answer, error in ERRORS.items()
            }
            if rows.p_value.mean() < 0.001:
                ratios["p_value"] = np.nan
            yield ratios | {
                "term": f"{name} {line.name}",
                "mean p": rows.p_value.mean(),
                "largest p_error": rows.p_error.max(),
                "probes": rows.probes.mean(),
                "flagged": (rows.status != "ok").mean(),
            }


def stopping() -> Rows:
    """y ~ N(theta, 1) is kept if y + N(0, 0.49) > 2. Mean p-values over 400 runs: by the stopping
    rule, and by a fixed number of probes that is as large on average, placed in the same way.
    """

    def keep(X: np.ndarray, Y: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return Y[:, :1] + 0.7 * rng.standard_normal((len(Y), 1)) > 2

    def density(x: float) -> float:
        return stats.norm.pdf(x) * stats.norm.cdf((x - 2) / 0.7) / stats.norm.sf(2 / np.sqrt(1.49))

    X, selector = np.eye(3)[:, :1], flowcarve.Custom(keep, batch=True, random=True)
    chosen = task_of(X, np.array([9.0, 0, 1]), "gaussian", selector, sigma=1, intercept=False)
    for observed in (2.3, 3.0):
        event, y = chosen.problem.event, np.array([observed, 0, 1])
        line = linear_model(event.selector.design(event.choice), y, 1.0, intercept=False).lines[0]
        rng = stream("stop")
        stopped = [MonteCarlo(event).selection_probability(line, 0.95, rng) for _ in range(RUNS)]
        count, counter = np.mean([weight.probes for weight in stopped]), DrawCounter(event, line)
        fixed = []
        for _ in range(RUNS):
            pilot_sample = counter.ask(PILOT_DRAWS, rng)
            wanted = allocate(
                counter, pilot_sample, weigh(line, pilot_sample, rng).law, Precision()
            )
            counts = counter.ask(count - pilot_sample.total, rng, wanted.shares)
            fixed.append(weigh(line, counts, rng))
        row = {"y": observed, "exact": f"{2 * integrate.quad(density, observed, 15)[0]:.5f}"}
        for method, weights in (("stopped", stopped), ("fixed", fixed)):
            p = np.array([weight.law.p_value(line.shift(0.0)) for weight in weights])
            row[method] = f"{p.mean():.5f} +- {p.std() / np.sqrt(RUNS):.5f}"
        yield row | {"probes": count}


def guides() -> Rows:
    """The standard deviation of p over 20 seeds with 5,000 probes a term, averaged over the two
    terms with the largest p. The survey is paid for out of those probes; the flow's calls are not.
    """
    for name in available(*SELECTIONS):
        task = replace(real_task(name), recipe=RECIPES["light"])
        problem, fit, rng = task.problem, task.fit(0), stream("guides", name)
        found: dict[str, list[float]] = {"no guide": [], "survey": [], "flow": []}
        for line in sorted(problem.model.lines, key=lambda line: abs(line.shift(0.0)))[:2]:
            counter = DrawCounter(problem.event, line)
            counter.ask(1, rng)  # to learn how far from their aim the probes land
            s = midpoints(counter.edges)
            pilot = flow_probability(fit, line, counter.edges)
            own, bulk = pilot.log_weight, pilot.bulk
            log_rate = own - np.maximum(base_law(line).at(s), -700)
            rate = np.exp(np.minimum(log_rate - log_rate[bulk].max(), 0))
            guess = Tally(counter.edges, np.ones(len(s)), rate * fit.samples.acceptance_rate)
            by_flow = allocate(counter, guess, through(s, own), Precision()).shares
            p = []
            for _ in range(SEEDS):
                pilot_sample = counter.ask(SURVEY_CALLS, rng)
                law = weigh(line, pilot_sample, rng).law
                by_survey = allocate(counter, pilot_sample, law, Precision()).shares
                ways = [(CALLS, None), (CALLS - SURVEY_CALLS, by_survey), (CALLS, by_flow)]
                asked = [counter.ask(count, rng, shares) for count, shares in ways]
                p.append([weigh(line, c, rng).law.p_value(line.shift(0.0)) for c in asked])
            for errors, error in zip(found.values(), np.std(p, axis=0, ddof=1), strict=True):
                errors.append(error)
        means = {guide: np.mean(errors) for guide, errors in found.items()}
        yield {"table": name} | means | {"the flow's calls": fit.samples.draws}


if __name__ == "__main__":
    main([spread, stopping, guides])
