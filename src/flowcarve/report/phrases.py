"""Phrases that say what an analysis conditioned on, what it assumes and what it guarantees.

The summary, the page, the captions and the exports share these phrases. `methods` joins them into a
paragraph for a paper, with its references. A regression takes some of its words from its family.
The other kinds of analysis take theirs from `KINDS`.

`Details` records how a result was made. In it, `target` is the option that says which model each
coefficient belongs to. `simultaneous` says that the terms were chosen by eye, `exact` that the
p-values have no numerical error, and `coarse` that a scan made few calls of the selector. `robust`
is empty unless the standard errors are from a sandwich.
"""

from dataclasses import dataclass

from flowcarve.analysis.findings import Details
from flowcarve.models import families


@dataclass(frozen=True)
class Kind:
    """The words for a kind of analysis that is not a regression.

    Attributes:
        heading: The start of the summary's heading. Its braces stand for the details' `rows`.
        opening: The first sentence of the methods paragraph, with braces for the same number.
        chosen_from: What the selector looked at.
        assumption: What the inference assumes.
        held_fixed: What is conditioned on besides the selection.
        no_questions: What to do instead of testing a hypothesis, or "" if contrasts can be tested.
    """

    heading: str
    opening: str
    chosen_from: str
    assumption: str
    held_fixed: str
    no_questions: str


KINDS = {
    "estimates": Kind(
        heading="{:,} estimates",
        opening="We selected among {:,} estimates",
        chosen_from="estimates",
        assumption="estimates that are normal and unbiased, with the covariance that was given",
        held_fixed="all that is uncorrelated with it",
        no_questions="Let your selector return the contrast.",
    ),
    "fit": Kind(
        heading="A fitted model of {:,} coefficients",
        opening="We selected terms from a fitted model of {:,} coefficients",
        chosen_from="estimates",
        assumption="estimates that are about normal and unbiased, with the fit's covariance",
        held_fixed="all that is uncorrelated with it",
        no_questions="",
    ),
    "simulated": Kind(
        heading="A simulated model, {:,} simulations for each parameter",
        opening="We simulated the model {:,} times for each parameter",
        chosen_from="data",
        assumption="that the simulator describes the data at some value of its parameters",
        held_fixed="the rest of the statistic",
        no_questions="Make the contrast one of your simulator's parameters.",
    ),
}

# What each coefficient is, under each target.
TARGETS = {
    "selected": "adjusted for the other selected terms, and for no other",
    "full": "adjusted for every candidate, selected or not",
    "adjusted": (
        "adjusted for any kept terms, for the columns that predict its own term, and for the "
        "selected columns that have clear effects"
    ),
    "marginal": "adjusted for the kept terms, and for no other",
}
BY_EYE = (
    "The terms were chosen by eye, so the p-values and intervals are simultaneous over all the "
    "coefficients of the model with every candidate"
)
OUTSIDE = (
    "An estimate can lie outside its selective interval, since that of a term which was only just "
    "selected is biased."
)
MOST_CANDIDATES_NAMED = 25
RELAXED = "The hybrid method relaxes that conditioning, so as to bound the intervals' length"
AT_RANDOM = "missing at random"
CORRECTED = "the estimate less most of the bias that the selection adds to it"
# The authors, year and source of each work that can be cited. A capitalised key names a selector.
WORKS = {
    "flow": ("Liu and Panigrahi", 2025, "arXiv:2506.01150"),
    "exact": ("Lee, Sun, Sun and Taylor", 2016, "Annals of Statistics 44, 907-927"),
    "tilted": ("Taylor and Tibshirani", 2018, "Canadian Journal of Statistics 46, 41-61"),
    "each": ("Liu, Markovic and Tibshirani", 2018, "arXiv:1801.09037"),
    "adjusted": (
        "Belloni, Chernozhukov and Hansen",
        2014,
        "Review of Economic Studies 81, 608-650",
    ),
    "carving": ("Panigrahi, Fry and Taylor", 2024, "Biometrika 111, 1109-1127"),
    "hybrid": ("McCloskey", 2024, "Biometrika 111, 109-127"),
    "pairs": (
        "Gao, Bien and Witten",
        2024,
        "Journal of the American Statistical Association 119, 332-342",
    ),
    "features": ("Chen and Gao", 2025, "Biostatistics 26, kxae046"),
    "quadratic": ("Lawless and Singhal", 1978, "Biometrics 34, 318-327"),
    "pooling": ("Barnard and Rubin", 1999, "Biometrika 86, 948-955"),
    "Outliers": (
        "Chen and Bien",
        2020,
        "Journal of Computational and Graphical Statistics 29, 323-334",
    ),
    "Winner": (
        "Andrews, Kitagawa and McCloskey",
        2024,
        "Quarterly Journal of Economics 139, 305-358",
    ),
}


