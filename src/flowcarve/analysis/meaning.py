"""Notes and warnings on coefficients that do not mean what their names suggest.

A term is a group of columns, such as the indicators of a factor's levels. A selector may keep only
some of those columns, or keep an interaction without its parents, the terms that it is a product
of. The coefficients that remain then have another meaning, which `Meaning` puts into words.

`with_models` records in the details what each coefficient is compared with and adjusted for.

A `Design` is a matrix with the name and the term of each column. A `Term` has a set of `factors`,
so `a.factors < b.factors` says that a is a parent of b. Its `needs` are the other terms without
which its coding lacks a column. The argument `target` names the kind of model: "selected", "full",
"adjusted" or "marginal". `asked` holds the reported columns and their fits.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from flowcarve.analysis.findings import Details
from flowcarve.analysis.targets import Targets
from flowcarve.analysis.term_models import TermFit
from flowcarve.core.arrays import Floats, spans, standardise
from flowcarve.data.design import Design
from flowcarve.data.encoding import Term, levels_of
from flowcarve.data.text import spelt
from flowcarve.selection.base import Setting

SPANNED = 1e-7  # the model spans a standardised column if less than this is left of it
MOST_LISTED = 8  # names in one message
OWN_MODEL = "each term's own model"
# The meaning of a coefficient under the full target, if its model is that of a Type II test.
TYPE_TWO = (
    "adjusted for every candidate, selected or not, except the unselected terms that contain it, "
    "such as its square or its interactions"
)


@dataclass(frozen=True)
class Meaning:
    """What the user must be told about the meaning of the coefficients.

    Attributes:
        notes: What some coefficients mean, given what was left out.
        warnings: For each column whose coefficient has no plain meaning, the reason.
    """

    notes: tuple[str, ...]
    warnings: dict[str, str]

    @classmethod
    def of(cls, design: Design, setting: Setting) -> "Meaning":
        """Return the notes and warnings for a model that has the columns of `design`."""
        dataset = setting.dataset
        intercept = setting.family.intercept
        owners = np.array(design.terms, dtype=object)
        terms = dataset.encoded.terms
        references = {column.name: repr(column.reference) for column in dataset.text_columns}
        present = set(owners)
        ones = np.ones(len(design.matrix))
        has_constant = intercept or spans(standardise(design.matrix, centre=False), ones)
        notes: list[str] = []
        warnings: dict[str, str] = {}
        # `owner` is the term's key in the encoding. `selected` has the term's columns in this
        # model, and `whole` has all its columns.
        for owner, term in terms.items():
            if term.name not in present:
                continue
            selected = design.part(np.flatnonzero(owners == term.name))
            whole = dataset.data.X.part(np.flatnonzero(dataset.encoded.owners == owner))
            if len(term.factors) > 1:
                absent = [other for other in terms.values() if other.name not in present]
                notes += _notes_on_lost_parents(term, absent)
            for name in sorted(term.needs - present):
                lost = f"{name} was left out, which fixes one level of {term.name} at 0: keep it"
                warnings |= dict.fromkeys(selected.names, lost)
            if term.name in references and not has_constant:
                notes.append(
                    f"With no intercept, level {references[term.name]} of {term.name} is fixed at "
                    f'0. A formula with "0 + {term.name}" gives each level a coefficient.'
                )
            if len(whole.names) > 1 and selected.names != whole.names:
                warnings |= _warnings_on_confounding(whole, design, intercept)
                if not warnings.keys() & set(selected.names):
                    notes += _notes_on_partial_term(selected, whole, references, intercept)
        return cls(tuple(notes), warnings)

    @classmethod
    def of_targets(cls, target: str, asked: Targets, setting: Setting) -> "Meaning":
        """Return the notes and warnings for all the models that were fitted for this target."""
        if target == "selected":
            return cls.of(asked.design, setting)
        notes = list(_notes_on_lost_columns(asked.fits))
        warnings = cls._of_marginal(asked.design, setting) if target == "marginal" else {}
        for fit in asked.fits:
            names = [tested.name for tested in fit.model.targets]
            if target == "adjusted":
                notes += fit.noise.notes
            if fit.warning:
                warnings |= dict.fromkeys(names, fit.warning)
            # A fit has a `limit` if it dropped columns whose estimates are infinite.
            if target != "marginal" and not np.any(fit.limit):
                is_fitted = np.isin(fit.design.names, fit.model.names)
                meaning = cls.of(fit.design.part(np.flatnonzero(is_fitted)), setting)
                if not fit.lost.names:
                    notes += meaning.notes
                warnings |= {
                    name: meaning.warnings[name] for name in names if name in meaning.warnings
                }
        return cls(tuple(dict.fromkeys(notes)), warnings)

    @staticmethod
    def _of_marginal(design: Design, setting: Setting) -> dict[str, str]:
        """Return warnings for the terms whose marginal model leaves out their parents."""
        terms = setting.dataset.encoded.terms.values()
        warnings: dict[str, str] = {}
        absent = [term for term in terms if term.name not in setting.kept_columns.terms]
        for term in absent:
            needs = [
                other.name
                for other in absent
                if other.factors < term.factors or other.name in term.needs
            ]
            if needs:
                text = (
                    f"it is not adjusted for {_listed(needs)}, so it depends on the reference "
                    'levels and on where each predictor has its 0: use target="full"'
                )
                pairs = zip(design.names, design.terms, strict=True)
                warnings |= {name: text for name, owner in pairs if owner == term.name}
        return warnings


def _notes_on_lost_columns(fits: list[TermFit]) -> Iterator[str]:
    """Yield a note for each set of columns that some models lack."""
    # The key is the lost columns, and whether an infinite estimate was the cause. The value has the
    # columns that are tested in the models that lost them.
    tested: dict[tuple[tuple[str, ...], bool], list[str]] = {}
    for fit in fits:
        if fit.lost.names:
            key = fit.lost.names, bool(np.any(fit.limit))
            tested.setdefault(key, []).extend(target.name for target in fit.model.targets)
    for (lost, is_separated), names in tested.items():
        if is_separated:
            yield (
                f"There is no finite estimate of {_listed(list(lost))}, as when a level has no "
                "events. The rows that this separates say nothing of the other coefficients."
            )
        else:
            yield (
                f"The model of {_listed(names)} leaves out {_listed(list(lost))}, which its other "
                "columns span."
            )


def _notes_on_lost_parents(term: Term, absent: list[Term]) -> Iterator[str]:
    """Yield a note if the term is an interaction, and some of its parents are `absent`."""
    parents = [other.name for other in absent if other.factors < term.factors]
    if parents:
        yield (
            f"{term.name} was selected without {_listed(parents)}. So it is not a contrast beside "
            "those, and it depends on the reference levels and on where each predictor has its 0."
        )


def _notes_on_partial_term(
    selected: Design, whole: Design, references: dict[str, str], intercept: bool
) -> Iterator[str]:
    """Yield a note on a term that has the columns of `whole`, of which only some were selected."""
    term = whole.terms[0]
    Z = whole.matrix
    if not (is_factor(Z) and is_factor(selected.matrix)):
        used = whole.part(np.flatnonzero(Z.any(axis=0)))
        lost = [name for name in used.names if name not in selected.names]
        if lost:
            yield (
                f"Of the term {term}, {_listed(lost)} was left out, and so is fixed at 0. The "
                "other coefficients are not those of the whole term."
            )
        return
    rest = ~selected.matrix.any(axis=1)  # the rows at a level that was not selected
    pooled = [_level(whole.names[j], term) for j in np.flatnonzero(Z[rest].any(axis=0))]
    if not pooled:
        return
    if not Z[rest].any(axis=1).all():  # a row of zeros is at the reference level
        pooled.insert(0, references.get(term, "the reference level"))
    if intercept:
        together = " together" if len(pooled) > 1 else ""
        others = f", so each is compared with {_listed(pooled)}{together}"
    else:
        others = f". The others are {_listed(pooled)}"
    yield f"Only some levels of {term} were selected{others}."


def _warnings_on_confounding(whole: Design, design: Design, intercept: bool) -> dict[str, str]:
    """Return warnings if other terms of `design` stand in for a lost column of the term `whole`.

    Each coefficient that takes part is then a mixture of those terms' effects.
    """
    term = whole.terms[0]
    Z = standardise(design.matrix, intercept)
    lost = whole.part(np.flatnonzero(~np.isin(whole.names, design.names)))
    columns = standardise(lost.matrix, intercept)
    # Regress each lost column on the model. If that fit is exact, the columns in it take part.
    weights = np.linalg.lstsq(Z, columns)[0]
    is_spanned = np.sqrt(((columns - Z @ weights) ** 2).mean(axis=0)) < SPANNED
    takes_part = (np.abs(weights[:, is_spanned]) > 1e-5).any(axis=1)
    mixed = design.part(np.flatnonzero(takes_part))
    others = [name for name in dict.fromkeys(mixed.terms) if name != term]
    if not others:
        return {}
    text = (
        f"the data cannot tell {term} from {_listed(others)}, so this coefficient is a mixture of "
        "their effects: leave one out, or merge levels"
    )
    return dict.fromkeys(mixed.names, text)


def is_factor(Z: Floats) -> bool:
    """Return whether the columns are indicators, of which no row has more than one."""
    return bool(np.isin(Z, (0, 1)).all() and Z.sum(axis=1).max() <= 1)


def _level(column: str, term: str) -> str:
    """Return the quoted level of a column named "term[level]", or else the column's name."""
    return repr(column[len(term) + 1 : -1]) if column.startswith(f"{term}[") else column


