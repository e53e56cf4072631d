"""A benchmark's cases, run on every core, so that an interrupted run goes on where it stopped."""

import json
from collections.abc import Callable, Iterable
from pathlib import Path

import joblib
import pandas as pd

FOLDER = Path("results/benchmarks")
Case = dict[str, str | float]


def run_cases(name: str, measure: Callable[..., dict], cases: Iterable[Case]) -> pd.DataFrame:
    """A row for each case: its arguments, and what `measure` returns for them.

    Rows wait in NAME.unfinished until the last is done, and then go to NAME.csv.
    Delete the first file if the code has changed since the interruption.
    """
    FOLDER.mkdir(parents=True, exist_ok=True)
    path, cases = FOLDER / f"{name}.unfinished", list(cases)
    path.touch()
    rows = [json.loads(line) for line in path.read_text().splitlines()]
    left = [case for case in cases if not any(case.items() <= row.items() for row in rows)]
    parallel = joblib.Parallel(-1, return_as="generator_unordered", batch_size=1)
    for row in parallel(joblib.delayed(_row)(measure, case) for case in left):
        rows.append(row)
        with path.open("a") as file:
            print(json.dumps(row, default=lambda number: number.item()), file=file)
    table = pd.DataFrame(rows).sort_values(list(cases[0]), ignore_index=True)
    table.to_csv(path.with_suffix(".csv"), index=False)
    path.unlink()
    return table


def _row(measure: Callable[..., dict], case: Case) -> dict:
    return case | measure(**case)
