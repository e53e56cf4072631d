"""One analysis of estimates from another program, by the lines and scans of a regression."""

import hashlib
from dataclasses import replace
from typing import Any

import joblib
import numpy as np
from threadpoolctl import threadpool_limits

from flowcarve import __version__
from flowcarve.analysis.answer import coefficient_table, with_terms
from flowcarve.analysis.findings import Details, table_of
from flowcarve.analysis.options import Options
from flowcarve.analysis.plan import Plan
from flowcarve.analysis.select import MOST_TERMS
from flowcarve.core.arrays import Floats, stream
from flowcarve.core.errors import FlowcarveError
from flowcarve.core.progress import progress_bar
from flowcarve.data.estimates import Estimates
from flowcarve.inference.hybrid import Bound
from flowcarve.inference.methods import Scanning
from flowcarve.inference.table import COLUMNS
from flowcarve.models.base import Model
from flowcarve.models.normal import NormalContrast
from flowcarve.models.randomisation import Randomisation
from flowcarve.result.regression import Result
from flowcarve.selection.among_estimates import RULES, ByFunction, ByRule, Reporter, Rule, Top
from flowcarve.selection.event import EachTerm
from flowcarve.selection.names import from_text


def analyse_estimates(
    data: Estimates, selector: Any, degrees_of_freedom: float, options: Options
) -> Result:
    added, seen, count = None, data.values, len(data.values)
    if options.randomize:
        added = Randomisation.drawn(data.root, options.randomize, stream(options.seed, "selection"))
        seen = seen + added.values
    reporter, event = _reporter(selector, data, seen, degrees_of_freedom)
    is_top = isinstance(reporter, ByRule) and isinstance(reporter.rule, Top)
    is_hybrid = (is_top and not options.randomize) if options.hybrid is None else options.hybrid
    details = replace(_details(data, event, degrees_of_freedom, options), hybrid=bool(is_hybrid))
    names = tuple(reporter.reported)
    if not names:
        return Result(table_of([], COLUMNS), details)
    if len(names) > MOST_TERMS:
        raise FlowcarveError(
            f"{len(names):,} estimates were selected; the limit is {MOST_TERMS:,}."
        )
    if (places := reporter.places) is not None:
        data = data.take(places)
        added = added and Randomisation(data.root, added.size, added.draws[places])
    models: list[Model] = [
        NormalContrast(name, each.places, np.array(each.weights), data, degrees_of_freedom)
        for name, each in reporter.reported.items()
    ]
    own = {name: np.array([k]) for k, name in enumerate(names)}
    bound = Bound(np.inf if reporter.has_contrasts else np.log(count), count)
    method = Scanning(
        EachTerm(reporter, np.ones(len(names), dtype=int), own),
        coarse=options.scan == "coarse",
        randomisation=added,
        bounds=dict.fromkeys(names, bound) if is_hybrid else {},
    )
    lines = {model.names[0]: model.lines for model in models}
    threads = joblib.effective_n_jobs(options.jobs) if reporter.cost.is_thread_safe else 1
    how = Plan(models, [line for (line,) in lines.values()], lines, method, None, None, threads)
    with threadpool_limits(1), progress_bar(options.progress) as report:
        result = coefficient_table(how, replace(details, owners=names), options, report)
        return with_terms(result, how, names, options.seed, report)


def _reporter(
    selector: Any, data: Estimates, seen: Floats, degrees_of_freedom: float
) -> tuple[Reporter, str]:
    """And what is conditioned on, in words."""
    rule = from_text(selector, RULES) if isinstance(selector, str) else selector
    if isinstance(rule, Rule):
        return ByRule(rule, data, seen, degrees_of_freedom), f"each estimate's {rule._event()}"
    if not callable(rule) or isinstance(rule, type):
        raise FlowcarveError(
            f"Unknown selector {selector!r}. Use {', '.join(RULES)}, or a function."
        )
    return ByFunction(rule, data, seen), "each row's being reported by your selector"


def _details(data: Estimates, event: str, degrees_of_freedom: float, options: Options) -> Details:
    digest = hashlib.sha256(data.values.tobytes())
    digest.update(data.covariance.tobytes())
    source = "given, for independent estimates" if data.is_independent else "given, as a matrix"
    return Details(
        kind="estimates",
        family="gaussian",
        method="direct",
        exact=options.scan != "coarse",
        coarse=options.scan == "coarse",
        level=options.level,
        seed=options.seed,
        rows=len(data.values),
        columns=len(data.values),
        intercept=False,
        event=event,
        sigma=None,
        sigma_source=source
        + f", on {degrees_of_freedom:g} degrees of freedom" * bool(np.isfinite(degrees_of_freedom)),
        randomize=options.randomize,
        meaning="the true value behind its estimate",
        classes=(),
        notes=(),
        version=__version__,
        data_sha256=digest.hexdigest(),
    )
