"""The questions that the command asks of its result, and the files of their answers."""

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

MOST_PRINTED = 30  # rows of an answer


@dataclass(frozen=True)
class HypothesisFlags:
    """The flags of those names. They are checked before the analysis, as far as they can be."""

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
        for name, needs in (
            ("at", "compare curve"),
            ("adjust", "compare"),
            ("reference", "predict"),
        ):
            if getattr(self, name) and not any(getattr(self, other) for other in needs.split()):
                raise FlowcarveError(f"--{name} goes with --{needs.replace(' ', ' or --')}.")
        for setting in self.at:
            if not re.fullmatch(r".+=.+", setting):
                raise FlowcarveError(
                    f'--at takes a name and values, as in "sex=F,M", not {setting!r}.'
                )
        check_among("scale", self.scale, ("response", "link"))
        check_among("adjust", self.adjust or "holm", ("holm",))
        for path in self.export:
            check_ending(path)
        for path in filter(None, (self.predict, self.reference)):
            read_table(path)

    def answers(self, folder: Path) -> list[Path]:
        """Return the files that the answers will be written to."""
        pictures = [_path(folder, "curve", name).with_suffix(".png") for name in self.curve]
        return [*(path for path, _ in self._questions(folder)), *pictures]

    def answer(self, result: Result, folder: Path) -> list[str]:
        """Print and write each answer. Gives the errors of those that have none."""
        errors = []
        for path in self.export:
            result.export(path)
            print(f"Wrote {path}.")
        for path, ask in self._questions(folder):
            try:
                table = ask(result)
            except FlowcarveError as error:
                errors.append(str(error))
                continue
            write_csv(path, table)
            if len(table) <= MOST_PRINTED:
                print(
                    f"\n{readable(table, GROUPS).to_string(index=False)}", *flags(table), sep="\n"
                )
            print(f"Wrote {path}.")
        return errors

    def _questions(self, folder: Path) -> Iterator[tuple[Path, Callable[[Result], pd.DataFrame]]]:
        pairs = (setting.partition("=") for setting in self.at)
        at = {
            name.strip(): [v.strip() for v in values.split(",")] for name, _, values in pairs
        } or None
        if self.contrast:
            yield folder / "contrasts.csv", partial(Result.contrast, weights=self.contrast)
        for name in self.compare:
            yield (
                _path(folder, "compare", name),
                partial(Result.compare, factor=name, at=at, adjust=self.adjust),
            )
        if self.predict:
            yield folder / "predictions.csv", self._predictions
        for name in self.curve:
            path = _path(folder, "curve", name)
            yield (
                path,
                partial(self._curve, predictor=name, at=at, picture=path.with_suffix(".png")),
            )

    def _predictions(self, result: Result) -> pd.DataFrame:
        predictors, offset = (
            result._tester().selection.setting.dataset.predictors,
            result.details.offset,
        )
        text = [name for name in predictors.table if predictors.column(name).dtype.kind == "O"]

        def rows_of(path: Path) -> pd.DataFrame:
            table = read_table(path, expected=list(predictors.table))
            given = {folded(name) for name in table.names}
            own = {
                table.find(name, "The model"): name
                for name in predictors.table
                if folded(name) in given
            }
            roles = Roles(text=[k for k in own if own[k] in text], quantities=list(own))
            read = table.read(list(own), roles)
            # A file with labels of its own may code them otherwise than the fitted one did.
            rows = Predictors.of(read.frame, read.value_labels).table
            numbers = [name for name in own if own[name] not in text]
            return rows.assign(**read.frame[numbers]).rename(columns=own).rename_axis(None)

        assert self.predict
        if self.reference:
            return result.predict(rows_of(self.predict), self.scale, rows_of(self.reference))
        if offset and not predictors.formula:
            raise FlowcarveError(
                "--predict needs the offset in a formula, as + offset(log(years))."
            )
        return result.predict(rows_of(self.predict), self.scale)

    def _curve(
        self, result: Result, predictor: str, at: dict[str, list[str]] | None, picture: Path
    ) -> pd.DataFrame:
        found = curves(result._tester(), predictor, at, 50, self.scale)
        figures.save(curve_plot(found, result._findings), picture)
        return found.table


def _path(folder: Path, kind: str, name: str) -> Path:
    """A column's name may hold any sign, and a file's may not."""
    safe = re.sub(r"[^\w-]", lambda found: f"%{ord(found[0]):02X}", name)
    return folder / f"{kind}-{safe[:100]}.csv"
