"""What is inferred of all the terms at once: the MLE, the global test and the joint set.

Each may fail without costing the table. A note then says why.
"""

from dataclasses import replace

import pandas as pd

from flowcarve.analysis.options import Options
from flowcarve.core.arrays import stream
from flowcarve.core.errors import FlowcarveError
from flowcarve.core.progress import Progress
from flowcarve.flows.fitting import Task
from flowcarve.flows.recipes import RECIPES, Recipe
from flowcarve.inference.joint import JointSet, joint_task
from flowcarve.inference.mle import simulated_mle
from flowcarve.inference.pullback import global_test, null_task
from flowcarve.models.protocols import Nulls
from flowcarve.result.joint import Joint
from flowcarve.result.regression import Result

MLE_CALLS = 4  # times the recipe's probes
SLOW_CHAINS = 0.5  # a correlation between their first and last draws above this is flagged
ROUGH_MLE = 0.25  # a numerical error above this share of the standard error is flagged
UNFIT = (
    "Check the {}: it takes the selected terms to fit the response, and they do not. Select more "
    "generously."
)


def with_extras(result: Result, task: Task, options: Options, report: Progress) -> Result:
    extras = [
        (options.mle, "selective MLE", _with_mle),
        (options.global_test, "global test", _with_global_test),
        (options.joint, "joint set", _with_joint),
    ]
    for wanted, name, add in extras:
        try:
            result = add(result, task, options, report) if wanted else result
        except FlowcarveError as error:
            result = noted(result, f"There is no {name}. {error}")
    if (left_out := task.problem.model.left_out) and left_out.matters:
        for name, found in (("selective MLE", result.mle), ("joint set", result.joint)):
            result = result if found is None else noted(result, UNFIT.format(name))
    return result


def _with_mle(result: Result, task: Task, options: Options, report: Progress) -> Result:
    report("MLE", 0)
    calls, rng = MLE_CALLS * task.recipe.probes, stream(options.seed, "mle")
    mle = simulated_mle(task.problem, calls, task.sampler, rng, task.threads)
    report("MLE", 1)
    table = pd.DataFrame(mle.columns(task.problem.model, options.level))
    result = replace(result, mle=table, details=result.details.with_sampler("mle", mle.sampler))
    if mle.memory > SLOW_CHAINS:
        text = (
            "Check the selective MLE: the chains mix slowly in this selection's region, so it may "
            "be off by far more than its numerical error."
        )
        return noted(result, text + _more_draws(task.recipe))
    if (rough := table.numerical_error > ROUGH_MLE * table.std_error).any():
        text = f"The selective MLE of {', '.join(table.term[rough])} has a large numerical error."
        return noted(result, text + _more_draws(task.recipe))
    return result


def _with_global_test(result: Result, task: Task, options: Options, report: Progress) -> Result:
    model = task.problem.model
    assert isinstance(model, Nulls)
    null = model.null(model.targets)
    at_null, seed = null_task(task, null, options.seed)
    fit = at_null.fit(seed, report)
    details = result.details.with_sampler("global_test", fit.samples.sampler)
    return replace(result, global_test=global_test(fit, null), details=details)


def _with_joint(result: Result, task: Task, options: Options, report: Progress) -> Result:
    around, seed = joint_task(task, options.level, options.seed)
    fit = around.fit(seed, report)
    found = JointSet.of(around, fit, options.level, seed)
    details = result.details.with_sampler("joint", found.sampler)
    details = replace(details, training=details.training or fit.flow.history)
    result = replace(result, joint=Joint(found), details=details)
    if (widening := found.widening) and widening.factors.max() > 1:
        text = (
            f"Towards 0 the joint set is widened by up to {widening.factors.max() ** 0.5 - 1:.0%}, "
            f"since its flow alone covered as little as {widening.coverages.min():.0%} there."
        )
        result = noted(result, text)
    if found.is_doubtful:
        text = (
            f"Check the joint set: it covers only {found.held_out_coverage:.0%} of held-out "
            "draws, so it may be too small."
        )
        return noted(result, text + _more_draws(task.recipe))
    return result


def noted(result: Result, note: str) -> Result:
    return replace(result, details=result.details.with_notes(note))


def _more_draws(recipe: Recipe) -> str:
    if recipe.samples < RECIPES["default"].samples:
        return ' recipe="default" draws more.'
    return " A selector that keeps fewer terms would help."
