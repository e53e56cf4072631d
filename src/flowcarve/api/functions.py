"""The `infer` functions that return a result, each of which does a whole analysis in one call.

`infer` and `infer_formula` are for a regression, `infer_estimates` for estimates that are about
normal, `infer_clusters` for a clustering, and `infer_simulated` for any model that can be
simulated. Each prepares its data, runs the selector, plans the inference, and answers that plan.
The steps themselves are in `flowcarve.analysis`.
"""

from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any

from threadpoolctl import threadpool_limits

from flowcarve.analysis import clusters as cluster_steps
from flowcarve.analysis import estimates as estimate_steps
from flowcarve.analysis import fitted_terms
from flowcarve.analysis.answer import answer
from flowcarve.analysis.conflicts import (
    refuse_beside_estimates,
    refuse_beside_random_terms,
    refuse_conflicts,
)
from flowcarve.analysis.options import Options
from flowcarve.analysis.plan import plan
from flowcarve.analysis.prepare import prepare
from flowcarve.analysis.select import select
from flowcarve.api.tracking import run_with_tracking
from flowcarve.core.errors import FlowcarveError, check_whole
from flowcarve.core.progress import slow_step
from flowcarve.core.storage import PathLike
from flowcarve.data.annotated import genes_of, is_annotated
from flowcarve.data.cleaning import refuse_what_is_not_data
from flowcarve.data.completed import is_list_of_tables
from flowcarve.data.estimates import Estimates
from flowcarve.data.experiment import Experiment, Ranges
from flowcarve.data.formula import Formula
from flowcarve.data.points import Measurements, Points
from flowcarve.data.table import Specification, Table
from flowcarve.models.other_fits import Coefficients, coefficients_of, is_fitted
from flowcarve.result.clusters import ClusterResult
from flowcarve.result.regression import Result
from flowcarve.selection.base import Procedure
from flowcarve.selection.names import as_procedure

SELECTING = "selecting. A selector's first use on a machine compiles it, for some seconds."


def run_regression(X: Any, y: Any, procedure: Procedure, options: Options) -> Result:
    """Return the result of a regression's four steps: prepare, select, plan and answer."""
    refuse_conflicts(procedure, options)
    if isinstance(y, Specification) and y.formula and y.formula.random:
        refuse_beside_random_terms(procedure, options)
    # Threads slow small matrix products, so the cores go to whole lines or responses instead.
    with threadpool_limits(1):
        dataset = prepare(X, y, options)
        with slow_step(options.progress, SELECTING):
            selection = select(dataset, procedure, options)
        with slow_step(options.progress, "fitting the models that are reported"):
            analysis_plan = plan(selection, options)
        findings = answer(analysis_plan)
    return Result(findings, analysis_plan)


def run_on_fit(
    coefficients: Coefficients, terms: Any, procedure: Procedure, options: Options
) -> Result:
    """Return the result of selecting terms from another program's coefficients."""
    refuse_conflicts(procedure, options)
    refuse_beside_estimates("infer_estimates", procedure, options)
    if getattr(procedure, "criterion", None) == "bic" and not coefficients.fit.observations:
        raise FlowcarveError("BIC needs the sample size. Give it as observations=.")
    options = replace(options, family=coefficients.family, intercept=False)
    with threadpool_limits(1):
        dataset, fit = fitted_terms.prepare(coefficients, terms)
        with slow_step(options.progress, SELECTING):
            selection = select(dataset, procedure, options, fit)
        analysis_plan = plan(selection, options)
        findings = answer(analysis_plan)
    return Result(findings, analysis_plan)


def run_on_estimates(estimates: Estimates, freedom: float, rule: Any, options: Options) -> Result:
    """Return the result of reporting some single estimates, by a rule or by a user's function."""
    selection = estimate_steps.select(estimates, freedom, rule, options)
    analysis_plan = estimate_steps.plan(selection, options)
    with threadpool_limits(1):
        return Result(answer(analysis_plan))


