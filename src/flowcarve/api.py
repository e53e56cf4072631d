"""Selective inference in one call, through the same stages as the studies."""

import hashlib
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import joblib
import numpy as np
import pandas as pd
from scipy import special
from threadpoolctl import threadpool_limits

from flowcarve import __version__
from flowcarve.arrays import Ints, seed_for, stream
from flowcarve.data.inputs import Inputs, prepare
from flowcarve.errors import FlowcarveError, RareSelectionError
from flowcarve.fitting import Fit, Task, settle
from flowcarve.inference.mle import selective_mle
from flowcarve.inference.pullback import GlobalTest
from flowcarve.inference.pullback import global_test as pullback_test
from flowcarve.inference.table import COLUMNS, coefficient_row
from flowcarve.models.base import Model
from flowcarve.models.gaussian import Gaussian, residual_sigma
from flowcarve.models.logistic import Logistic
from flowcarve.procedures import Custom, Setting, as_procedure, check_between, check_whole
from flowcarve.progress import progress_bar
from flowcarve.recipes import Recipe, named
from flowcarve.result import Details, Result
from flowcarve.sampling import Problem, Progress
from flowcarve.selection.base import Selector
from flowcarve.storage import PathLike

MOST_TERMS = {"direct": 1_000, "flow": 50}
FEW_FREEDOMS = 30


def infer(
    X: Any,
    y: Any,
    selector: Any,
    family: str = "gaussian",
    sigma: float | None = None,
    intercept: bool = True,
    level: float = 0.95,
    method: str = "auto",
    seed: int = 0,
    *,
    randomize: float = 0.0,
    global_test: bool = False,
    mle: bool = False,
    recipe: str = "auto",
    jobs: int = -1,
    progress: bool = True,
    track: PathLike | None = None,
) -> Result:
    """Select terms of X, then test and bound their coefficients given that selection.

    Args:
        X: An array or DataFrame, one row for each observation.
        y: The response. A binomial one has two values; the later in sorted order is coded 1.
        selector: "lasso-cv", "polynomial", "spline" or "pcr"; a `Lasso`, `LassoCV`, `Polynomial`,
            `Spline`, `PCR` or `Custom`; a function `(X, y)`; or a scikit-learn estimator.
        family: "gaussian" or "binomial".
        sigma: The noise's standard deviation. By default, the largest model's residual one.
        intercept: Whether to fit an intercept, which is not reported.
        level: The intervals' coverage.
        method: "direct", "flow", or "auto": direct where it is exact, and the flow elsewhere.
        seed: Fixes every random draw.
        randomize: Select on y plus noise of this variance, as a share of sigma^2.
        global_test: Also test that every selected coefficient is 0.
        mle: Also find the selective MLE, with Wald intervals.
        recipe: "default", "light", "paper", or "auto": light if the selector is costly.
        jobs: Cores to use; -1 is all. The answer does not depend on it.
        progress: Show a progress bar if the work is slow.
        track: A folder in which to keep an MLflow run of this call.

    Raises:
        FlowcarveError: The input is bad or the analysis cannot be done; the message says why.
    """
    with _tracked(track, {"family": family, "level": level, "seed": seed}) as log:
        _check(family, sigma, level, method, randomize, seed, jobs)
        procedure, inputs = as_procedure(selector), prepare(X, y, family)
        # Small matrix products lose by threads; the cores go to whole lines or responses instead.
        with threadpool_limits(1), progress_bar(progress) as report:
            bound = procedure._bind(Setting(inputs, family, bool(intercept), jobs))
            plan = named(
                recipe
                if recipe != "auto"
                else "light"
                if bound.costly or len(inputs.y) > 2_000
                else "default"
            )
            choice, sigma, source, notes = _select(
                bound, inputs, family, sigma, bool(intercept), randomize, seed
            )
            design = bound.design(choice)
            exact = family == "gaussian" and not randomize and not bound.random
            method = method if method != "auto" else "direct" if exact else "flow"
            details = Details(
                family=family,
                method=method,
                exact=exact,
                level=level,
                seed=seed,
                rows=len(inputs.y),
                columns=len(inputs.names),
                intercept=bool(intercept),
                event=procedure._event(),
                sigma=sigma,
                sigma_source=source,
                randomize=randomize,
                notes=notes,
                version=__version__,
                data_sha256=hashlib.sha256(
                    inputs.matrix.tobytes() + inputs.y.tobytes()
                ).hexdigest(),
                classes=() if inputs.classes is None else tuple(map(str, inputs.classes)),
            )
            result = Result(pd.DataFrame(columns=COLUMNS), details)
            if design.names:
                if len(design.names) > (
                    most := MOST_TERMS["flow" if global_test or mle else method]
                ):
                    raise FlowcarveError(
                        f"{len(design.names)} terms were selected; the limit is {most}"
                        + " wherever a flow is trained." * (most == MOST_TERMS["flow"])
                    )
                model: Model = (
                    Logistic(design, inputs.y, intercept=bool(intercept))
                    if sigma is None
                    else Gaussian(
                        design, inputs.y, sigma, intercept=bool(intercept), nu2=randomize * sigma**2
                    )
                )
                threads = 1 if isinstance(procedure, Custom) else joblib.effective_n_jobs(jobs)
                result = _analyse(
                    Problem(model, bound, choice), details, plan, threads, report, global_test, mle
                )
        log(result)
    return result


