"""The facts of an analysis, each in a line: its method, its design, its errors."""

from math import inf
from textwrap import shorten

import pandas as pd

from flowcarve.analysis.findings import Details, Findings
from flowcarve.inference.pullback import GlobalTest
from flowcarve.models import families
from flowcarve.report.phrases import BY_EYE, CORRECTED, KINDS, event, guarantee, is_tilted, meaning
from flowcarve.report.text_tables import has_corrections, p_text

ALONG = "along each coefficient's line"
PROBES = f"Monte Carlo, by repeating the selection {ALONG}"
COARSE = (
    "each coefficient's line had a coarse scan, which can miss a narrow piece of the selection; "
    'scan="fine" looks closer'
)
TILTED = f"direct: a scan of the tilted likelihood {ALONG}. It is a large-sample method"
# By the method, and whether its answer is exact.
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
MOST_LISTED = 20
LONGEST_CAVEAT = 300  # letters, in a figure
ALWAYS_SHOWN = "Adjusted for", "Tested", "Dropped", "Randomisation"
SAMPLERS = {"rejection": "rejection sampling", "chains": "Markov chains"}
USES = {"mle": "MLE", "global_test": "global test", "joint": "joint set"}


def facts(result: Findings) -> dict[str, str]:
    details = result.details
    found = {}
    if not result.table.empty:
        found["Method"], held = _method(details)
        found["Conditioned on"] = f"{event(details)}, and {held}"
        if details.simultaneous:
            found = {"Method": BY_EYE[0].lower() + BY_EYE[1:]}
        found["Coefficients"] = f"each is {meaning(details)}"
        if details.adjusted_for:
            found["Adjusted for"] = _adjusted_for(result)
        if has_corrections(result.table):
            found["Corrected"] = CORRECTED
        if details.hybrid:
            found["Guarantee"] = HYBRID
    if details.nuisances:
        found["Nuisance parameters"] = ", ".join(details.nuisances)
    if any(details.nulls.values()):
        found["Tested"] = ", ".join(f"{name} = {value:g}" for name, value in details.nulls.items())
    if details.kept:
        found["In every model"] = ", ".join(details.kept)
    if (dropped := details.dropped_rows) is not None:
        listed = ", ".join(map(str, dropped[:MOST_LISTED])) + ", ..." * (len(dropped) > MOST_LISTED)
        found["Dropped"] = counted(len(dropped), "row") + f", labelled {listed}" * bool(dropped)
    found |= _design(details)
    if details.robust:
        naive = "; the naive columns have the fitted model's plain sandwich" * is_tilted(details)
        found["Standard errors"] = f"robust to {details.robust}{naive}"
    elif details.kind == "estimates":
        found["Variances"] = details.sigma_source
    elif details.sigma is not None:
        found["Sigma"] = f"{details.sigma:.6g}, {details.sigma_source}"
    if details.dispersion is not None:
        found["Dispersion"] = f"{details.dispersion:.4g}, {details.dispersion_source}"
    if details.offset:
        found["Offset"] = details.offset
    if details.classes:
        found["Response"] = f"{details.classes[1]!r} is 1 and {details.classes[0]!r} is 0"
    if details.text_columns:
        found["Text columns"] = "; ".join(
            f"{column.name} has {counted(column.levels, 'level')}, with reference "
            f"{column.reference!r}"
            for column in details.text_columns
        )
    if details.randomize:
        variance = f"{details.randomize:g} sigma^2"
        if details.robust or details.sigma is None:
            variance = f"{details.randomize:g} times that of y"
        found["Randomisation"] = f"the selector saw y plus noise of variance {variance}"
        if details.kind == "estimates":
            found["Randomisation"] = (
                f"the selector saw noise of {details.randomize:g} times their covariance too"
            )
    if len(result.table) and (details.coarse or not (details.exact or is_tilted(details))):
        found["Numerical error"] = _numerical_error(result.table)
    if has_groups(result):
        found["Terms of several columns"] = _term_tests(result)
    if test := result.global_test:
        found["All coefficients 0"] = _global_test(test, details.samplers.get("global_test"))
    if result.joint:
        joint = result.joint
        found["Joint set"] = (
            f"learnt within {joint.radius:.1f} standard errors of the estimate, where it covers "
            f"{joint.held_out_coverage:.1%} of {joint.held_out_draws:,} held-out draws"
        )
    if details.samplers:
        uses = (
            f"{SAMPLERS[by]} for the {USES.get(use, use)}" for use, by in details.samplers.items()
        )
        found["Sampling"] = "; ".join(uses)
    return found