def run_clustering(points: Points, clusterer: Any, options: Options) -> ClusterResult:
    """Return the result of clustering prepared points, by the same steps as a regression."""
    clustering = cluster_steps.select(points, clusterer, options)
    analysis_plan = cluster_steps.plan(clustering, options)
    findings = cluster_steps.answer(analysis_plan)
    return ClusterResult(findings, analysis_plan)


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
    keep: Any = None,
    robust: bool | None = None,
    clusters: Any = None,
    offset: Any = None,
    weights: Any = None,
    frequency_weights: Any = None,
    strata: Any = None,
    absorb: Any = None,
    impute: int | None = None,
    drop_missing: bool = False,
    missing_values: Any = None,
    real_values: Any = None,
    target: str = "auto",
    randomize: float = 0.0,
    hybrid: bool | None = None,
    global_test: bool = False,
    mle: bool = False,
    joint: bool = False,
    tolerance: float = 0.02,
    max_probes: int | None = None,
    scan: str = "auto",
    sampler: str = "auto",
    recipe: str = "auto",
    jobs: int = -1,
    progress: bool = True,
    track: PathLike | None = None,
) -> Result:
    """Select terms of X, and return their p-values and intervals given that selection.

    A term is one predictor or a group of columns, such as a factor. A coefficient's line is the
    set of responses that differ from y only in that coefficient's estimate. The inference finds
    where on that line the selector makes the same choice.

    Args:
        X: An array or DataFrame, one row for each observation. If you have imputed it yourself, a
            list of the completed ones; y may then be a list too.
        y: The response. A binomial one has two values, of which the later in sorted order is coded
            1; or two columns, successes and failures. A survival one has the columns time and
            event, or start, stop and event, or is scikit-survival's array.
        selector: A built-in one, as an object such as `Stepwise("bic")` or as text such as
            "lasso-cv" or "screen(k=3)"; a function `(X, y)`; a scikit-learn estimator; or a
            list of the names of terms that you chose by eye.
        family: "gaussian", "binomial", "poisson", "negative-binomial" or "cox".
        keep: Names of terms that are in every model. They are not penalised, and are reported.

    Args: The study's design
        weights: A sampling weight for each row. With `robust=False` or `sigma` they are precision
            weights, as in R's `lm` and `glm`.
        frequency_weights: A whole number for each row, which stands for that many equal rows.
        clusters: A label for each row. Rows with the same label may be dependent.
        strata: For survival times, a label for each row. Each stratum has its own baseline hazard.
        absorb: For a Gaussian response, a label for each row, or a frame of several. Each label
            has a fixed effect in every model, which is not reported.
        offset: For counts, a number for each row that is added to the log of its mean.

    Args: Missing values and codes
        impute: Impute the missing predictors this many times, such as 20, by chained equations.
            One selection is made across all the imputations. Rows with no response are left out.
        drop_missing: Drop the rows that have a missing value, and count them in the summary. With
            `impute`, only those that lack a weight, an offset or a group.
        missing_values: Values that stand for a missing one, such as `[-99, "Refused"]`; or a dict
            of such lists by column, such as `{"age": [999]}`.
        real_values: Values that look like a code for a missing value or like a total, but are real.
            They take the same forms as `missing_values`, and "all" stands for every value.

    Args: Another kind of answer (none is needed)
        level: The intervals' coverage.
        target: What each coefficient is adjusted for. "full" adjusts for every candidate term.
            "adjusted" adjusts for the columns that predict its term, and for the clear effects.
            "selected" adjusts for the other selected terms, and "marginal" for the kept terms
            alone. "auto" is "full" if there are enough rows and events, and otherwise "adjusted";
            but it is "selected" if the selector builds its own columns.
        robust: Whether the standard errors come from a sandwich estimator, which allows for
            variances other than the model's. By default they do for a Gaussian response, Poisson
            counts, successes out of trials, and any weights.
        sigma: The noise's standard deviation, if it is known and is the same in every row.
        intercept: Whether to fit an intercept, which is not reported. Cox models ignore it.
        randomize: Select on y plus added noise. This is the added noise's variance, as a share of
            the variance of y's own noise.
        hybrid: Whether to bound the intervals' length. They then cover on average over selections.
            By default they are bounded for a winner, a subgroup, a cut point, collinear columns,
            and wherever "auto" takes the selected target.
        global_test: Also test that every selected coefficient is 0.
        joint: Also find the joint confidence set of the selected coefficients.
        mle: Also find the selective MLE, with Wald intervals.

    Args: How the work is done
        seed: Fixes every random draw.
        jobs: Cores to use; -1 is all. The answer does not depend on it.
        progress: Show a progress bar if the work is slow.
        track: A folder in which to keep an MLflow run of this call.
        method: "direct" scans each coefficient's line. "probes" is Monte Carlo: it simulates
            responses along the line. "flow" also trains the paper's normalising flow. "auto" scans
            wherever it can.
        scan: "coarse" calls the selector a fifth as often as "fine" and "auto", which are the same.
            It can miss a narrow piece of the selection.
        tolerance: Make Monte Carlo draws until the standard error of a p-value p is under this
            times sqrt(max(p, 0.05)).
        max_probes: The most Monte Carlo draws for one term. The default is 200,000, or 50,000 in
            the light recipe.
        sampler: How whole responses are drawn given the selection: by "rejection" sampling or by
            Markov "chains". "auto" uses rejection where it is cheap.
        recipe: The settings for sampling and for training a flow: "default", "light" or "paper".
            "auto" is "light" if the selector is costly.

    Raises:
        FlowcarveError: The input is bad or the analysis cannot be done; the message says why.
    """
    arguments = locals().copy()

    def run() -> Result:
        options = Options(**{field.name: arguments[field.name] for field in fields(Options)})
        return run_regression(X, y, as_procedure(selector), options)

    return run_with_tracking(run, track, family=family, level=level, seed=seed)