def is_tilted(details: Details) -> bool:
    """Return whether the method scanned a tilted likelihood.

    That is the large-sample form of the direct method, for a family that is not linear.
    """
    is_straight = families.named(details.family).is_linear or details.by_estimates
    return details.method == "direct" and not is_straight


def event(details: Details) -> str:
    """Return a phrase for the selection event that the inference conditions on."""
    if details.target == "selected":
        return details.event
    if details.event.endswith(" these terms"):
        text = f"{details.event.removesuffix(' these terms')} the term that is tested"
    else:
        text = f"{details.event}, separately for each term"
    if details.target == "adjusted":
        text += ", and the same effects being clear"
    return text


def assumption(details: Details) -> str:
    """Return a phrase for what the inference assumes, to follow "This assumes"."""
    if details.kind in KINDS:
        return KINDS[details.kind].assumption
    text = _assumption_on_rows(details)
    return f"{text}, and values that are {AT_RANDOM}" if details.imputations else text


def _assumption_on_rows(details: Details) -> str:
    if details.groups:
        return "normal random effects, and independent normal errors of equal variance"
    if details.robust:
        units = "clusters" if details.clustered else "rows"
        return f"independent {units}, and enough of them for the estimates to be nearly normal"
    if details.weights and families.named(details.family).is_linear:
        return "independent rows with normal errors whose variances are sigma^2 over their weights"
    return f"independent rows{families.named(details.family).words.assumption}"


def meaning(details: Details) -> str:
    """Return a phrase for what the coefficients mean, to follow "Each coefficient is"."""
    return details.meaning or TARGETS[details.target]


def guarantee(details: Details) -> str:
    """Return a sentence, without its full stop, on how often the intervals cover."""
    if details.simultaneous:
        return f"All the intervals cover together about {100 * details.level:g}% of the time"
    if details.hybrid:
        among = "on average over the selections that could have been made"
    elif details.target != "selected" or details.kind == "estimates":
        among = "among data sets in which its term is selected"
    else:
        among = "among data sets that lead to the same selection"
    # A variance that was given with degrees of freedom is itself an estimate.
    source = details.sigma_source
    is_known = source.startswith("given") and "freedom" not in source and not details.by_estimates
    covers_exactly = details.exact and is_known
    about = "" if covers_exactly else "about "
    return f"Each interval covers {about}{100 * details.level:g}% of the time {among}"


class Citations:
    """A collector of the works that one paragraph cites, which lists them at its end."""

    def __init__(self) -> None:
        self.references: list[str] = []

    def __call__(self, key: str) -> str:
        """Return the citation for a key of `WORKS`, after a space, and record its reference."""
        authors, year, where = WORKS[key]
        self.references.append(f"{authors} ({year}), {where}.")
        return f" ({authors}, {year})"

    def paragraph(self, *sentences: str) -> str:
        """Return the sentences joined by full stops, and then the references in sorted order."""
        references = f" References: {' '.join(sorted(self.references))}" if self.references else ""
        return f"{'. '.join(sentences)}.{references}"


def what_was_fitted(details: Details) -> str:
    """Return a sentence, without its full stop, on the model, the data's size and the design."""
    if details.kind in KINDS:
        return KINDS[details.kind].opening.format(details.rows)
    return f"We fitted {_describe_model(details)}{_describe_design(details)}"


def candidates(details: Details) -> list[str]:
    """Return a list of one sentence, without its full stop, on the candidates. It may be empty."""
    names = details.candidates
    if len(names) > MOST_CANDIDATES_NAMED:
        return [f"There were {len(names):,} candidate terms"]
    if len(names) < 2:
        return []
    return [f"The candidate terms were {', '.join(names[:-1])} and {names[-1]}"]