def _listed(names: list[str]) -> str:
    """Return the names as "a, b and c". A long list ends with a count of the rest."""
    if len(names) > MOST_LISTED:
        names = [*names[: MOST_LISTED - 1], f"{len(names) - MOST_LISTED + 1} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def with_models(details: Details, asked: Targets, setting: Setting) -> Details:
    """Return the details with what each coefficient is compared with and adjusted for."""
    reported = asked.design if details.target == "selected" else asked.tested
    details = replace(details, references=_references(reported, setting), owners=asked.design.terms)
    if details.target == "adjusted":
        return _with_own_models(details, asked)
    if details.target != "full" or details.meaning:
        return details
    assert asked.term_models
    every_term = set(asked.term_models.candidates.terms)
    if all(every_term <= set(fit.design.terms) for fit in asked.fits):
        return details
    return replace(details, meaning=TYPE_TWO)


def _with_own_models(details: Details, asked: Targets) -> Details:
    """Return the details of the adjusted target, where each term has its own model and noise."""
    adjusted_for = {}
    for term, fit in zip(dict.fromkeys(asked.design.terms), asked.fits, strict=True):
        pairs = zip(fit.design.names, fit.design.terms, strict=True)
        adjusted_for[term] = tuple(name for name, owner in pairs if owner != term)
    from_own_model = f"from the residuals of {OWN_MODEL}"
    details = replace(details, adjusted_for=adjusted_for, dispersion=None, dispersion_source="")
    if details.robust:
        # The text is "<kind>, from <residuals>, on <degrees of freedom>". Replace its middle.
        kind, _, rest = details.robust.partition(", from")
        degrees_of_freedom = rest.rpartition(",")[2]
        return replace(details, robust=f"{kind}, {from_own_model},{degrees_of_freedom}")
    if details.sigma_source.startswith("estimated"):
        source = f"{details.sigma_source}; but each standard error comes {from_own_model}"
        return replace(details, sigma_source=source)
    return details


def _references(design: Design, setting: Setting) -> dict[str, tuple[str, ...]]:
    """Return the levels that have no column, for each factor among these columns."""
    predictors = setting.dataset.predictors
    owners = np.array(design.terms, dtype=object)
    present = set(design.terms)
    references = {}
    for term in setting.dataset.encoded.terms.values():
        if term.name not in present:
            continue
        columns = design.part(np.flatnonzero(owners == term.name))
        if not (columns.names[0].startswith(f"{term.name}[") and is_factor(columns.matrix)):
            continue
        names = term.predictors
        rest = ~columns.matrix.any(axis=1)  # the rows at a level that has no column
        if len(names) == 1 and rest.any() and predictors.is_factor(names[0]):
            levels = levels_of(predictors.column(names[0])[rest].dropna())
            references[term.name] = tuple(map(spelt, levels))
    return references
