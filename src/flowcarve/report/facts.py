"""The facts of an analysis, such as its method, its design and its numerical error.

Each fact is a phrase under a label, and makes one line of the summary. The caveats are those facts
that change what the numbers mean, so figures and exported tables carry them too.

`Details` records how a result was made. In it, `simultaneous` says that the terms were chosen by
eye, `exact` that the p-values have no numerical error, and `coarse` that a scan made few calls of
the selector. `robust` says in words what a sandwich allows for, and is empty without one.
"""

from math import inf, nan
from textwrap import shorten

import pandas as pd

from flowcarve.analysis.findings import Details, Findings
from flowcarve.core.number_text import p_text
from flowcarve.inference.pullback import GlobalTest
from flowcarve.models import families
from flowcarve.report.phrases import (
    AT_RANDOM,
    BY_EYE,
    CORRECTED,
    KINDS,
    event,
    guarantee,
    is_tilted,
    meaning,
)
from flowcarve.report.text_tables import has_corrections

ALONG = "as each estimate is varied"
PROBES = f"Monte Carlo, by repeating the selection {ALONG}"
COARSE = (
    "the scan was coarse, and can miss a narrow range of estimates with another selection; "
    'scan="fine" looks closer'
)
TILTED = f"direct: a scan for where the selection changes {ALONG}. It is a large-sample method"
BY_ESTIMATES = (
    f"direct: a scan for where the selection changes {ALONG}. Terms are selected from the full "
    "model's estimates and their covariance. It is a large-sample method"
)
# The description of each method, by its name and whether its answer is exact.
METHODS = {
    ("direct", True): f"direct: exact, by finding where the selection changes {ALONG}",
    ("direct", False): f"direct: {PROBES}",
    ("probes", False): f"probes: {PROBES}",
    ("flow", True): "flow, corrected by calling the selector; here that correction is exact",
    ("flow", False): "flow, learnt from simulated selections and corrected by calling the selector",
}
HYBRID = (
    "hybrid. The intervals hold their level on average over the selections that could have been "
    "made, and not given this one"
)
MOST_LISTED = 20  # the most dropped rows whose labels are listed
LONGEST_CAVEAT = 300  # the most characters of one caveat in a figure's caption
# The labels of the caveats.
ALWAYS_SHOWN = "Adjusted for", "Tested", "Dropped", "Randomisation", "Imputed", "Random effects"
# The words for each sampler, and for what its draws were used for.
SAMPLERS = {"rejection": "rejection sampling", "chains": "Markov chains"}
USES = {"mle": "MLE", "global_test": "global test", "joint": "joint set"}


def facts(findings: Findings) -> dict[str, str]:
    """Return every fact that applies, as a phrase under its label, in the order of printing."""
    details = findings.details
    by_label = {} if findings.table.empty else _inference_facts(findings)
    if details.nuisances:
        by_label["Nuisance parameters"] = ", ".join(details.nuisances)
    if any(details.nulls.values()):
        nulls = (f"{name} = {value:g}" for name, value in details.nulls.items())
        by_label["Tested"] = ", ".join(nulls)
    if details.kept:
        by_label["In every model"] = ", ".join(details.kept)
    if details.dropped_rows is not None:
        by_label["Dropped"] = _describe_dropped(details.dropped_rows)
    if details.imputations:
        by_label["Imputed"] = _describe_imputations(details)
    if details.groups:
        by_label["Random effects"] = _describe_random_effects(details)
    by_label |= _design_facts(details)
    by_label |= _variance_facts(details)
    if details.offset:
        by_label["Offset"] = details.offset
    if details.classes and tuple(details.classes) not in (("0", "1"), ("0.0", "1.0")):
        by_label["Response"] = f"{details.classes[1]!r} is 1 and {details.classes[0]!r} is 0"
    if details.text_columns:
        by_label["Text columns"] = "; ".join(
            f"{column.name} has {counted(column.levels, 'level')}, with reference "
            f"{column.reference!r}"
            for column in details.text_columns
        )
    if details.randomize:
        by_label["Randomisation"] = _describe_randomisation(details)
    if len(findings.table) and (details.coarse or not (details.exact or is_tilted(details))):
        by_label["Numerical error"] = _describe_numerical_error(findings.table)
    if has_groups(findings):
        by_label["Terms of several columns"] = _describe_term_tests(findings)
    return by_label | _extra_facts(findings)


