"""What an R user types gives R's answer."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import from_formula, infer_formula, rows_of

import flowcarve
from flowcarve import FlowcarveError

RNG = np.random.default_rng(0)
PANEL = pd.DataFrame({"firm": np.repeat(range(20), 5), "year": np.tile(range(2001, 2006), 20)})
PANEL = PANEL.assign(treat=PANEL.firm % 2, x=RNG.normal(size=100), z=RNG.normal(size=100))
PANEL = PANEL.assign(stop=RNG.exponential(size=100), died=RNG.integers(0, 2, 100), start=0.0)
PANEL["y"] = PANEL.treat * (PANEL.year > 2003) + PANEL.firm / 5 + RNG.normal(size=100)


@pytest.mark.parametrize(
    ("term", "effects", "base"),
    [
        ("treat:C(year, contr.treatment(2003))", "| firm + year", 2003),
        ("C(year, contr.treatment(base=2003)):C(treat)", "| firm + year", 2003),
        ("treat:factor(year)", "| firm + year", 2001),
        ("treat:C(year, contr.treatment(2003))", "+ C(firm) + C(year)", 2003),
    ],
)
def test_an_event_study_is_measured_from_its_base_year(term, effects, base):
    keep = [term, *(["firm", "year"] if "C(" in effects else [])]
    table = infer_formula(f"y ~ {term} + x + z {effects}", PANEL, "stepwise", keep=keep).table
    years = {f"d{k}": PANEL.treat * (PANEL.year == k) for k in range(2001, 2006) if k != base}
    fit = smf.ols(f"y ~ {'+'.join(years)} + x + z + C(firm) + C(year)", PANEL.assign(**years)).fit()
    found = table[table.term.str.contains(":")]
    assert list(found.term.str.extract(r"\[(\d{4})\]")[0]) == [name[1:] for name in years]
    assert list(found.estimate) == pytest.approx(list(fit.params[list(years)]))


def test_an_interaction_whose_margin_nothing_spans_has_every_level_as_in_r():
    assert from_formula("y ~ x:C(year, contr.treatment(2003)) | firm", PANEL).X.shape[1] == 5


@pytest.mark.parametrize(
    "left",
    [
        "Surv(stop, event=died)",
        "Surv(event = died == 1, time = stop)",
        "Surv(stop, died, type='right')",
        "Surv(start, event=died, time2=stop)",
    ],
)
def test_surv_takes_named_arguments_and_implies_cox(left):
    fit = sm.PHReg(PANEL.stop, PANEL[["x"]], PANEL.died, ties="efron").fit()
    result = infer_formula(f"{left} ~ x", PANEL, "screen(1)")
    assert result.details.family == "cox"
    assert result.table.estimate[0] == pytest.approx(fit.params[0], rel=1e-5)


@pytest.mark.parametrize(
    "left", ["Surv(stop)", "Surv(stop, died, type='left')", "Surv(stop, e=died)"]
)
def test_any_other_surv_is_refused(left):
    with pytest.raises(FlowcarveError, match=r"Write Surv\(time, event\)"):
        from_formula(f"{left} ~ x", PANEL)


def test_matched_sets_that_share_one_time_are_conditional_logistic_regression():
    risk = PANEL.x + RNG.gumbel(size=100)
    table = PANEL.assign(one=1, case=1 * (risk == risk.groupby(PANEL.firm).transform("max")))
    fit = sm.ConditionalLogit(table.case, table[["x", "z"]], groups=table.firm).fit(disp=0)
    result = infer_formula("Surv(one, case) ~ x + z + strata(firm)", table, "stepwise", keep=["x"])
    row = rows_of(result).loc["x"]
    assert row.estimate == pytest.approx(fit.params.x, rel=1e-3)
    assert row.std_error == pytest.approx(fit.bse.x, rel=1e-3)
    for other in (
        "Surv(1, case) ~ x + z + strata(firm:one)",
        "Surv(rep(1, 100), case) ~ x + z + strata(firm)",
    ):
        assert infer_formula(other, table, "stepwise", keep=["x"]).table.equals(result.table)
    with pytest.raises(FlowcarveError, match=r"times are constant.* strata"):
        from_formula("Surv(one, case) ~ x", table)


def effects_by(labels):
    return PANEL.groupby([labels, "treat"]).y.mean().unstack().diff(axis=1)[1]


@pytest.mark.parametrize("selector", ["subgroup(treat)", "subgroup(treat, among=[I(year>2003)])"])
def test_subgroup_sees_the_formulas_terms(selector):
    table = infer_formula("y ~ treat + I(year > 2003)", PANEL, selector).table
    assert table.term[0] == "treat | I(year > 2003) = True"
    assert table.estimate[0] == pytest.approx(effects_by(PANEL.year > 2003).max())


def test_so_does_winner():
    table = infer_formula("y ~ C(year > 2003)", PANEL, "winner").table
    assert table.estimate[0] == pytest.approx(PANEL.y[PANEL.year > 2003].mean())


@pytest.mark.parametrize("level", ["R&D", "a & b = c", "<65", "Crohn's", "Ward (A, B)", "[0, 5)"])
def test_subgroup_takes_any_name_of_a_level(level):
    table = PANEL.assign(dept=np.where(PANEL.year > 2003, level, "other"))
    among, inside = f'dept = "{level}" & z > -9', effects_by(table.dept)[level]
    for selector in (flowcarve.Subgroup("treat", [among]), f"subgroup(treat, among=[{among}])"):
        found = infer_formula("y ~ treat + dept + z", table, selector).table
        assert found.estimate[0] == pytest.approx(inside)


def test_matched_sets_with_several_cases_are_refused_and_the_remedy_is_right(rng):
    """The true log odds ratio is 1. A Cox model with Efron's ties gives about a half."""
    sets = np.arange(1_200) // 4
    X = pd.DataFrame(rng.standard_normal((1_200, 2)), columns=["a", "b"])
    case = 1 * (X.a + rng.standard_normal(300)[sets] + rng.logistic(size=1_200) > 0)
    data = X.assign(case=case, group=sets)
    with pytest.raises(flowcarve.FlowcarveError, match="ConditionalLogit"):
        flowcarve.infer_formula("Surv(1, case) ~ a + b + strata(group)", data, "stepwise")

    mixed = data[data.groupby("group").case.transform("nunique") > 1]
    fit = sm.ConditionalLogit(mixed.case, mixed[["a", "b"]], groups=mixed.group).fit()
    row = flowcarve.infer_estimates(fit, selector="stepwise").table.iloc[0]
    assert row.ci_low < 1 < row.ci_high
