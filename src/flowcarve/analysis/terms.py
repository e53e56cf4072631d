"""`result.terms`: one test for each term, of all its selected columns given the other terms."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from flowcarve.analysis.findings import TERM_COLUMNS
from flowcarve.analysis.methods import Approach
from flowcarve.analysis.result import Result
from flowcarve.core.arrays import Ints, seed_for
from flowcarve.core.progress import Progress
from flowcarve.errors import FlowcarveError, TieError
from flowcarve.inference.null_laws import NullLaw


def with_terms(
    result: Result, how: Approach, owners: tuple[str, ...], seed: int, report: Progress
) -> Result:
    """`owners` names the term of each row of the table."""
    rows, laws, notes = [], dict(result._null_laws), []
    for term in dict.fromkeys(owners):
        (own,) = np.nonzero([owner == term for owner in owners])
        if len(own) == 1:
            found = result.table.iloc[own[0]]
            if found.term in laws:  # it has none after a tie
                laws[term] = laws[found.term]
            estimate, error = how.model.classical(how.model.lines[own[0]])
            test = found.to_dict() | {"statistic": (estimate / error) ** 2}
        else:
            try:
                test, laws[term] = group_test(how, own, term, seed, report)
            except TieError as tie:
                notes.append(f"Check the term {term}: {tie}.")
                test = {"p_value": 1.0, "p_error": 0.0, "status": "check"}
            except FlowcarveError as error:
                notes.append(f"There is no test of the term {term}. {error}")
                test = {"status": "check"}
        rows.append(test | {"term": term, "df": len(own)})
    terms = pd.DataFrame(rows, columns=TERM_COLUMNS)
    return replace(result, details=result.details.with_notes(*notes), terms=terms, _null_laws=laws)


def group_test(
    how: Approach, own: Ints, term: str, seed: int, report: Progress
) -> tuple[dict[str, Any], NullLaw]:
    """The test of a term whose columns are the rows `own` of the table."""
    if not how.test:
        raise FlowcarveError("This family has no test of several coefficients.")
    lines = [how.model.lines[j] for j in own]
    test, law = how.test(term, [line.target for line in lines], seed_for(seed, own), report)
    return {**test, "status": "check" if any(map(how.model.cautions, lines)) else "ok"}, law
