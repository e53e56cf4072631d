import numpy as np
import pandas as pd
import pytest

from flowcarve.core.arrays import stream
from flowcarve.paper.studies import summary
from flowcarve.paper.studies.base import StudySettings, load_study
from flowcarve.paper.studies.claims import Evidence, claims
from flowcarve.paper.studies.linear import best_fit

CELL = {"scenario": "s", "nu2": 0.0, "method": "flow"}


def summarised(rows):
    rows = pd.DataFrame([CELL | row for row in rows], columns=summary.ROW_COLUMNS)
    return summary.summarise("study", [summary.scores(rows)]).set_index("metric")


def test_failures_are_misses_and_unbounded_intervals_are_counted():
    interval = {"kind": "interval", "target": 0.0, "ci_low": -1.0, "ci_high": 1.0}
    found = summarised(
        [
            interval | {"replicate": 0},
            interval | {"replicate": 0, "ci_low": 0.5},
            interval | {"replicate": 1, "ci_low": -np.inf},
            {"replicate": 2, "kind": "interval", "failure": "rare"},
            {"replicate": 0, "kind": "null", "p_value": 0.5},
            {"replicate": 1, "kind": "null", "failure": "rare"},
        ]
    )
    assert (found.n == 3).all()
    expected = {
        "coverage": 0.5,
        "length": 1.25,
        "unbounded": 0.5,
        "failed": 2 / 3,
        "type1_error": 0.5,
    }
    assert found.value[list(expected)].to_dict() == pytest.approx(expected)
    assert found.std_error.coverage == pytest.approx(0.5 / np.sqrt(3))


@pytest.mark.parametrize(("coverage", "valid"), [(0.99, "yes"), (0.92, "yes"), (0.91, "no")])
def test_a_claim_of_validity_uses_three_binomial_errors(coverage, valid):
    rows = pd.DataFrame([CELL | {"metric": "coverage", "value": coverage, "n": 400}])
    assert Evidence(rows, 1_000).holds("", "coverage", "flow")[3] == valid


def test_claims_about_the_flow_are_judged_alone_and_corrected():
    coverages = {"flow": 0.95, "flow_alone": 0.85, "naive": 0.5}
    rows = pd.DataFrame(
        CELL | {"study": "pcr", "method": method, "metric": "coverage", "value": value, "n": 400}
        for method, value in coverages.items()
    )
    replicates = dict.fromkeys(["polynomial", "spline", "lasso", "pcr"], 1_000)
    found = claims(rows, replicates).query("study == 'pcr'").set_index("claim")
    shown = found[["ours", "reproduces", "flow_alone", "flow_alone_reproduces"]]
    assert list(shown.loc["Flow intervals cover 95%"]) == ["0.950", "yes", "0.850", "no"]
    assert list(shown.loc["Naive Wald intervals under-cover"]) == ["0.500", "yes", "", ""]


def test_the_target_is_the_best_fit_in_the_selected_model():
    study = load_study("polynomial", StudySettings(seed=0))
    drawn = (study.draw("c=0.2", 0.0, i, stream(i)) for i in range(100))
    replicate = next(each for each in drawn if each and each.choice[0] == 2)
    expected = np.linalg.lstsq(np.column_stack([np.ones(100), replicate.X]), replicate.mean)[0][1:]
    assert best_fit(study.model(replicate), replicate.mean) == pytest.approx(expected)
    assert np.abs(expected).min() > 0.01  # while the generating coefficients of x and x^2 are 0
