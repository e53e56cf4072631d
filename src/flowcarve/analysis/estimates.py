"""The steps `select` and `plan` for estimates that come from another program.

The estimates are taken to be normal, with a known covariance. They stand in for a regression's
response. So each reported one has a line, along which it moves while all that is independent of it
stays fixed. The same scan and the same `answer` as for a regression then serve.
"""

import hashlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from flowcarve import __version__
from flowcarve.analysis.findings import Details
from flowcarve.analysis.options import Options
from flowcarve.analysis.plan import MOST_TERMS, Plan, threads_for
from flowcarve.core.arrays import Floats, stream
from flowcarve.core.errors import FlowcarveError
from flowcarve.data.estimates import Estimates
from flowcarve.inference.hybrid import Bound
from flowcarve.inference.methods import Scanning
from flowcarve.models.base import Model
from flowcarve.models.normal import NormalContrast
from flowcarve.models.randomisation import Randomisation
from flowcarve.selection.among_estimates import RULES, ByFunction, ByRule, Reporter, Rule, Top
from flowcarve.selection.base import Procedure
from flowcarve.selection.event import EachTerm
from flowcarve.selection.names import as_procedure, from_text


@dataclass(frozen=True)
class EstimateSelection:
    """What a selector reported of some estimates.

    Attributes:
        estimates: All the estimates, with their covariance.
        degrees_of_freedom: The degrees of freedom of the covariance's scale, or infinity if that
            is known.
        reporter: The selector, which holds what it reported.
        event: What is conditioned on, in words.
        randomisation: The noise that the selector saw beside the estimates, if any.
    """

    estimates: Estimates
    degrees_of_freedom: float
    reporter: Reporter
    event: str
    randomisation: Randomisation | None


def procedure_of(selector: Any) -> Procedure | None:
    """Return the procedure if the selector chooses among a model's terms, and otherwise None."""
    if isinstance(selector, str):
        return from_text(selector)
    return as_procedure(selector) if isinstance(selector, Procedure | list | tuple) else None


def select(
    estimates: Estimates, degrees_of_freedom: float, selector: Any, options: Options
) -> EstimateSelection:
    """Return what is reported by the selector: a rule, a rule's name, or the user's function.

    `degrees_of_freedom` are those of the covariance's scale, or infinity if that is known.
    """
    noise = None
    values = estimates.values
    if options.randomize:
        rng = stream(options.seed, "selection")
        noise = Randomisation.drawn(estimates.root, options.randomize, rng)
        values = values + noise.values
    reporter, event = _reporter(selector, estimates, values, degrees_of_freedom)
    return EstimateSelection(estimates, degrees_of_freedom, reporter, event, noise)


def plan(selection: EstimateSelection, options: Options) -> Plan:
    """Return a plan that scans the line of each reported estimate."""
    reporter = selection.reporter
    names = tuple(reporter.reported)
    if len(names) > MOST_TERMS:
        raise FlowcarveError(
            f"{len(names):,} estimates were selected; the limit is {MOST_TERMS:,}. Use a selector "
            "that reports fewer."
        )
    estimates = selection.estimates
    noise = selection.randomisation
    count = len(estimates.values)
    if names and reporter.places is not None:  # the others cannot change what is reported
        estimates = estimates.take(reporter.places)
        if noise:
            noise = Randomisation(estimates.root, noise.size, noise.draws[reporter.places])
    # Each reported item is a weighted sum of the estimates at its `places`, often of just one.
    models: list[Model] = [
        NormalContrast(
            name, row.places, np.array(row.weights), estimates, selection.degrees_of_freedom
        )
        for name, row in reporter.reported.items()
    ]

    details = _details(selection, options)
    # The hybrid's bound counts all that could have been reported. Contrasts have no finite count.
    log_targets = np.inf if reporter.has_contrasts else np.log(count)
    bound = Bound(log_targets, count)
    # The choice is a mask over the reported items, so the observed choice is all ones. `EachTerm`
    # is the event, on each item's line, that this one item is reported again.
    columns = {name: np.array([place]) for place, name in enumerate(names)}
    method = Scanning(
        EachTerm(reporter, np.ones(len(names), dtype=int), columns),
        coarse=options.scan == "coarse",
        randomisation=noise,
        bounds=dict.fromkeys(names, bound) if details.hybrid else {},
    )
    return Plan(
        options=options,
        details=details,
        method=method,
        models=models,
        lines=[model.lines[0] for model in models],
        owners=names,
        terms={model.names[0]: model.lines for model in models},
        threads=threads_for(reporter, options),
    )


def _reporter(
    selector: Any, estimates: Estimates, values: Floats, degrees_of_freedom: float
) -> tuple[Reporter, str]:
    """Return the selector once it has seen these values, and what is conditioned on, in words."""
    rule = from_text(selector, RULES) if isinstance(selector, str) else selector
    if isinstance(rule, Rule):
        reporter = ByRule(rule, estimates, values, degrees_of_freedom)
        return reporter, f"each estimate's {rule._event()}"
    if not callable(rule) or isinstance(rule, type):
        raise FlowcarveError(
            f"Unknown selector {selector!r}. Use {', '.join(RULES)}, or a function. For a model's "
            "terms, use stepwise, screen, lasso or lasso-ic."
        )
    return ByFunction(rule, estimates, values), "each row's being reported by your selector"


def _is_hybrid(reporter: Reporter, options: Options) -> bool:
    """Return whether the hybrid limits the intervals' lengths, as by default it does for `Top`."""
    if options.hybrid is not None:
        return bool(options.hybrid)
    is_top = isinstance(reporter, ByRule) and isinstance(reporter.rule, Top)
    return is_top and not options.randomize


def _details(selection: EstimateSelection, options: Options) -> Details:
    """Return the details of an analysis of estimates."""
    estimates = selection.estimates
    digest = hashlib.sha256(estimates.values.tobytes())
    digest.update(estimates.covariance.tobytes())
    source = "given, as a matrix"
    if estimates.is_independent:
        source = "given, for independent estimates"
    if np.isfinite(selection.degrees_of_freedom):
        source += f", on {selection.degrees_of_freedom:g} degrees of freedom"
    return Details(
        kind="estimates",
        family="gaussian",
        method="direct",
        exact=options.scan != "coarse",
        coarse=options.scan == "coarse",
        hybrid=_is_hybrid(selection.reporter, options),
        level=options.level,
        seed=options.seed,
        rows=len(estimates.values),
        columns=len(estimates.values),
        intercept=False,
        event=selection.event,
        sigma=None,
        sigma_source=source,
        randomize=options.randomize,
        meaning="the true value behind its estimate",
        owners=tuple(selection.reporter.reported),
        classes=(),
        notes=(),
        version=__version__,
        data_sha256=digest.hexdigest(),
    )