def methods(details: Details) -> str:
    """Return a paragraph for a paper's methods section, with its references."""
    opening = ". ".join([what_was_fitted(details), *candidates(details)])
    cite = Citations()
    if details.imputations:
        opening += (
            f". Missing values were imputed {details.imputations} times"
            f"{f' by {details.imputer}' if details.imputer else ''}, and the fits were pooled by "
            f"Rubin's rules, with small-sample degrees of freedom{cite('pooling')}"
        )
    if details.simultaneous:
        return cite.paragraph(
            f"{opening}. {BY_EYE}. Each coefficient is {meaning(details)}. {guarantee(details)}, "
            f"assuming {assumption(details)}. We used flowcarve {details.version}"
        )
    if details.by_estimates:
        opening += (
            ". Terms were selected on the quadratic approximation to the likelihood of the model "
            f"with every candidate{cite('quadratic')}"
        )
    conditioned_on = event(details)
    if details.selector in WORKS:
        conditioned_on += cite(details.selector)
    if details.target != "selected":
        conditioned_on += cite("each")
    sentences = [
        opening,
        f"P-values and {100 * details.level:g}% confidence intervals allow for the choices that "
        f"were made from the data, by conditioning on {conditioned_on}",
    ]
    if details.randomize:
        sentences.append(
            f"The selection was made on the data plus noise of {details.randomize:g} times their "
            f"variance{cite('carving')}"
        )
    if details.hybrid:
        hybrid = f"{RELAXED}{cite('hybrid')}"
        if details.widened:
            hybrid += ", and each is widened to hold the naive one"
        sentences.append(hybrid)
    coefficients = f"Each coefficient is {meaning(details)}"
    if details.target == "adjusted":
        coefficients += cite("adjusted")
    method = _describe_method(details, cite)
    sentences += [
        coefficients,
        f"{guarantee(details)}, assuming {assumption(details)}",
        f"We used {method}, with seed {details.seed} in flowcarve {details.version}, "
        f"which implements flexible selective inference{cite('flow')}",
    ]
    return cite.paragraph(*sentences)


def _describe_method(details: Details, cite: Citations) -> str:
    """Return a phrase for how the p-values and intervals were computed, with any citation."""
    scan = "scan of the selection region"
    if is_tilted(details):
        return f"a large-sample {scan}{cite('tilted')}"
    if details.method == "direct" and details.coarse:
        return f"a coarse {scan}{cite('exact')}"
    if details.method == "direct" and details.exact:
        return f"a {scan}{cite('exact')}"
    monte_carlo = "repeating the selection on simulated responses"
    if details.method == "flow":
        return f"{monte_carlo}, with a normalizing flow"
    return monte_carlo


def _describe_model(details: Details) -> str:
    """Return a phrase such as "a Cox regression to 200 observations (80 events)"."""
    name = families.named(details.family).words.regression
    if name not in ("Poisson", "Cox"):
        name = name.lower()
    of = f" of {details.response}" if details.response else ""
    kind = f"mixed model{of}, by REML," if details.groups else f"regression{of}"
    text = f"a {name} {kind} to {details.rows:,} observations"
    if details.events:
        text += f" ({details.events:,} events)"
    if details.trials:
        text += f" ({details.trials:,} trials)"
    dropped = []
    if details.incomplete_rows:
        dropped.append(f"{details.incomplete_rows:,} with missing values")
    if details.dropped_rows is not None:
        dropped.append(f"{len(details.dropped_rows):,} as outlying")
    return f"{text}, after dropping {' and '.join(dropped)}" if dropped else text


def _describe_design(details: Details) -> str:
    """Return a clause such as ", with 3 strata and an offset", or "" for a plain design."""
    parts = []
    if details.kept:
        parts.append(f"{', '.join(details.kept)} in every model")
    if details.absorbed:
        parts.append(f"fixed effects of {' and '.join(details.absorbed)}")
    if details.groups:
        for group in details.groups:
            effects = [a for g, a, b, _ in details.variance_components if g == group and a == b]
            parts.append(f"random effects for each {group} ({', '.join(effects)})")
        parts.append("Satterthwaite's degrees of freedom")
    if details.strata:
        parts.append(f"{details.strata} strata")
    if details.events:
        parts.append("Efron's rule for tied times")
    if details.late_entry:
        parts.append("delayed entry")
    if details.offset:
        parts.append("an offset")
    if details.weights:
        parts.append(f"{details.weights} weights")
    if details.robust:
        sandwich = "cluster-robust (CR3)" if details.clustered else "robust (HC2)"
        parts.append(f"{sandwich} standard errors")
    if not parts:
        return ""
    if len(parts) == 1:
        return f", with {parts[0]}"
    return f", with {', '.join(parts[:-1])} and {parts[-1]}"