def caveats(result: Findings, of_rows: bool = True) -> list[str]:
    """Return each fact, beside the target, that changes what the numbers mean, as a sentence.

    An export or a figure is read without the summary, so it carries these. One that shows a
    question, and so is not `of_rows` of the table, leaves out what those are adjusted for.
    """
    found = facts(result)
    if not of_rows:
        found.pop("Adjusted for", None)
    lines = [f"{name}: {found[name]}." for name in ALWAYS_SHOWN if name in found]
    return [*lines, *result.details.notes]


def caption(result: Findings, of_rows: bool = True) -> str:
    """Return the target and the `caveats`, for the foot of a figure."""
    details = result.details
    sentences = [f"Each coefficient is {meaning(details)}.", *caveats(result, of_rows)]
    if details.simultaneous:
        sentences.insert(0, f"{BY_EYE}.")
    elif details.hybrid:
        sentences.insert(1, f"{guarantee(details)}.")
    return " ".join(shorten(text, LONGEST_CAVEAT, placeholder=" ...") for text in sentences)


def _adjusted_for(result: Findings) -> str:
    """The columns that every model has come first, and then the others of each term."""
    details = result.details
    owners = dict(zip(result.table.term, details.owners, strict=True))
    named = dict.fromkeys(name for names in details.adjusted_for.values() for name in names)
    shared = [
        name
        for name in named
        if all(
            name in names or owners.get(name) == term
            for term, names in details.adjusted_for.items()
        )
    ]
    parts = [f"{', '.join(shared)} in every model"] * bool(shared)
    for term, names in details.adjusted_for.items():
        if others := [name for name in names if name not in shared]:
            parts.append(f"{', '.join(others)} in that of {term}")
    return "; ".join(parts) or "no other column, since none met those rules"


def _design(details: Details) -> dict[str, str]:
    found = {}
    if details.absorbed:
        each = (f"{name} ({counted(count, 'level')})" for name, count in details.absorbed.items())
        found["Absorbed effects"] = ", ".join(each)
    if details.strata:
        found["Strata"] = f"{details.strata:,}, each with its own baseline hazard"
    if details.late_entry:
        found["At risk"] = "each row from its start to its stop"
    if details.trials:
        found["Response"] = "successes in its first column, and failures in its second"
    if details.weights == "sampling":
        found["Weights"] = "sampling weights, whose scale makes no difference"
    elif details.weights:
        found["Weights"] = (
            "precision weights: a row of weight w says as much as w rows. A sandwich would take "
            "them as sampling weights"
        )
    return found


def _method(details: Details) -> tuple[str, str]:
    """In words, and what it holds fixed beside the selection."""
    if is_tilted(details):
        can_probe = not (
            details.robust or details.weights or details.late_entry or details.randomize
        )
        text = TILTED + '; method="probes" simulates responses instead' * can_probe
        text = f"{text}. Here {COARSE}" if details.coarse else text
        return text, "the other terms' estimates and the residuals"
    text = METHODS[details.method, details.exact]
    held = families.named(details.family).words.held_fixed
    held = KINDS[details.kind].held_fixed if details.kind in KINDS else held
    if details.kind == "simulated":
        return "flow, learnt from the simulations alone", held
    return f"{details.method}: {COARSE}" if details.coarse else text, held


def _global_test(test: GlobalTest, sampler: str | None) -> str:
    parts = [f"p {p_text(test.p_value, '= ')} by rank among {test.draws:,} simulated selections"]
    if test.p_value * (test.draws + 1) < 1.5:
        parts[0] += ", which is the least that it can be"
    if sampler != "chains":  # they give the flow too few draws for chi-squared to hold
        parts.append(f"p {p_text(test.chi2_p_value, '= ')} by chi-squared")
    return "; ".join([*parts, f"naive p {p_text(test.naive_p_value, '= ')}"])


def _term_tests(result: Findings) -> str:
    if result.details.robust:
        return "tested along a ray, by Hotelling's T-squared"
    if result.details.exact:
        return "tested exactly, along a ray"
    if result.details.coarse or is_tilted(result.details):
        return "tested along a ray"
    error = result.terms.p_error[result.terms.df > 1].max()
    return (
        f"tested by rank among simulated selections, with a standard error of at most {error:.2g}"
    )


def _numerical_error(table: pd.DataFrame) -> str:
    parts = [f"{table.p_error.max():.2g} for a p-value"] * int(table.p_error.notna().any())
    errors = table[["ci_low_error", "ci_high_error"]].max(axis=1)
    lengths = table.ci_high - table.ci_low
    shares = (errors / lengths)[lengths < inf]
    if shares.notna().any():
        parts.append(f"{shares.max():.1%} of its length for an interval's end")
    return f"at most {', and '.join(parts)} (one standard error)" if parts else "not known"


def has_groups(result: Findings) -> bool:
    return bool((result.terms.df > 1).any())


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"
