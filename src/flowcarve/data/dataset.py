"""All that has one entry a row, as numbers. `analysis.inputs` builds and checks it."""

from dataclasses import dataclass
from typing import Any

from flowcarve.core.arrays import Floats, Ints
from flowcarve.data.design import Design


@dataclass(frozen=True)
class Response:
    """y as a family has read it."""

    values: Floats
    classes: Any = None  # the user's values that are coded 0, 1, ..., if it has classes
    whole: bool = False  # the user's values are counts, in a type for whole numbers
    times: Floats | None = None  # of a survival response, whose values only code them

    @property
    def class_names(self) -> tuple[str, ...]:
        return () if self.classes is None else tuple(map(str, self.classes))


@dataclass(frozen=True)
class Data:
    X: Design
    response: Response
    offset: Floats | None = None
    offset_name: str = ""
    clusters: Ints | None = None  # numbered from 0

    @property
    def y(self) -> Floats:
        return self.response.values