def _check(
    family: str,
    sigma: float | None,
    level: float,
    method: str,
    randomize: float,
    seed: int,
    jobs: int,
) -> None:
    for name, value, allowed in (
        ("family", family, ("gaussian", "binomial")),
        ("method", method, ("auto", "direct", "flow")),
    ):
        if value not in allowed:
            raise FlowcarveError(f"Unknown {name} {value!r}. Choose one of: {', '.join(allowed)}.")
    check_between("level", level, 0, 1)
    check_whole("seed", seed, -(2**64), 2**64)
    check_whole("jobs", 1 if jobs == -1 else jobs, 1, 4_096)
    if sigma is not None:
        check_between("sigma", sigma, 0)
    if randomize != 0:
        check_between("randomize", randomize, 0)
    gaussian_only = {
        "sigma": sigma is not None,
        "randomize": randomize,
        'method="direct"': method == "direct",
    }
    for name, used in gaussian_only.items():
        if used and family != "gaussian":
            raise FlowcarveError(f"{name} is for a Gaussian response only.")


def _select(
    selector: Selector,
    inputs: Inputs,
    family: str,
    sigma: float | None,
    intercept: bool,
    randomize: float,
    seed: int,
) -> tuple[Ints, float | None, str, tuple[str, ...]]:
    """The choice, sigma, where sigma came from, and cautions about it."""
    rng, y, source, notes = stream(seed, "selection"), inputs.y, "given" * (sigma is not None), []
    choice = selector.choose(y, rng)
    selector.check_repeatable(y, choice, rng)
    if family == "gaussian" and sigma is None:
        sigma, freedom = residual_sigma(selector.largest(choice), y, intercept)
        source = (
            f"estimated from the residuals of the largest model, on {freedom} degrees of freedom"
        )
        if freedom < FEW_FREEDOMS:
            notes.append(
                f"sigma rests on only {freedom} degrees of freedom but is treated as known: the "
                "intervals are too short."
            )
    if family == "gaussian" and len(np.unique(y)) == 2:
        notes.append('The response has two values: family "binomial" probably suits it better.')
    if randomize and sigma:
        choice = selector.choose(y + sigma * np.sqrt(randomize) * rng.standard_normal(len(y)), rng)
    return choice, None if sigma is None else float(sigma), source, tuple(notes)


def _analyse(
    problem: Problem,
    details: Details,
    recipe: Recipe,
    threads: int,
    report: Progress,
    global_test: bool,
    mle: bool,
) -> Result:
    model, seed, by_flow = problem.model, details.seed, details.method == "flow"
    model.cautions()  # separation is found now, before any sampling
    fit = checks = wald = test = None
    notes = list(details.notes)
    task = Task(problem, recipe)
    if by_flow:
        fit, checks = settle(task, task.fit(seed, report), seed, report)
    rows = []
    report("inference", 0)
    with ThreadPoolExecutor(threads) as pool:
        run = pool.map if threads > 1 else map
        for row in run(
            lambda line: coefficient_row(
                problem, line, recipe.probes, details.level, seed, fit, checks
            ),
            model.lines,
        ):
            rows.append(row)
            report("inference", len(rows) / len(model.lines))
    # The two extras may fail without costing the table; the summary then says why.
    if mle:
        try:
            if fit is None or checks is None:
                fit, checks = settle(task, task.fit(seed, report), seed, report)
            wald = _wald(model, fit, details.level, seed)
            notes += [f"The selective MLE is doubtful: {text}." for text in checks.problems()]
        except FlowcarveError as error:
            notes.append(f"There is no selective MLE. {error}")
    if global_test:
        try:
            test = _global_test(problem, recipe, seed, report)
        except RareSelectionError:
            notes.append(
                "There is no global test: with every coefficient at 0, this selection is too "
                "rare to sample."
            )
    details = replace(details, notes=tuple(notes), training=fit.flow.history if fit else None)
    return Result(pd.DataFrame(rows, columns=COLUMNS), details, test, wald)


def _wald(model: Model, fit: Fit, level: float, seed: int) -> pd.DataFrame:
    estimates, errors = (
        v[-len(model.lines) :]
        for v in selective_mle(fit.flow, fit.train, model, stream(seed, "mle"))
    )
    half = special.ndtri((1 + level) / 2) * errors
    return pd.DataFrame(
        {
            "term": [line.name for line in model.lines],
            "estimate": estimates,
            "std_error": errors,
            "ci_low": estimates - half,
            "ci_high": estimates + half,
        }
    )


def _global_test(problem: Problem, recipe: Recipe, seed: int, report: Progress) -> GlobalTest:
    """Ranking makes the test valid whatever the flow, so few draws are spent on training."""
    light = named("light")
    recipe = (
        recipe
        if recipe.coupling == "affine"
        else replace(light, held_out=recipe.held_out, max_draws=recipe.max_draws)
    )
    return pullback_test(
        Task(problem, recipe, null=True).fit(seed_for(seed, "null"), report), problem.model
    )


@contextmanager
def _tracked(folder: PathLike | None, params: dict[str, Any]) -> Iterator[Callable[[Result], None]]:
    if folder is None:
        yield lambda result: None
        return
    from flowcarve.tracking.analyses import tracked

    with tracked(folder, params) as log:
        yield log
