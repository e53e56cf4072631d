"""Coefficients that do not mean what their names suggest, because of what was left out."""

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

SPANNED = 1e-7  # what is left of a standardised column that the model spans
MOST_LISTED = 8
OWN_MODEL = "each term's own model"
TYPE_TWO = (
    "adjusted for every candidate, selected or not, except the unselected terms that contain it, "
    "such as its square or its interactions"
)


@dataclass(frozen=True)
class Meaning:
    """`notes` say what a coefficient means now. `warnings` are for those with no plain meaning."""

    notes: tuple[str, ...]
    warnings: dict[str, str]

    @classmethod
    def of(cls, design: Design, setting: Setting) -> "Meaning":
        dataset, intercept = setting.dataset, setting.family.intercept
        owners = np.array(design.terms, dtype=object)
        terms = dataset.encoded.terms
        references = {column.name: repr(column.reference) for column in dataset.text_columns}
        present, ones = set(owners), np.ones(len(design.matrix))
        has_constant = intercept or spans(standardise(design.matrix, centre=False), ones)
        notes: list[str] = []
        warnings: dict[str, str] = {}
        for owner, term in ((k, term) for k, term in terms.items() if term.name in present):
            own = design.part(np.flatnonzero(owners == term.name))
            whole = dataset.data.X.part(np.flatnonzero(dataset.encoded.owners == owner))
            if len(term.factors) > 1:
                notes += _lost_parents(term, [t for t in terms.values() if t.name not in present])
            for name in sorted(term.needs - present):
                lost = f"{name} was left out, which fixes one level of {term.name} at 0: keep it"
                warnings |= dict.fromkeys(own.names, lost)
            if term.name in references and not has_constant:
                notes.append(
                    f"With no intercept, level {references[term.name]} of {term.name} is fixed at "
                    f'0. A formula with "0 + {term.name}" gives each level a coefficient.'
                )
            if len(whole.names) > 1 and own.names != whole.names:
                warnings |= _confounded(whole, design, intercept)
                if not warnings.keys() & set(own.names):
                    notes += _partly(own, whole, references, intercept)
        return cls(tuple(notes), warnings)

    @classmethod
    def of_targets(cls, target: str, asked: Targets, setting: Setting) -> "Meaning":
        if target == "selected":
            return cls.of(asked.design, setting)
        notes = list(_lost_columns(asked.fits))
        warnings = cls._of_marginal(asked.design, setting) if target == "marginal" else {}
        for fit in asked.fits:
            names = [each.name for each in fit.model.targets]
            notes += fit.noise.notes if target == "adjusted" else ()
            warnings |= dict.fromkeys(names if fit.warning else (), fit.warning)
            if target != "marginal" and not np.any(fit.limit):
                model = fit.design.part(np.flatnonzero(np.isin(fit.design.names, fit.model.names)))
                own = cls.of(model, setting)
                notes += () if fit.lost.names else own.notes
                warnings |= {name: own.warnings[name] for name in names if name in own.warnings}
        return cls(tuple(dict.fromkeys(notes)), warnings)

    @staticmethod
    def _of_marginal(design: Design, setting: Setting) -> dict[str, str]:
        """Return warnings for the terms whose marginal model leaves out their parents."""
        terms = setting.dataset.encoded.terms.values()
        warnings: dict[str, str] = {}
        absent = [term for term in terms if term.name not in setting.kept_columns.terms]
        for term in absent:
            needs = [t.name for t in absent if t.factors < term.factors or t.name in term.needs]
            if needs:
                text = (
                    f"it is not adjusted for {_listed(needs)}, so it depends on the reference "
                    'levels and on where each predictor has its 0: use target="full"'
                )
                pairs = zip(design.names, design.terms, strict=True)
                warnings |= {name: text for name, owner in pairs if owner == term.name}
        return warnings


def _lost_columns(fits: list[TermFit]) -> Iterator[str]:
    """Yield a note for each set of columns that some models lack."""
    tested: dict[tuple[tuple[str, ...], bool], list[str]] = {}
    for fit in (fit for fit in fits if fit.lost.names):
        own = tested.setdefault((fit.lost.names, bool(np.any(fit.limit))), [])
        own += [target.name for target in fit.model.targets]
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


def _lost_parents(term: Term, absent: list[Term]) -> Iterator[str]:
    if parents := [other.name for other in absent if other.factors < term.factors]:
        yield (
            f"{term.name} was selected without {_listed(parents)}. So it is not a contrast beside "
            "those, and it depends on the reference levels and on where each predictor has its 0."
        )


