"""`make bench-chains`: tests of several coefficients by simulation, and the MLE."""

from collections.abc import Iterator
from functools import partial
from itertools import islice

import numpy as np
import pandas as pd

import flowcarve
from benchmarks.speed import Rows, main, timed
from benchmarks.tables import TABLES, TEXTBOOK, available, table, task_of
from flowcarve.analysis.answer import MLE_CALLS, SLOW_CHAINS
from flowcarve.analysis.options import Options
from flowcarve.analysis.prepare import prepare
from flowcarve.analysis.select import bind
from flowcarve.core.arrays import seed_for, stream
from flowcarve.flows.fitting import Task, fit_all
from flowcarve.inference.mle import Source, simulated_mle
from flowcarve.inference.pullback import global_test, null_task, plain_rank
from flowcarve.models.gaussian import Gaussian
from flowcarve.models.logistic import Logistic
from flowcarve.models.protocols import Null
from flowcarve.paper.studies.flow_mle import flow_mle
from flowcarve.sampling.choice import draw
from flowcarve.sampling.proposals import AtNull, Problem
from flowcarve.sampling.samples import SamplingPlan
from flowcarve.selection.event import Event

DATA_SETS = 1_000
STACK = 100  # flows that train together
NULLS = {"gaussian": ("gaussian", 0.0), "randomised": ("gaussian", 0.1), "binary": ("binomial", 0)}
CHECK_CALLS = 100_000


def null_tasks(name: str, indices: range) -> Iterator[tuple[Task, int]]:
    family, randomize = NULLS[name]
    selector = flowcarve.Screen(3)
    for index in indices:
        rng, seed = stream("level", name, index), seed_for(0, name, index)
        X = rng.standard_normal((80, 30))
        y = rng.standard_normal(80) if family == "gaussian" else 1 * (rng.random(80) < 0.4)
        options = {"randomize": randomize, "sampler": "chains", "recipe": "light", "seed": seed}
        model = (task := task_of(X, y, family, selector, **options)).problem.model
        yield null_task(task, model.null(model.targets), seed)


def level() -> Rows:
    """Rejections at 5% with no signal, after keeping 3 of 30 columns. 80 rows; sigma estimated."""
    for name in NULLS:
        tests = []
        for first in range(0, DATA_SETS, STACK):
            tasks = list(null_tasks(name, range(first, first + STACK)))
            for (task, _), fit in zip(tasks, fit_all(tasks), strict=True):
                tests.append(global_test(fit, task.proposal.null))
        yield {
            "response": name,
            "by chains": np.mean([test.p_value <= 0.05 for test in tests]),
            "standard error": np.sqrt(0.05 * 0.95 / DATA_SETS),
            "naive": np.mean([test.naive_p_value <= 0.05 for test in tests]),
        }


def terms() -> Rows:
    """Rejections at 5% by a null factor's test, among 500 data sets in which stepwise AIC keeps
    it. There are 150 rows, five levels, and one strong effect. The rank is among 19 draws.
    """
    plan = SamplingPlan(samples=0, validation=0, held_out=19, spokes=19, chain_steps=30)
    for name in ("binary", "randomised"):
        found: dict[str, list[float]] = {"rejection": [], "chains": [], "naive": []}
        for seed, (problem, null) in enumerate(islice(null_factors(name), DATA_SETS // 2)):
            found["naive"].append(null.naive_p_value)
            for sampler in ("rejection", "chains"):
                drawn = draw(problem, plan, AtNull(null), sampler, seed)
                found[sampler].append(plain_rank(drawn, null))
        yield {"response": name} | {key: np.mean(np.array(p) <= 0.05) for key, p in found.items()}


def null_factors(name: str) -> Iterator[tuple[Problem, Null]]:
    """The null of the factor, which is correlated with the effect, whenever it is selected."""
    (family, randomize), rng = NULLS[name], stream("terms", name)
    X = pd.DataFrame(rng.standard_normal((150, 2)), columns=["a", "b"])
    X["f"] = pd.qcut(X.a + 2 * rng.standard_normal(150), 5, labels=list("vwxyz"))
    options, stepwise = (
        Options(family=family, randomize=randomize, **TEXTBOOK),
        flowcarve.Stepwise(),
    )
    selector = stepwise._bind(bind(stepwise, prepare(X, 1.0 * (X.a > 0), options), options))
    while True:
        y = seen = 1.0 * (1.5 * X.a.to_numpy() + rng.logistic(size=150) > 0)
        if randomize:
            y = X.a.to_numpy() + rng.standard_normal(150)
            seen = y + np.sqrt(randomize) * rng.standard_normal(150)
        design = selector.design(choice := selector.choose(seen, rng))
        if "f" in design.terms:
            model = Gaussian(design, y, 1.0, nu2=randomize) if randomize else Logistic(design, y)
            yield Problem(model, Event(selector, choice), seen), model.null(model.targets[-4:])


def tables() -> Rows:
    """`infer(X, y, "lasso-cv", global_test=True)`, once warm. The seconds include the table."""
    X, y, _ = table("diabetes")
    flowcarve.infer(X, y, "lasso-cv", global_test=True, progress=False)
    for name in available(*TABLES):
        X, y, family = table(name)
        work = partial(
            flowcarve.infer, X, y, "lasso-cv", family, global_test=True, progress=False, **TEXTBOOK
        )
        result, seconds = timed(work)
        yield {
            "table": name,
            "terms": len(result.table),
            "sampler": result.details.samplers["global_test"],
            "p": result.global_test.p_value,
            "seconds": seconds,
        }


def mle() -> Rows:
    """After lasso-cv: the largest gap between the statistic's mean at the MLE and its observed
    value, in its standard deviations, by fresh simulation from the selector. It should be 0.
    """
    for name in available("diabetes", "boston", "mtcars", "hitters", "uscrime"):
        task, rng = task_of(*table(name), "lasso-cv", recipe="default"), stream("mle", name)
        problem, fit = task.problem, task.fit(0)
        ours = simulated_mle(problem, MLE_CALLS * task.recipe.probes, "auto", rng)
        row = {"table": name, "flagged": ours.memory > SLOW_CHAINS}
        try:
            estimates = {"flow alone": flow_mle(fit, problem.model, rng).estimate}
        except flowcarve.FlowcarveError:
            estimates = {}
        for method, estimate in (estimates | {"simulated": ours.estimate}).items():
            u = Source(problem, "auto", 1).draws(
                problem.model.whitened_parameter(estimate), CHECK_CALLS, rng
            )
            scores = u.reshape(-1, len(estimate)) @ problem.model.root
            row[method] = np.abs(scores.mean(axis=0) / scores.std(axis=0)).max()
        yield row


if __name__ == "__main__":
    main([level, terms, tables, mle])