def caveats(findings: Findings, of_rows: bool = True) -> list[str]:
    """Return a sentence for each fact, other than the target, that changes what the numbers mean.

    An export or a figure is read without the summary, so it carries these. `of_rows` says that it
    shows the rows of the findings' table. One that shows a hypothesis instead leaves out what those
    rows are adjusted for.
    """
    by_label = facts(findings)
    if not of_rows:
        by_label.pop("Adjusted for", None)
    sentences = [f"{label}: {by_label[label]}." for label in ALWAYS_SHOWN if label in by_label]
    return [*sentences, *findings.details.notes]


def caption(findings: Findings, of_rows: bool = True) -> str:
    """Return the target and the `caveats`, for the foot of a figure."""
    details = findings.details
    sentences = [f"Each coefficient is {meaning(details)}.", *caveats(findings, of_rows)]
    if details.simultaneous:
        sentences.insert(0, f"{BY_EYE}.")
    elif details.hybrid:
        sentences.insert(1, f"{guarantee(details)}.")
    return " ".join(shorten(text, LONGEST_CAVEAT, placeholder=" ...") for text in sentences)


def has_groups(findings: Findings) -> bool:
    """Return whether any term is tested in several columns at once."""
    return bool((findings.terms.df > 1).any())


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, such as "1 row" or "3 rows"."""
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def _inference_facts(findings: Findings) -> dict[str, str]:
    """Return the facts about how the table was computed, and what its coefficients mean."""
    details = findings.details
    method, held_fixed = _describe_method(details)
    if details.simultaneous:
        by_label = {"Method": BY_EYE[0].lower() + BY_EYE[1:]}
    else:
        by_label = {"Method": method, "Conditioned on": f"{event(details)}, and {held_fixed}"}
    by_label["Coefficients"] = f"each is {meaning(details)}"
    if details.adjusted_for:
        by_label["Adjusted for"] = _describe_adjustments(findings)
    if has_corrections(findings.table):
        by_label["Corrected"] = CORRECTED
    if details.hybrid:
        by_label["Guarantee"] = HYBRID
    return by_label


def _design_facts(details: Details) -> dict[str, str]:
    """Return the facts about any absorbed effects, strata, late entry, trials and weights."""
    by_label = {}
    if details.absorbed:
        by_label["Absorbed effects"] = ", ".join(
            f"{name} ({counted(count, 'level')})" for name, count in details.absorbed.items()
        )
    if details.strata:
        by_label["Strata"] = f"{details.strata:,}, each with its own baseline hazard"
    if details.late_entry:
        by_label["At risk"] = "each row from its start to its stop"
    if details.trials:
        by_label["Response"] = "successes in its first column, and failures in its second"
    if details.weights == "sampling":
        by_label["Weights"] = "sampling weights, whose scale makes no difference"
    elif details.weights:
        by_label["Weights"] = (
            "precision weights: a row of weight w says as much as w rows. A sandwich would take "
            "them as sampling weights"
        )
    return by_label


def _variance_facts(details: Details) -> dict[str, str]:
    """Return the facts about where the standard errors come from."""
    by_label = {}
    if details.robust:
        text = f"robust to {details.robust}"
        if is_tilted(details):
            text += "; the naive columns have the fitted model's plain sandwich"
        by_label["Standard errors"] = text
    elif details.kind == "estimates":
        by_label["Variances"] = details.sigma_source
    elif details.kind == "fit":
        by_label["Estimates"] = f"from {details.sigma_source or 'the numbers that were given'}"
    elif details.sigma is not None:
        by_label["Sigma"] = f"{details.sigma:.6g}, {details.sigma_source}"
    if details.dispersion is not None:
        by_label["Dispersion"] = f"{details.dispersion:.4g}, {details.dispersion_source}"
    return by_label


def _extra_facts(findings: Findings) -> dict[str, str]:
    """Return the facts about any global test, any joint set, and the samplers that were used."""
    samplers = findings.details.samplers
    by_label = {}
    test = findings.global_test
    if test:
        by_label["All coefficients 0"] = _describe_global_test(test, samplers.get("global_test"))
    joint = findings.joint
    if joint:
        by_label["Joint set"] = (
            f"learnt within {joint.radius:.1f} standard errors of the estimate, where it covers "
            f"{joint.held_out_coverage:.1%} of {joint.held_out_draws:,} held-out draws"
        )
    if samplers:
        by_label["Sampling"] = "; ".join(
            f"{SAMPLERS[sampler]} for the {USES.get(use, use)}" for use, sampler in samplers.items()
        )
    return by_label


def _describe_method(details: Details) -> tuple[str, str]:
    """Return the method in words, and what it holds fixed besides the selection."""
    if is_tilted(details):
        text = TILTED
        can_simulate = not (
            details.robust or details.weights or details.late_entry or details.randomize
        )
        if can_simulate:
            text += '; method="probes" simulates responses instead'
        if details.coarse:
            text += f". Here {COARSE}"
        return text, "the other terms' estimates and the residuals"
    if details.by_estimates:
        text = f"{BY_ESTIMATES}. Here {COARSE}" if details.coarse else BY_ESTIMATES
        return text, "all that is uncorrelated with its estimate"
    text = METHODS[details.method, details.exact]
    if details.kind == "simulated":
        text = "flow, learnt from the simulations alone"
    elif details.coarse:
        text = f"{details.method}: {COARSE}"
    held_fixed = families.named(details.family).words.held_fixed
    if details.kind in KINDS:
        held_fixed = KINDS[details.kind].held_fixed
    return text, held_fixed


def _describe_adjustments(findings: Findings) -> str:
    """Return the columns that every term's model has, and then the further ones of each term."""
    details = findings.details
    # `adjusted_for` has the other columns in each term's model, and `owners` each column's term.
    adjusted_for = details.adjusted_for
    owners = dict(zip(findings.table.term, details.owners, strict=True))

    def is_in_every_model(name: str) -> bool:
        return all(
            name in names or owners.get(name) == term for term, names in adjusted_for.items()
        )

    in_any_model = dict.fromkeys(name for names in adjusted_for.values() for name in names)
    shared = [name for name in in_any_model if is_in_every_model(name)]
    parts = []
    if shared:
        parts.append(f"{', '.join(shared)} in every model")
    for term, names in adjusted_for.items():
        others = [name for name in names if name not in shared]
        if others:
            parts.append(f"{', '.join(others)} in that of {term}")
    return "; ".join(parts) or "no other column, since none met those rules"


