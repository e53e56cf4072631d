"""The selection procedures, and the registry that makes them public.

Each procedure has one file, which holds its public settings and its batched selector. `import
flowcarve` reads this registry, so a procedure's file is imported only when it is first needed.
"""

import importlib
from typing import Any, NamedTuple


class Entry(NamedTuple):
    """The module that defines a procedure, and the short name that asks for it in text."""

    module: str
    short_name: str | None = None


# To add a selector, write a file with a `Procedure`, and add its class here. That makes it public.
PROCEDURES = {
    "Stepwise": Entry("stepwise", "stepwise"),
    "Screen": Entry("screen", "screen"),
    "Lasso": Entry("lasso", "lasso"),
    "LassoCV": Entry("lasso", "lasso-cv"),
    "LassoIC": Entry("lasso", "lasso-ic"),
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
    """Return the procedure class of this name, importing its module if need be."""
    module = importlib.import_module(f"{__name__}.{PROCEDURES[name].module}")
    return getattr(module, name)


def short_names() -> dict[str, str]:
    """Return the name of the class that each short name stands for."""
    return {entry.short_name: name for name, entry in PROCEDURES.items() if entry.short_name}
