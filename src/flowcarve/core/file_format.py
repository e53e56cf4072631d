"""The names under which records and their fields are stored in a file.

A record is a stored dataclass. Its names here are the file format, and never change. The class and
its attributes may be renamed, since the decorator `stored` ties the class to its record, and its
fields to the record's names by position.

To add a field, put it last, give it a default, and raise `FORMAT_VERSION`. Each version added:

1. Samples, flows and results.
2. A result's text columns.
3. Markov chains. A result's joint set, its terms and their null laws.
4. A result's dispersion, offset and events.
5. Its target, and whether its intervals are hybrid.
6. Its kind, its design, its selector and what that chose. Results of clusters.
7. Standard errors, corrected estimates, what each term is adjusted for, and whether the intervals
   are simultaneous. Imputations and variance components. A result of clusters no longer holds the
   coordinates of its rows.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

FORMAT_VERSION = 7
RECORDS = {
    "Details": (
        "family", "method", "exact", "level", "seed", "rows", "columns", "intercept", "event",
        "sigma", "sigma_source", "randomize", "classes", "notes", "version", "data_sha256",
        "training", "text_columns", "samplers", "kept", "robust", "clustered", "dispersion",
        "dispersion_source", "offset", "events", "coarse", "target", "hybrid", "weights", "trials",
        "strata", "late_entry", "absorbed", "kind", "selector", "dropped_rows", "cut", "meaning",
        "are_means", "references", "owners", "nuisances", "nulls", "widened", "simultaneous",
        "adjusted_for", "by_estimates", "imputations", "imputed", "imputer", "groups",
        "variance_components", "candidates", "incomplete_rows", "response",
    ),
    "TextColumn": ("name", "levels", "reference"),
    "GlobalTest": ("statistic", "p_value", "chi2_p_value", "naive_p_value", "draws"),
    "JointSet": (
        "terms", "estimate", "root", "nuisances", "radius", "level", "flow", "sampler",
        "held_out_coverage", "held_out_draws", "freedom", "widening",
    ),
    "Widening": ("points", "coverages", "factors"),
    "NullLaw": ("edges", "before", "after", "chance", "observed", "signed"),
    "ClusterDetails": (
        "clusterer", "rows", "columns", "components", "sigma", "sigma_source", "randomize", "level",
        "seed", "notes", "version", "data_sha256",
    ),
    "History": ("steps", "train_loss", "val_loss", "best_step", "divergences"),
    "Flow": ("architecture", "scaling", "parameters", "history"),
    "Architecture": ("kind", "features", "context", "layers", "hidden", "bins", "reference"),
    "Scaling": ("mean", "scale", "context_mean", "context_scale"),
    "Recipe": (
        "samples", "validation", "held_out", "max_draws", "tries", "spread", "chain_steps",
        "spokes", "coupling", "layers", "hidden", "bins", "reference", "steps", "batch",
        "learning_rate", "anneal", "check_every", "probes", "retries",
    ),
    "Samples": ("statistic", "context", "draws", "accepted", "cuts"),
    "Sampled": ("samples", "recipe", "seed", "seconds"),
    "Replicate": ("scenario", "nu2", "index", "X", "y", "noise", "mean", "choice"),
}  # fmt: skip

Class = TypeVar("Class", bound=type)
_RECORD_OF_CLASS: dict[type, str] = {}


def stored(record: str) -> Callable[[Class], Class]:
    """Return a decorator that lets a dataclass be stored as this record."""

    def register(cls: Class) -> Class:
        names = RECORDS[record]
        attributes = [field.name for field in dataclasses.fields(cls)]
        # An attribute may have a new name, but not the stored name of another position.
        is_moved = any(
            attribute != name and attribute in names
            for attribute, name in zip(attributes, names, strict=False)
        )
        if len(attributes) != len(names) or is_moved:
            raise TypeError(f"{cls.__name__} must have the fields of {record}, in order.")
        _RECORD_OF_CLASS[cls] = record
        return cls

    return register


def record_of(cls: type) -> str:
    """Return the name under which a class is stored."""
    if cls not in _RECORD_OF_CLASS:
        raise TypeError(f"{cls.__name__} is not part of the file format. Declare it with @stored.")
    return _RECORD_OF_CLASS[cls]


def _attribute_names(cls: Any) -> dict[str, str]:
    """Return the name of each attribute of a stored class, by its name in a file."""
    attributes = (field.name for field in dataclasses.fields(cls))
    return dict(zip(RECORDS[record_of(cls)], attributes, strict=True))


def record_fields(instance: Any) -> dict[str, Any]:
    """Return the values of a stored dataclass, by their names in a file."""
    names = _attribute_names(type(instance))
    return {name: getattr(instance, attribute) for name, attribute in names.items()}


def from_record(cls: Any, fields: dict[str, Any]) -> Any:
    """Return the instance of a stored class that has these values, by their names in a file."""
    names = _attribute_names(cls)
    return cls(**{names[name]: value for name, value in fields.items()})
