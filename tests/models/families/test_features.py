"""The count and Cox families, with the rest of `infer` and with the command line's files."""

import re
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from helpers import EVERY
from responses import Classical, draw, frozen
from textbook import SETTINGS, infer

import flowcarve
from flowcarve.api.files import analyse_file
from flowcarve.core.errors import FlowcarveError
from flowcarve.core.number_text import interval_text

ROUGH = {"tolerance": 0.1}
RATIOS = {
    "binomial": "odds ratio",
    "poisson": "rate ratio",
    "negative-binomial": "rate ratio",
    "cox": "hazard ratio",
}
each_family = pytest.mark.parametrize("family", ["poisson", "negative-binomial", "cox"])


@pytest.mark.parametrize("family", RATIOS)
def test_ratios_are_shown_and_the_table_keeps_its_scale(family, rng, tmp_path):
    X = pd.DataFrame({"dose": rng.standard_normal(80)})
    y = draw(family, X.dose, rng)
    infer(X, y, EVERY, family, **ROUGH).save(tmp_path / "result.zip")
    result = flowcarve.load(tmp_path / "result.zip")
    (row,) = result.table.itertuples()
    assert [row.estimate] == pytest.approx(Classical(family, X, y).estimates, abs=1e-6)
    result.report(tmp_path / "page.html")
    drawn = " ".join(text.get_text() for text in result.plot().axes[0].texts)
    for text in (result.summary(), (tmp_path / "page.html").read_text()):
        assert RATIOS[family] in text.lower()
        assert interval_text(np.exp(row.ci_low), np.exp(row.ci_high)) in text
    assert f"({np.exp(row.ci_low):.2f}, {np.exp(row.ci_high):.2f})" in drawn
    assert RATIOS[family] in drawn.lower()


def test_a_ratio_beyond_the_floats_is_not_shown_as_unbounded(rng):
    dose = rng.standard_normal(80)
    X, y = pd.DataFrame({"dose": dose / 5_000}), draw("poisson", dose, rng)
    result = infer(X, y, EVERY, "poisson", **ROUGH)
    (row,) = result.table.itertuples()
    logs = row.estimate, row.corrected_estimate, row.ci_low, row.ci_high
    shown = re.findall(r"[\d.]+e\+\d{4}", result.summary())
    assert list(map(Decimal, shown[:4])) == [Decimal(f"{Decimal(v).exp():.3e}") for v in logs]


@each_family
def test_a_kept_term_and_a_factors_test_with_nothing_to_correct(family, rng):
    X = pd.DataFrame({"dose": rng.standard_normal(150), "site": np.resize(list("uvw"), 150)})
    y = draw(family, 0.2 * (X.site == "v") + 0.5 * X.dose, rng)
    result = infer(X, y, flowcarve.Screen(1), family, keep=["dose"], tolerance=0.04)
    assert list(result.table.term) == ["dose", "site[v]", "site[w]"]
    site = result.terms.iloc[1]
    assert site.p_value == pytest.approx(site.naive_p_value, abs=0.01 + 4 * site.p_error)


@pytest.mark.slow
@each_family
def test_the_global_test_of_a_winner_is_sidaks(family, rng):
    """The best of eight independent null columns."""
    X = np.linalg.qr(rng.standard_normal((200, 8)))[0]
    y = draw(family, np.zeros(200), rng)
    options = {"global_test": True, "recipe": "light", **ROUGH}
    test = infer(X, y, flowcarve.Screen(1), family, **options).global_test
    assert test.p_value == pytest.approx(1 - (1 - test.naive_p_value) ** 8, abs=0.1)


def analysed(frame, folder, **options):
    frame.to_csv(folder / "data.csv", index=False)
    return analyse_file(
        folder / "data.csv", select="screen(k=1)", jobs=1, **ROUGH | SETTINGS | options
    )


def test_an_event_column_makes_a_cox_model(tmp_path):
    X, y = frozen("cox", 0)
    found = analysed(X.join(y), tmp_path, response="time", event="event")
    expected = infer(X, y, "screen(k=1)", "cox", **ROUGH)
    pd.testing.assert_frame_equal(found.table, expected.table)


@pytest.mark.parametrize("flag", ["offset", "exposure"])
def test_an_offset_column_is_no_predictor(flag, rng, tmp_path):
    X, years = pd.DataFrame({"x": rng.standard_normal(60)}), rng.uniform(1, 9, 60)
    y = draw("poisson", np.log(years), rng)
    frame = X.assign(n=y, at_risk=years if flag == "exposure" else np.log(years))
    found = analysed(frame, tmp_path, response="n", family="poisson", **{flag: "at_risk"})
    expected = infer(X, y, "screen(k=1)", "poisson", offset=np.log(years), **ROUGH)
    pd.testing.assert_frame_equal(found.table, expected.table)
    assert "at_risk" in found.details.offset


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"exposure": "years"}, "above 0, and 'years' is 0 at line 3"),
        ({"exposure": "years", "offset": "x"}, "not both"),
        ({"offset": "n"}, "must be different columns"),
        ({"offset": "site"}, "'site' is text"),
        ({"event": "years"}, 'family="cox"'),
    ],
)
def test_a_bad_column_is_named(options, message, tmp_path):
    frame = pd.DataFrame({"n": [1, 0, 4], "years": [1, 0, 1], "x": [3, 1, 2], "site": list("uvu")})
    with pytest.raises(FlowcarveError, match=message):
        analysed(frame, tmp_path, response="n", family="poisson", **options)
