"""The families of responses, such as Gaussian or binomial.

Each has a module of its own, which is imported when the family is first asked for.
"""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from flowcarve.models.families.base import Family

# To add a family, write <name>.py with a subclass of `Family` called FAMILY, and add its name here.
NAMES = ["gaussian", "binomial", "poisson", "negative-binomial", "cox"]


def named(name: str) -> "type[Family]":
    """Return the class of the family with this name, which is one of NAMES."""
    return importlib.import_module(f"{__name__}.{name.replace('-', '_')}").FAMILY