def _partly(
    own: Design, whole: Design, references: dict[str, str], intercept: bool
) -> Iterator[str]:
    """A term of which only `own` was selected."""
    term, Z = whole.terms[0], whole.matrix
    if not (is_factor(Z) and is_factor(own.matrix)):
        used = whole.part(np.flatnonzero(Z.any(axis=0)))
        if lost := [name for name in used.names if name not in own.names]:
            yield (
                f"Of the term {term}, {_listed(lost)} was left out, and so is fixed at 0. The "
                "other coefficients are not those of the whole term."
            )
        return
    rest = ~own.matrix.any(axis=1)
    if pooled := [_level(whole.names[j], term) for j in np.flatnonzero(Z[rest].any(axis=0))]:
        if not Z[rest].any(axis=1).all():
            pooled.insert(0, references.get(term, "the reference level"))
        together = " together" if len(pooled) > 1 else ""
        others = f", so each is compared with {_listed(pooled)}{together}"
        if not intercept:
            others = f". The others are {_listed(pooled)}"
        yield f"Only some levels of {term} were selected{others}."


def _confounded(whole: Design, design: Design, intercept: bool) -> dict[str, str]:
    """If other terms stand in for a column of this one, no coefficient among them is its own."""
    term, Z = whole.terms[0], standardise(design.matrix, intercept)
    lost = whole.part(np.flatnonzero(~np.isin(whole.names, design.names)))
    columns = standardise(lost.matrix, intercept)
    weights = np.linalg.lstsq(Z, columns)[0]
    is_spanned = np.sqrt(((columns - Z @ weights) ** 2).mean(axis=0)) < SPANNED
    mixed = design.part(np.flatnonzero((np.abs(weights[:, is_spanned]) > 1e-5).any(axis=1)))
    if not (others := [name for name in dict.fromkeys(mixed.terms) if name != term]):
        return {}
    text = (
        f"the data cannot tell {term} from {_listed(others)}, so this coefficient is a mixture of "
        "their effects: leave one out, or merge levels"
    )
    return dict.fromkeys(mixed.names, text)


def is_factor(Z: Floats) -> bool:
    return bool(np.isin(Z, (0, 1)).all() and Z.sum(axis=1).max() <= 1)


def _level(column: str, term: str) -> str:
    return repr(column[len(term) + 1 : -1]) if column.startswith(f"{term}[") else column


def _listed(names: list[str]) -> str:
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
    every = set(asked.term_models.candidates.terms)
    if all(every <= set(fit.design.terms) for fit in asked.fits):
        return details
    return replace(details, meaning=TYPE_TWO)


def _with_own_models(details: Details, asked: Targets) -> Details:
    """The adjusted target has a model for each term, and estimates the noise in each."""
    adjusted_for = {}
    for term, fit in zip(dict.fromkeys(asked.design.terms), asked.fits, strict=True):
        pairs = zip(fit.design.names, fit.design.terms, strict=True)
        adjusted_for[term] = tuple(name for name, owner in pairs if owner != term)
    own = f"from the residuals of {OWN_MODEL}"
    details = replace(details, adjusted_for=adjusted_for, dispersion=None, dispersion_source="")
    if details.robust:
        kind, _, degrees_of_freedom = details.robust.partition(", from")
        return replace(details, robust=f"{kind}, {own},{degrees_of_freedom.rpartition(',')[2]}")
    if details.sigma_source.startswith("estimated"):
        source = f"{details.sigma_source}; but each standard error comes {own}"
        return replace(details, sigma_source=source)
    return details


def _references(design: Design, setting: Setting) -> dict[str, tuple[str, ...]]:
    """For each factor among these columns, the levels that have none."""
    predictors, owners, found = setting.dataset.predictors, np.array(design.terms, dtype=object), {}
    present = set(design.terms)
    for term in (t for t in setting.dataset.encoded.terms.values() if t.name in present):
        own = design.part(np.flatnonzero(owners == term.name))
        if own.names[0].startswith(f"{term.name}[") and is_factor(own.matrix):
            names, rest = term.predictors, ~own.matrix.any(axis=1)
            if len(names) == 1 and rest.any() and predictors.is_factor(names[0]):
                found[term.name] = tuple(
                    map(spelt, levels_of(predictors.column(names[0])[rest].dropna()))
                )
    return found