def _describe_imputations(details: Details) -> str:
    """Return what was imputed, how often, and on what assumption."""
    listed = ", ".join(f"{name} ({count:,})" for name, count in details.imputed.items())
    if not details.imputer:  # a value that is the same in every imputation cannot be seen
        listed = f"at least {listed}" if listed else "none that differ"
    return (
        f"{details.imputations} times, assuming that values are {AT_RANDOM}. The numbers of "
        f"missing values were: {listed}"
    )


def _describe_random_effects(details: Details) -> str:
    """Return each grouping's size, its standard deviations and its correlations."""
    components = variance_components(details)
    parts = []
    for group, count in details.groups.items():
        entries = [
            f"{row.effect} and {row.other} have the correlation {row.correlation:.2f}"
            if row.other
            else f"{row.effect} has the standard deviation {row.std_dev:.4g}"
            for row in components[:-1][components.group[:-1] == group].itertuples()
        ]
        parts.append(f"among the {count:,} groups of {group}, {', '.join(entries)}")
    return "; ".join(parts)


def variance_components(details: Details) -> pd.DataFrame:
    """Return a mixed model's variances and covariances, with the residual variance last."""
    variances = {(g, a): value for g, a, b, value in details.variance_components if a == b}
    rows = []
    for group, effect, other, value in details.variance_components:
        if effect == other:
            rows.append((group, effect, "", value, value**0.5, nan))
        else:
            product = variances[group, effect] * variances[group, other]
            rows.append(
                (group, effect, other, value, nan, value / product**0.5 if product else nan)
            )
    sigma = details.sigma or nan
    rows.append(("Residual", "", "", sigma**2, sigma, nan))
    columns = ["group", "effect", "other", "variance", "std_dev", "correlation"]
    return pd.DataFrame(rows, columns=columns)


