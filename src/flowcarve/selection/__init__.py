"""Selection procedures, one file each: its public settings beside its batched selector.

This list is read by `import flowcarve`, so a file is imported only when it is first asked for.
"""

import importlib
from typing import Any, NamedTuple


class Entry(NamedTuple):
    module: str
    short_name: str | None = None  # by which it can be asked for in text


# To add a selector, write a file with a `Procedure`, and add its class here. That makes it public.
PROCEDURES = {
    "Stepwise": Entry("stepwise", "stepwise"),
    "Screen": Entry("screen", "screen"),
    "Lasso": Entry("lasso", "lasso"),
    "LassoCV": Entry("lasso", "lasso-cv"),
    "Polynomial": Entry("polynomial", "polynomial"),
    "Spline": Entry("spline", "spline"),
    "PCR": Entry("pcr", "pcr"),
    "Outliers": Entry("outliers", "outliers"),
    "Cutpoint": Entry("cutpoint", "cutpoint"),
    "Winner": Entry("winner", "winner"),
    "Subgroup": Entry("subgroup", "subgroup"),
    "ByEye": Entry("by_eye", "by-eye"),
    "Custom": Entry("custom"),
}


def procedure_class(name: str) -> Any:
    return getattr(importlib.import_module(f"{__name__}.{PROCEDURES[name].module}"), name)


def short_names() -> dict[str, str]:
    """The class that each short name stands for."""
    return {entry.short_name: name for name, entry in PROCEDURES.items() if entry.short_name}