def infer_formula(formula: str, data: Any, selector: Any, **options: Any) -> Result:
    """Return the result of `infer`, with X and y given by a formula.

    Args:
        formula: A formula in formulaic's syntax, such as "log(y) ~ a * b + C(site)".
            "." stands for every other column, and "- 1" leaves out the intercept. The selector
            chooses among the formula's terms. On the left it may have
            "Surv(time, event)", "Surv(start, stop, event)" or "cbind(successes, failures)". On the
            right it may have "offset(log(exposure))", "strata(site)", "cluster(id)", and at the end
            "| firm + year" to absorb those. "Surv" and "cbind" set the family. Random terms,
            such as "(1 | site)" and "(1 + time | id)", make it a mixed model.
        data: A pandas or polars frame. If you have imputed it yourself, a list of the completed
            frames, or the long one that R's mice makes.
        selector: As for `infer`. Your own selector gets the formula's columns, as a pandas frame.
        options: The other arguments of `infer`. `weights`, `frequency_weights`, `offset`,
            `clusters`, `strata` and `absorb` may name columns.
    """
    parsed = Formula.of(formula, options.get("family"))
    table = list(map(Table.of, data)) if is_list_of_tables(data) else Table.of(data)
    return infer(table, Specification(parsed), selector, **parsed.with_options(options))


def infer_estimates(
    estimates: Any,
    covariance: Any = None,
    selector: Any = None,
    *,
    keep: Any = None,
    terms: Any = None,
    freedom: Any = None,
    observations: int | None = None,
    real_values: Any = None,
    level: float = 0.95,
    randomize: float = 0.0,
    hybrid: bool | None = None,
    seed: int = 0,
    scan: str = "auto",
    jobs: int = -1,
    progress: bool = True,
    track: PathLike | None = None,
) -> Result:
    """Select among estimates, and return their p-values and intervals given that selection.

    The estimates must be about normal.

    Args:
        estimates: A vector, a Series or a dict; or a fit of statsmodels or lifelines, which brings
            its own covariance and degrees of freedom, and whose intercept is left out.
        covariance: The estimates' covariance matrix; or a vector of their variances, which are the
            squared standard errors.
        selector: `Top` or `Significant`, as an object or as text such as "top(k=3)"; or a function
            of the estimates that returns positions, names, a mask, or contrasts. If the estimates
            are a model's coefficients, then "stepwise", "screen", "lasso" and "lasso-ic" select
            among its terms, as does a list of those that you chose by eye.
        keep: Names of terms that are in every model.
        terms: The estimates that go in and out together, where their names do not show it, as in
            `{"race": ["raceBlack", "raceOther"]}`.
        freedom: The degrees of freedom of the standard errors, if those are estimated: one number,
            or one for each estimate.
        observations: The sample size, for BIC and for the scale of a lasso's penalty.
        real_values: Values or names that look like a code for a missing value or like a total,
            such as -99 or "Overall", but are real. "all" stands for every one.
        level: The intervals' coverage.
        randomize: Select on the estimates plus noise with this share of their covariance.
        hybrid: Whether to bound the intervals' length. They then cover on average over selections.
            By default they are bounded for `Top`.
        seed: Fixes the noise that `randomize` adds.
        scan: "coarse" calls the selector a fifth as often as "fine" and "auto". It can miss a
            narrow piece of the selection.
        jobs: Cores to use; -1 is all. Your own function runs on one.
        progress: Show a progress bar if the work is slow.
        track: A folder in which to keep an MLflow run of this call.

    Raises:
        FlowcarveError: The input is bad; the message says why.
    """

    def run() -> Result:
        options = Options(
            keep=keep,
            level=level,
            randomize=randomize,
            hybrid=hybrid,
            seed=seed,
            scan=scan,
            jobs=jobs,
            progress=progress,
        )
        if is_fitted(estimates):
            if covariance is not None:
                raise FlowcarveError(
                    "A fitted model has its own covariance. Give the selector as selector=."
                )
            given = coefficients_of(estimates)
        else:
            given = Coefficients.given(Estimates.of(estimates, covariance))
            refuse_what_is_not_data(given.estimates.table(), real_values)
        given = given.with_sizes(freedom, observations)
        procedure = estimate_steps.procedure_of(selector)
        if procedure:
            return run_on_fit(given, terms, procedure, options)
        if any(value is not None for value in (keep, terms, observations)):
            raise FlowcarveError(
                "keep, terms and observations are for a selector of a model's terms, such as "
                '"stepwise". Leave them out.'
            )
        return run_on_estimates(given.estimates, given.fewest_degrees(), selector, options)

    return run_with_tracking(run, track, level=level, seed=seed)