def _describe_dropped(labels: tuple[object, ...]) -> str:
    """Return the number of rows that were dropped as outliers, and the first of their labels."""
    text = counted(len(labels), "row")
    if labels:
        text += f", labelled {', '.join(map(str, labels[:MOST_LISTED]))}"
    if len(labels) > MOST_LISTED:
        text += ", ..."
    return text


def _describe_randomisation(details: Details) -> str:
    """Return how much noise was added to what the selector saw."""
    if details.kind == "estimates" or details.by_estimates:
        return f"the selector saw noise of {details.randomize:g} times their covariance too"
    if details.robust or details.sigma is None:
        variance = f"{details.randomize:g} times that of y"
    else:
        variance = f"{details.randomize:g} sigma^2"
    return f"the selector saw y plus noise of variance {variance}"


def _describe_global_test(test: GlobalTest, sampler: str | None) -> str:
    """Return the p-values of the test that all the coefficients are 0."""
    by_rank = f"p {p_text(test.p_value, '= ')} by rank among {test.draws:,} simulated selections"
    if test.p_value * (test.draws + 1) < 1.5:  # the observed statistic ranks first
        by_rank += ", which is the least that it can be"
    parts = [by_rank]
    if sampler != "chains":  # chains give the flow too few draws for chi-squared to hold
        parts.append(f"p {p_text(test.chi2_p_value, '= ')} by chi-squared")
    parts.append(f"naive p {p_text(test.naive_p_value, '= ')}")
    return "; ".join(parts)


def _describe_term_tests(findings: Findings) -> str:
    """Return how the terms of several columns were tested."""
    details = findings.details
    if details.by_estimates:
        return "each has one selective test of all its columns, by Wald's statistic"
    if details.robust:
        return "each has one selective test of all its columns, by Hotelling's T-squared"
    if details.exact:
        return "each has one exact selective test of all its columns"
    if details.coarse or is_tilted(details):
        return "each has one selective test of all its columns"
    error = findings.terms.p_error[findings.terms.df > 1].max()
    return (
        f"tested by rank among simulated selections, with a standard error of at most {error:.2g}"
    )


def _describe_numerical_error(table: pd.DataFrame) -> str:
    """Return the largest numerical errors of a p-value and of a bounded interval's end."""
    parts = []
    if table.p_error.notna().any():
        parts.append(f"{table.p_error.max():.2g} for a p-value")
    errors = table[["ci_low_error", "ci_high_error"]].max(axis=1)
    lengths = table.ci_high - table.ci_low
    shares = (errors / lengths)[lengths < inf]
    if shares.notna().any():
        parts.append(f"{shares.max():.1%} of its length for an interval's end")
    if not parts:
        return "not known"
    return f"at most {', and '.join(parts)} (one standard error)"
