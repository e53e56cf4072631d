"""The flags that ask for more after a regression, and the files that answer them.

`--contrast`, `--compare`, `--predict` and `--curve` each test further hypotheses, and write a CSV
file into the output folder. A curve also gets a picture. `--export` writes the main table again.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import pandas as pd

from flowcarve.core.errors import FlowcarveError, check_among
from flowcarve.data.files.tables import read_table
from flowcarve.data.predictors import Predictors
from flowcarve.data.table import Roles
from flowcarve.data.text import folded
from flowcarve.hypotheses.predictions import curves
from flowcarve.report import figures
from flowcarve.report.export import check_ending
from flowcarve.report.plots import curve_plot
from flowcarve.report.summary import GROUPS, flags
from flowcarve.report.text_tables import readable, write_csv
from flowcarve.result.regression import Result

FIGURES = ".png", ".pdf"  # an export with one of these endings is the forest plot
MOST_PRINTED = 30  # an answer with more rows is only written to its file


@dataclass(frozen=True)
class HypothesisFlags:
    """The values of the flags that have these names.

    They are checked before the analysis, as far as they can be, so that a mistake wastes no time.

    Attributes:
        contrast: Contrasts as text, such as "a - 2 * b = 1".
        compare: Factors whose levels are compared in pairs.
        curve: Predictors whose fitted curves are drawn.
        predict: A file of new rows to predict.
        reference: A file with a row to compare those with.
        at: Values of other predictors for comparisons and curves, such as "sex=F,M".
        adjust: "holm", to adjust the comparisons' p-values.
        scale: "response" or "link", for predictions and curves.
        export: Files to which the main table is also written.
    """

    contrast: Sequence[str] = ()
    compare: Sequence[str] = ()
    curve: Sequence[str] = ()
    predict: Path | None = None
    reference: Path | None = None
    at: Sequence[str] = ()
    adjust: str | None = None
    scale: str = "response"
    export: Sequence[Path] = ()

    def __post_init__(self) -> None:
        if self.at and not (self.compare or self.curve):
            raise FlowcarveError("--at goes with --compare or --curve.")
        if self.adjust and not self.compare:
            raise FlowcarveError("--adjust goes with --compare.")
        if self.reference and not self.predict:
            raise FlowcarveError("--reference goes with --predict.")
        for setting in self.at:
            if not re.fullmatch(r".+=.+", setting):
                raise FlowcarveError(
                    f'--at takes a name and values, as in "sex=F,M", not {setting!r}.'
                )
        check_among("scale", self.scale, ("response", "link"))
        check_among("adjust", self.adjust or "holm", ("holm",))
        for path in self.export:
            if path.suffix.lower() not in FIGURES:
                check_ending(path)
        for path in filter(None, (self.predict, self.reference)):
            read_table(path)  # it refuses a file that cannot be read

    def answers(self, folder: Path) -> list[Path]:
        """Return the files that the answers will be written to."""
        pictures = [_answer_path(folder, "curve", name).with_suffix(".png") for name in self.curve]
        tables = [path for path, _ in self._requests(folder)]
        return [*tables, *pictures]

    def answer(self, result: Result, folder: Path) -> list[str]:
        """Write the exports, and write and print each answer. Return the errors of any that fail.

        One answer's failure does not stop the others.
        """
        errors = []
        for path in self.export:
            if path.suffix.lower() in FIGURES:
                figures.save(result.plot(), path)
            else:
                result.export(path)
            print(f"Wrote {path}.")
        for path, make_table in self._requests(folder):
            try:
                table = make_table(result)
            except FlowcarveError as error:
                errors.append(str(error))
                continue
            write_csv(path, table)
            if len(table) <= MOST_PRINTED:
                text = readable(table, GROUPS).to_string(index=False)
                print(f"\n{text}", *flags(table), sep="\n")
            print(f"Wrote {path}.")
        return errors

    def _requests(self, folder: Path) -> Iterator[tuple[Path, Callable[[Result], pd.DataFrame]]]:
        """Yield each answer's file, and the function that makes its table from the result."""
        at = self._parse_at()
        if self.contrast:
            yield folder / "contrasts.csv", partial(Result.contrast, weights=self.contrast)
        for name in self.compare:
            path = _answer_path(folder, "compare", name)
            yield path, partial(Result.compare, factor=name, at=at, adjust=self.adjust)
        if self.predict:
            yield folder / "predictions.csv", self._predict_rows
        for name in self.curve:
            path = _answer_path(folder, "curve", name)
            picture = path.with_suffix(".png")
            yield path, partial(self._draw_curve, predictor=name, at=at, picture=picture)

    def _parse_at(self) -> dict[str, list[str]] | None:
        """Return the values that `--at` gives each predictor, or None without that flag."""
        at = {}
        for setting in self.at:
            name, _, values = setting.partition("=")
            at[name.strip()] = [value.strip() for value in values.split(",")]
        return at or None

    def _predict_rows(self, result: Result) -> pd.DataFrame:
        """Return the predictions at the rows of the `--predict` file."""
        predictors = result._tester().selection.setting.dataset.predictors
        offset = result.details.offset
        text_names = [
            name for name in predictors.table if predictors.column(name).dtype.kind == "O"
        ]

        def read_rows(path: Path) -> pd.DataFrame:
            """Return the predictors in a file, under the names that the model gives them."""
            table = read_table(path, expected=list(predictors.table))
            in_file = {folded(name) for name in table.names}
            predictor_of = {
                table.find(name, "The model"): name
                for name in predictors.table
                if folded(name) in in_file
            }
            text = [column for column, name in predictor_of.items() if name in text_names]
            numbers = [column for column, name in predictor_of.items() if name not in text_names]
            read = table.read(list(predictor_of), Roles(text=text, quantities=list(predictor_of)))
            # This file's value labels may have other codes than those of the fitted file.
            rows = Predictors.of(read.frame, read.value_labels).table
            rows = rows.assign(**read.frame[numbers])
            return rows.rename(columns=predictor_of).rename_axis(None)

        assert self.predict
        if self.reference:
            return result.predict(read_rows(self.predict), self.scale, read_rows(self.reference))
        if offset and not predictors.formula:
            raise FlowcarveError(
                "--predict needs the offset in a formula, as + offset(log(years))."
            )
        return result.predict(read_rows(self.predict), self.scale)

    def _draw_curve(
        self, result: Result, predictor: str, at: dict[str, list[str]] | None, picture: Path
    ) -> pd.DataFrame:
        """Save the picture of a predictor's curves, and return their table."""
        fitted = curves(result._tester(), predictor, at, 50, self.scale)
        figures.save(curve_plot(fitted, result._findings), picture)
        return fitted.table


def _answer_path(folder: Path, kind: str, name: str) -> Path:
    """Return the CSV file for an answer about the column of this name.

    A column's name may hold any character, and a file's may not. So each unsafe one is written as
    "%" and its code in hexadecimal.
    """
    safe = re.sub(r"[^\w-]", lambda match: f"%{ord(match[0]):02X}", name)
    return folder / f"{kind}-{safe[:100]}.csv"
