"""Files written with each released format version. They must open for ever; never rewrite them."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import flowcarve
from flowcarve.analysis.findings import Details
from flowcarve.core import storage
from flowcarve.data.encoding import TextColumn
from flowcarve.flows.flow import STORED
from flowcarve.flows.history import History
from flowcarve.flows.recipes import Recipe
from flowcarve.paper.jobs.shards import Sampled
from flowcarve.result.stored import save_findings
from flowcarve.sampling.samples import Samples
from flowcarve.tracking.records import Record

FOLDER = Path(__file__).parent.parent / "stored"


def test_version_1():
    with pytest.warns(UserWarning, match="Run the analysis again"):
        result = flowcarve.load(FOLDER / "result-1.zip")
    assert result.table.ci_low[0] == pytest.approx(0.88882558)
    assert result.mle.estimate[0] == pytest.approx(1.17480247)
    assert result.global_test.draws == 485
    assert "Randomisation" in result.summary()
    drawn = storage.load(FOLDER / "samples-1.zip", "samples", Sampled, Samples, Recipe)["a"]
    assert drawn.samples.statistic.shape == (drawn.recipe.total, 1)
    flow, _ = storage.load(FOLDER / "flows-1.zip", "flows", *STORED)["a"]
    assert flow.log_density(np.zeros((1, 1)), np.zeros((1, 1))) == pytest.approx(
        [-1.09754], abs=1e-4
    )
    assert Record.read(FOLDER / "record-1.json").metrics == [["val_loss", 1.5, 50]]


def test_version_3():
    result = flowcarve.load(FOLDER / "result-3.zip")
    assert result.joint.p_value(result.table.estimate + 0.15) == pytest.approx(0.7045, abs=1e-3)
    assert list(result.terms.df) == [1, 2]
    assert "Markov chains for the global test" in result.summary()
    assert result.plot_term("site").axes


def test_version_4():
    with pytest.warns(UserWarning, match="far from 0"):
        result = flowcarve.load(FOLDER / "result-4.zip")
    assert result.details.dispersion == pytest.approx(0.3709044)
    assert "Offset: log(years)." in result.summary()
    assert "1.936       (1.572, 2.4)" in result.summary()


def test_version_5():
    result = flowcarve.load(FOLDER / "result-5.zip")
    assert result.details.target == "full"
    assert result.details.hybrid
    assert "every candidate" in result.summary()
    assert flowcarve.load(FOLDER / "result-3.zip").details.target == "selected"


def test_an_older_result_still_makes_its_page_but_has_no_terms(tmp_path):
    with pytest.warns(UserWarning, match="far from 0"):
        result = flowcarve.load(FOLDER / "result-2.zip")
    assert "site has 3 levels, with reference 'u'" in result.summary()
    result.report(tmp_path / "page.html")
    assert result.terms.empty
    with pytest.raises(flowcarve.FlowcarveError, match="run the analysis again"):
        result.plot_term("site")


def test_a_logistic_result_of_the_first_release_opens_whole_and_says_what_may_be_wrong(tmp_path):
    with pytest.warns(UserWarning, match="may be wrong for strong effects|far from 0"):
        result = flowcarve.load(FOLDER / "result-1-binomial.zip")
    stored = storage.load(FOLDER / "result-1-binomial.zip", "result", Details, History)
    saved_columns = result.table[stored["table"]["columns"]]
    assert saved_columns.to_numpy(object).tolist() == stored["table"]["data"]
    assert result.table.ci_low_error.isna().all()
    assert "made by flowcarve 0.1.0" in result.summary()
    result.save(tmp_path / "again")
    with pytest.warns(UserWarning, match="may be wrong|far from 0"):
        assert flowcarve.load(tmp_path / "again").summary() == result.summary()


@pytest.mark.filterwarnings("error")
def test_results_that_the_fault_never_touched_load_quietly():
    assert flowcarve.load(FOLDER / "result-1-exact.zip").details.notes == ()
    result = flowcarve.load(FOLDER / "result-3.zip")
    assert not any("Run the analysis again" in note for note in result.details.notes)
    assert "site has 3 levels, with reference 'u'" in result.summary()


@pytest.mark.parametrize(
    ("details", "terms", "fault"),
    [
        ({"family": "poisson"}, {}, "a predictor far from 0"),
        ({"family": "cox"}, {}, "tied times"),
        ({"robust": "12 clusters (CR3)"}, {}, "rejected too often"),
        ({"event": "your selector (best) choosing these terms"}, {}, "builds its own features"),
        ({}, {"a": "I(age ^ 2)"}, "a formula could"),
        ({}, {"a": "age:school"}, "a formula could"),
        ({"notes": ("In column 'snp' we read 'aa' as 'AA'.",)}, {}, "levels could be merged"),
        ({"text_columns": (TextColumn("site", 3, "#REF!"),)}, {}, "taken as a level"),
        ({"text_columns": (TextColumn("site", 4, "u"),)}, {}, "lost a level"),
    ],
)
def test_a_result_that_a_fault_before_0_5_may_have_spoiled_says_so(tmp_path, details, terms, fault):
    result, path = flowcarve.load(FOLDER / "result-3.zip"), tmp_path / "saved"
    findings = replace(result._findings, table=result.table.replace({"term": terms}))
    save_findings(
        path, replace(findings, details=replace(result.details, version="0.4.1", **details))
    )
    with pytest.warns(UserWarning, match=fault):
        assert flowcarve.load(path).table.equals(findings.table)
    save_findings(
        path, replace(findings, details=replace(result.details, version="0.5.0", **details))
    )
    assert flowcarve.load(path).details.notes == details.get("notes", result.details.notes)


def test_version_6(tmp_path):
    result = flowcarve.load(FOLDER / "result-6.zip")
    details = result.details
    assert details.weights == "precision"
    assert details.absorbed == {"firm": 12}
    assert details.references == {"site": ("a",)}
    assert details.dropped_rows[0] == 0
    flowcarve.load(FOLDER / "result-3.zip").export(tmp_path / "old.md")
    assert "| Reference |" in (tmp_path / "old.md").read_text()


def test_version_7():
    result = flowcarve.load(FOLDER / "result-7.zip")
    assert result.details.adjusted_for == {"x0": ("x1",), "x1": ("x0",)}
    row = result.table.iloc[0]
    assert row.std_error == pytest.approx(0.937435)
    assert row.corrected_estimate == pytest.approx(1.92385)
    assert "the columns that predict its own term" in " ".join(result.summary().split())


def test_an_older_result_keeps_the_meaning_that_it_was_saved_with(tmp_path):
    hybrid, weighted = (flowcarve.load(FOLDER / f"result-{version}.zip") for version in (5, 6))
    assert "widened" not in hybrid.summary()
    assert "precision weights" in " ".join(weighted.summary().split())
    weighted.export(tmp_path / "old.md")
    for text in (weighted.summary(), (tmp_path / "old.md").read_text()):
        assert "Corrected" not in text
        assert "Satterthwaite" not in text


def test_a_factors_test_by_the_probes_of_0_8_0_is_warned_of(tmp_path):
    result = flowcarve.load(FOLDER / "result-3.zip")
    faulty = {"version": "0.8.0", "family": "binomial", "method": "probes", "target": "full"}
    faulty["exact"] = False
    save_findings(
        tmp_path / "result.zip",
        replace(result._findings, details=replace(result.details, **faulty)),
    )
    with pytest.warns(UserWarning, match="test of a factor"):
        flowcarve.load(tmp_path / "result.zip")
