"""`make bench-chains`: tests of several coefficients by simulation, and the MLE."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

import flowcarve
from benchmarks.speed import Rows, main, timed
from benchmarks.tables import TABLES, available, table, task_of
from flowcarve.analysis.extras import MLE_CALLS, SLOW_CHAINS, null_task
from flowcarve.analysis.inputs import prepare
from flowcarve.analysis.options import Options, as_family
from flowcarve.analysis.run import select
from flowcarve.analysis.terms import by_rank
from flowcarve.core.arrays import seed_for, stream
from flowcarve.core.progress import silent
from flowcarve.errors import SeparationError
from flowcarve.flows.fitting import Task, fit_all
from flowcarve.inference.flow_mle import flow_mle
from flowcarve.inference.mle import Source, simulated_mle
from flowcarve.inference.pullback import global_test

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
        yield null_task(task_of(X, y, family, selector, **options), seed)


def level() -> Rows:
    """Rejections at 5% with no signal, after keeping 3 of 30 columns. 80 rows; sigma estimated."""
    for name in NULLS:
        tests = []
        for first in range(0, DATA_SETS, STACK):
            tasks = list(null_tasks(name, range(first, first + STACK)))
            for (task, _), fit in zip(tasks, fit_all(tasks), strict=True):
                tests.append(global_test(fit, task.problem.model))
        yield {
            "response": name,
            "by chains": np.mean([test.p_value <= 0.05 for test in tests]),
            "standard error": np.sqrt(0.05 * 0.95 / DATA_SETS),
            "naive": np.mean([test.naive_p_value <= 0.05 for test in tests]),
        }


def terms() -> Rows:
    """Rejections at 5% by a null factor's test, among 500 data sets in which stepwise AIC keeps
    it. There are 150 rows, five levels, and one strong effect.
    """
    for name, sampler in [("binary", "rejection"), ("binary", "chains"), ("randomised", "auto")]:
        (family, randomize), tests, rng = NULLS[name], [], stream("terms", name, sampler)
        while len(tests) < DATA_SETS // 2:
            X = pd.DataFrame(rng.standard_normal((150, 2)), columns=["a", "b"])
            X["f"] = pd.Categorical((np.argsort(np.argsort(X.a + rng.normal(size=150) * 2))) // 30)
            y = 1.5 * X.a + rng.logistic(size=150) > 0
            if family == "gaussian":
                y = X.a + rng.normal(size=150)
            options = Options(
                family=as_family(family),
                randomize=randomize,
                sampler=sampler,
                seed=int(rng.integers(2**62)),
                recipe="light",
                tolerance=0.07,
                jobs=1,
            )
            try:
                found = select(flowcarve.Stepwise(), prepare(X, y, options.family), options)
            except SeparationError:
                continue
            if "f" in found.owners:
                columns = np.array([line.index for line in found.task.problem.model.lines[-4:]])
                tests.append(by_rank(found.task, columns, options, options.seed, silent)[0])
        yield {
            "response": name,
            "sampler": sampler,
            "selective": np.mean([test["p_value"] <= 0.05 for test in tests]),
            "standard error": np.sqrt(0.05 * 0.95 / len(tests)),
            "naive": np.mean([test["naive_p_value"] <= 0.05 for test in tests]),
        }


def tables() -> Rows:
    """`infer(X, y, "lasso-cv", global_test=True)`, once warm. The seconds include the table."""
    X, y, _ = table("diabetes")
    flowcarve.infer(X, y, "lasso-cv", global_test=True, progress=False)
    for name in available(*TABLES):
        X, y, family = table(name)
        work = partial(flowcarve.infer, X, y, "lasso-cv", family, global_test=True, progress=False)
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
            estimates = {"flow alone": flow_mle(fit.flow, fit.train, problem.model, rng).estimate}
        except flowcarve.FlowcarveError:
            estimates = {}
        for method, estimate in (estimates | {"simulated": ours.estimate}).items():
            u = Source(problem, "auto", 1).draws(problem.model.context(estimate), CHECK_CALLS, rng)
            scores = u.reshape(-1, len(estimate)) @ problem.model.root
            row[method] = np.abs(scores.mean(axis=0) / scores.std(axis=0)).max()
        yield row


if __name__ == "__main__":
    main([level, terms, tables, mle])
