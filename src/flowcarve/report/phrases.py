"""The words for each kind of analysis that is not a regression, whose family has its own.

What was conditioned on and assumed, in words; and a paragraph of that for a paper.
"""

from dataclasses import dataclass

from flowcarve.analysis.findings import Details
from flowcarve.models import families


@dataclass(frozen=True)
class Kind:
    """`{}` stands for the details' `rows`."""

    heading: str
    opening: str  # of the methods paragraph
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
    "simulated": Kind(
        heading="A simulated model, {:,} simulations for each parameter",
        opening="We simulated the model {:,} times for each parameter",
        chosen_from="data",
        assumption="that the simulator describes the data at some value of its parameters",
        held_fixed="the rest of the statistic",
        no_questions="Make the contrast one of your simulator's parameters.",
    ),
}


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
CORRECTED = (
    "the estimate less its selection bias, which is taken at the value that a first such "
    "correction gives"
)
# By who wrote it, the year and where it is.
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
    return details.method == "direct" and not families.named(details.family).is_linear


def event(details: Details) -> str:
    if details.target == "selected":
        return details.event
    also = ", and the same effects being clear" * (details.target == "adjusted")
    return f"{details.event}, one term at a time{also}"


def assumption(details: Details) -> str:
    if details.kind in KINDS:
        return KINDS[details.kind].assumption
    if details.robust:
        units = "clusters" if details.clustered else "rows"
        return f"independent {units}, and enough of them for the estimates to be nearly normal"
    if details.weights and families.named(details.family).is_linear:
        return "independent rows with normal errors whose variances are sigma^2 over their weights"
    return f"independent rows{families.named(details.family).words.assumption}"


def meaning(details: Details) -> str:
    """Of each coefficient."""
    return details.meaning or TARGETS[details.target]


def guarantee(details: Details) -> str:
    if details.simultaneous:
        return f"All the intervals cover together about {100 * details.level:g}% of the time"
    among = "among data sets that lead to the same selection"
    if details.target != "selected" or details.kind == "estimates":
        among = "among data sets in which its term is selected"
    if details.hybrid:
        among = "on average over the selections that could have been made"
    about = (
        ""
        if details.exact
        and details.sigma_source.startswith("given")
        and "freedom" not in details.sigma_source
        else "about "
    )
    return f"Each interval covers {about}{100 * details.level:g}% of the time {among}"


class Citations:
    """Called with a key of `WORKS`, it gives the citation, and keeps the reference."""

    def __init__(self) -> None:
        self.references: list[str] = []

    def __call__(self, key: str) -> str:
        authors, year, where = WORKS[key]
        self.references.append(f"{authors} ({year}), {where}.")
        return f" ({authors}, {year})"

    def paragraph(self, *sentences: str) -> str:
        return f"{'. '.join(sentences)}. References: {' '.join(sorted(self.references))}"


def methods(details: Details) -> str:
    opening = f"We fitted {_model(details)}{_design(details)}"
    if details.kind in KINDS:
        opening = KINDS[details.kind].opening.format(details.rows)
    if details.simultaneous:
        return (
            f"{opening}. {BY_EYE}. Each coefficient is {meaning(details)}. {guarantee(details)}, "
            f"assuming {assumption(details)}. They were found in flowcarve {details.version}."
        )
    cite = Citations()
    own = cite(details.selector) if details.selector in WORKS else ""
    own += cite("each") if details.target != "selected" else ""
    sentences = [
        opening,
        f"P-values and {100 * details.level:g}% confidence intervals allow for the choices that "
        f"were made from the data, by conditioning on {event(details)}{own}",
    ]
    if details.randomize:
        sentences.append(
            f"The selection was made on the data plus noise of {details.randomize:g} times their "
            f"variance{cite('carving')}"
        )
    if details.hybrid:
        widened = ", and each is widened to hold the naive one" * details.widened
        sentences.append(
            f"The intervals' length is bounded by the hybrid method{cite('hybrid')}{widened}"
        )
    how, scan = "repeating the selection on simulated responses", "scan of the selection region"
    if is_tilted(details):
        how = f"a large-sample {scan}{cite('tilted')}"
    elif details.method == "direct" and (details.exact or details.coarse):
        how = f"a {'coarse ' * details.coarse}{scan}{cite('exact')}"
    elif details.method == "flow":
        how += ", with a normalizing flow"
    sentences += [
        f"Each coefficient is {meaning(details)}"
        + (cite("adjusted") if details.target == "adjusted" else ""),
        f"{guarantee(details)}, assuming {assumption(details)}",
        f"They were found by {how}, with seed {details.seed} in flowcarve {details.version}, which "
        f"implements flexible selective inference{cite('flow')}",
    ]
    return cite.paragraph(*sentences)


def _model(details: Details) -> str:
    name = families.named(details.family).words.regression
    text = f"a {name if name in ('Poisson', 'Cox') else name.lower()} regression to "
    text += f"{details.rows:,} observations"
    counts = {"events": details.events, "trials": details.trials}
    text += "".join(f" ({count:,} {units})" for units, count in counts.items() if count)
    if details.dropped_rows is not None:
        text += f", after dropping {len(details.dropped_rows):,} as outlying"
    return text


def _design(details: Details) -> str:
    errors = "cluster-robust (CR3)" if details.clustered else "robust (HC2)"
    parts = {
        f"{', '.join(details.kept)} in every model": details.kept,
        f"fixed effects of {' and '.join(details.absorbed)}": details.absorbed,
        f"{details.strata} strata": details.strata,
        "delayed entry": details.late_entry,
        "an offset": details.offset,
        f"{details.weights} weights": details.weights,
        f"{errors} standard errors": details.robust,
    }
    *first, last = [text for text, is_given in parts.items() if is_given] or [""]
    return last and f", with {' and '.join(filter(None, [', '.join(first), last]))}"