def infer_clusters(
    X: Any,
    clusterer: Any,
    sigma: Any = None,
    *,
    components: int | None = None,
    real_values: Any = None,
    level: float = 0.95,
    randomize: float = 0.0,
    seed: int = 0,
    scan: str = "auto",
    jobs: int = -1,
    progress: bool = True,
    track: PathLike | None = None,
) -> ClusterResult:
    """Cluster the rows of X, and return tests of the clusters' differences given that clustering.

    Args:
        X: An array, a frame or AnnData. Its columns are the features that can be tested.
        clusterer: "ward(k=3)", "average(k=3)" or "kmeans(k=3)"; a function from a matrix to a label
            for each row; or a scikit-learn estimator.
        sigma: The noise's standard deviation in every feature, or its covariance matrix. By default
            it is the total covariance of the rows, which is conservative.
        components: Cluster on this many principal components. For AnnData the default is 10.
        real_values: Values that look like a code for a missing value or like a total, such as -99,
            but are real; or a dict of those by column. "all" stands for every value.
        level: The intervals' coverage.
        randomize: Cluster the data plus noise with this share of their covariance.
        seed: Fixes the noise that `randomize` adds, and the starts of k-means.
        scan: "coarse" calls the clusterer a fifth as often as "fine" and "auto". It can miss a
            narrow piece of the selection.
        jobs: Cores to use; -1 is all. Your own clusterer runs on one.
        progress: Show a progress bar if the work is slow.
        track: A folder in which to keep an MLflow run of this call.

    Raises:
        FlowcarveError: The input is bad; the message says why.
    """

    def run() -> ClusterResult:
        options = Options(
            level=level, randomize=randomize, seed=seed, scan=scan, jobs=jobs, progress=progress
        )
        default_components: int | None = None
        if is_annotated(X):
            features, default_components = genes_of(X)
        else:
            features = Measurements.of(X)
            refuse_what_is_not_data(features.table(), real_values)
        component_count = default_components if components is None else components
        with threadpool_limits(1):
            points = Points.of(features, sigma, component_count)
        return run_clustering(points, clusterer, options)

    return run_with_tracking(run, track, level=level, seed=seed)


def infer_simulated(
    simulate: Callable[[Any, Any], Any],
    statistic: Callable[[Any], Any],
    selection: Callable[[Any], Any],
    observed: Any,
    bounds: Any,
    *,
    nuisance: Any = (),
    null: Any = 0.0,
    level: float = 0.95,
    joint: bool = True,
    simulations: int = 100_000,
    batched: bool = False,
    seed: int = 0,
    progress: bool = True,
    track: PathLike | None = None,
) -> Result:
    """Return selective p-values and intervals for the parameters of any model you can simulate.

    Args:
        simulate: A function `(theta, rng)` that returns one data set. `rng` is NumPy's Generator.
        statistic: A function of a data set that returns at least as many numbers as there are
            parameters. Their estimates are the best choice.
        selection: A function of a data set that returns the choice that was made from it.
        observed: Your data, in the form that `simulate` returns.
        bounds: The range of theta. It is `(low, high)` if theta is a number. For a vector it is a
            list of such pairs, or a dict of them by name.
        nuisance: Names of the parameters that are not reported.
        null: The value that is tested, or a dict of those by name.
        level: The intervals' coverage.
        joint: Also find the joint confidence set, if several parameters are reported.
        simulations: The number of simulations for each reported parameter.
        batched: Whether each function takes and returns many values at once, along the first axis
            of an array.
        seed: Fixes every random draw.
        progress: Show a progress bar if the work is slow.
        track: A folder in which to keep an MLflow run of this call.

    Raises:
        FlowcarveError: The input is bad, or the selection is too rare; the message says why.
    """

    def run() -> Result:
        options = Options(level=level, joint=joint, seed=seed, progress=progress)
        check_whole("simulations", simulations, 5_000, 5_000_000)
        ranges = Ranges.of(bounds, nuisance)
        experiment = Experiment(simulate, statistic, selection, observed, ranges, batched)
        nulls = ranges.nulls(null)
        from flowcarve.analysis import simulated  # torch is slow to import

        experiment = simulated.select(experiment)
        with threadpool_limits(1):
            analysis_plan = simulated.plan(experiment, nulls, simulations, options)
            return Result(simulated.answer(analysis_plan))

    return run_with_tracking(run, track, level=level, seed=seed)
