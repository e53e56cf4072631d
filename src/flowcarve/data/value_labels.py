"""The value labels of a column from Stata, SPSS or SAS.

Such a column holds codes, such as 1 and 2, and its labels say what they mean, such as "male" and
"female". Both are kept, since the column may be used as levels or as numbers.
"""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import pandas as pd

from flowcarve.data.text import folded, spelt


@dataclass(frozen=True)
class ValueLabels:
    """The label of each code that has one, and what the column is `declared` to hold, if known."""

    by_code: Mapping[Any, str] = field(default_factory=dict)
    declared: Literal["numbers", "levels"] | None = None

    def are_levels(self, codes: pd.Series) -> bool:
        """Return whether a column of these codes is a factor, and not a quantity.

        Unless that is declared, it is a factor if every code has a label, and most labels do more
        than spell their own code, as "18" and "18 years" do.
        """
        if self.declared:
            return self.declared == "levels"
        used = codes.dropna().unique()
        if not all(code in self.by_code for code in used):
            return False
        # Count the codes whose labels are the code and then one same unit, such as " year".
        units = Counter(self._unit(code) for code in used)
        del units[None]
        return max(units.values(), default=0) <= max(len(used) / 2, 1)

    def as_levels(self, codes: pd.Series) -> tuple[pd.Series, dict[Any, Any]]:
        """Return the column as a factor in the order of its codes, and the code of each level.

        A code with no label is its own level. A label that several codes share is followed by its
        code.
        """
        used = sorted(codes.dropna().unique())
        labels = [self.by_code.get(code) or spelt(code) for code in used]
        counts = Counter(labels)
        level_of = {
            code: label if counts[label] == 1 else f"{label} ({spelt(code)})"
            for code, label in zip(used, labels, strict=True)
        }
        factor = codes.map(level_of).astype(pd.CategoricalDtype(list(level_of.values())))
        return factor, {level: code for code, level in level_of.items()}

    def code_of(self, label: Any) -> Any:
        """Return the code that has this label. Anything else is returned as it is."""
        return next((code for code, text in self.by_code.items() if text == label), label)

    def _unit(self, code: Any) -> str | None:
        """Return what follows the code in its own label, or None if the label starts otherwise."""
        if isinstance(code, str):
            return None
        match = re.fullmatch(rf"{re.escape(spelt(code))}(?!\d)(.*?)s?", folded(self.by_code[code]))
        return match[1] if match else None
