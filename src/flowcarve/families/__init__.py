"""Families of responses, one file each. A file is imported when its family is first asked for."""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from flowcarve.families.base import Family

# To add a family, write <name>.py with a `Family` called FAMILY, and add its name here.
NAMES = [
    "gaussian",
    "binomial",
    "poisson",
    "negative-binomial",
    "cox",
]


def named(name: str) -> "Family":
    family: Family = importlib.import_module(f"{__name__}.{name.replace('-', '_')}").FAMILY
    return family
