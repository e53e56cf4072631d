"""The coefficients of a fit that statsmodels or lifelines made, with their degrees of freedom.

Only the coefficients of predictors are taken. An intercept, a variance, a threshold and the
coefficients of a zero inflation are nuisance parameters, and dropping their rows and columns from
the covariance allows for that.

Two kinds of fit report errors that are too small when there are few groups. A mixed model gets
Satterthwaite's degrees of freedom. A GEE gets those too, and the bias-reduced sandwich of Mancl and
DeRouen (2001), which is CR3. `exog` is statsmodels' name for the matrix of predictors.
"""

from dataclasses import dataclass, replace
from math import inf
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from flowcarve.core.arrays import Floats, independent, standardise
from flowcarve.core.errors import FlowcarveError, check_between, check_whole
from flowcarve.core.whitening import PLAIN
from flowcarve.data.design import Design
from flowcarve.data.estimates import Estimates
from flowcarve.data.frames import in_order_of
from flowcarve.models.families.base import FEWEST_CLUSTERS, Noise
from flowcarve.models.full_fit import FullFit
from flowcarve.models.reml import Deviance
from flowcarve.models.residuals import Residuals
from flowcarve.models.sandwich import Covariance, Sandwich

BY_HAND = "Pass the estimates that you want, and their covariance."
PENALISED = (
    "A penalised fit has biased estimates, and no covariance for them. Fit it with no penalty."
)
DIVERGED = (
    "This fit has diverged, so it has no estimates or no covariance. Fit it again with fewer "
    "predictors, or with a simpler model of the dependence."
)
NOT_CONVERGED = (
    "This fit did not converge, so its estimates and their errors may be wrong. Fit it again with "
    "a larger maxiter or another method."
)
SINGULAR = "The mixed model's fit is singular: a variance is 0, or a correlation is 1 or -1."
# The family whose ratios a model's coefficients are the logarithms of, by a part of its name.
RATIOS = {
    "Logit": "binomial", "Poisson": "poisson", "NegativeBinomial": "poisson", "Hurdle": "poisson",
    "PHReg": "cox", "Cox": "cox",
}  # fmt: skip


@dataclass(frozen=True)
class Coefficients:
    """The named coefficients of some fit.

    Attributes:
        estimates: Their checked values, covariance and names.
        fit: The same with their degrees of freedom. Its covariance is a vector if they are
            independent.
        source: The model that they came from, in words, or "" if they were given as numbers.
        columns: The name of each one's predictor column, if that differs from its label.
        exog: The values of those columns, if the fit has one coefficient for each.
        family: The family whose ratios they are the logarithms of, or "gaussian" for none.
        given_degrees: The fewest degrees of freedom of any, unless the fit has to find them.
    """

    estimates: Estimates
    fit: FullFit
    source: str
    columns: tuple[str, ...] = ()
    exog: Floats | None = None
    family: str = "gaussian"
    given_degrees: float | None = None

    @classmethod
    def given(cls, estimates: Estimates) -> "Coefficients":
        """Return the coefficients that the user gave as numbers."""
        return cls(
            estimates, FullFit(estimates.values, estimates.covariance), "", given_degrees=inf
        )

    @classmethod
    def named(cls, fit: FullFit, labels: pd.Index, source: str, **more: Any) -> "Coefficients":
        """Return the coefficients of a fit, once they are checked."""
        estimates = Estimates.of(pd.Series(fit.estimates, labels), fit.covariance)
        return cls(estimates, fit, source, **more)

    def with_sizes(self, freedom: Any, observations: int | None) -> "Coefficients":
        """Return the coefficients with the user's own degrees of freedom and sample size."""
        fit = self.fit
        if observations is not None:
            check_whole("observations", observations, 2, 10**12)
            fit = replace(fit, observations=int(observations))
        if freedom is None:
            return replace(self, fit=fit)
        labels = self.estimates.labels
        freedom = pd.Series(freedom) if isinstance(freedom, dict) else freedom
        each = np.ravel(in_order_of(labels, freedom, "freedom"))
        if len(each) not in (1, len(labels)):
            raise FlowcarveError("freedom must be one number, or one for each estimate.")
        for value in set(each.tolist()) - {inf}:
            check_between("freedom", value, 1)

        def degrees_of_freedom(contrast: Floats) -> float:
            """Return their harmonic mean, weighted by each estimate's part in the contrast."""
            parts = (contrast * self.estimates.errors) ** 2
            return float(parts.sum() / max((parts / each).sum(), 1e-300 * parts.sum()))

        fit = replace(fit, degrees_of_freedom=degrees_of_freedom)
        return replace(self, fit=fit, given_degrees=float(each.min()))

    def fewest_degrees(self) -> float:
        """Return the degrees of freedom of the estimate that has fewest."""
        if self.given_degrees:
            return self.given_degrees
        return min(map(self.fit.degrees_of_freedom, np.eye(len(self.estimates.values))))


def is_fitted(given: Any) -> bool:
    """Return whether this looks like a fit of statsmodels or of lifelines."""
    return _is_of_lifelines(given) or (hasattr(given, "params") and hasattr(given, "model"))


def coefficients_of(fit: Any) -> Coefficients:
    """Return the coefficients of the predictors in a fit of statsmodels or of lifelines."""
    return _of_lifelines(fit) if _is_of_lifelines(fit) else _of_statsmodels(fit)


def _is_of_lifelines(given: Any) -> bool:
    return any(kind.__module__.startswith("lifelines.") for kind in type(given).__mro__)


def _of_lifelines(fit: Any) -> Coefficients:
    if not (hasattr(fit, "params_") and hasattr(fit, "variance_matrix_")):
        raise FlowcarveError("This lifelines model has no coefficients. Fit a regression first.")
    if np.any(getattr(fit, "penalizer", 0)):
        raise FlowcarveError(PENALISED)
    covariance = np.asarray(fit.variance_matrix_)
    if not np.allclose(covariance.diagonal(), np.asarray(fit.standard_errors_) ** 2, 1e-4, 0):
        raise FlowcarveError(
            "lifelines keeps a robust fit's standard errors, but not their covariance. Use "
            'flowcarve.infer with family="cox", and with robust=True or clusters.'
        )
    index = fit.params_.index
    labels = index.get_level_values(-1)
    is_used = np.asarray(labels != "Intercept")
    if index.nlevels > 1:  # a parametric model has an equation for each of its parameters
        equations = index.get_level_values(0)
        main = getattr(fit, "_primary_parameter_name", None) or equations[is_used.argmax()]
        is_used &= equations == main
    name = type(fit).__name__
    observations = fit.event_observed.sum() if "Cox" in name else len(fit.event_observed)
    whole = FullFit(fit.params_.to_numpy(), covariance, observations=int(observations))
    part = whole.part(list(np.flatnonzero(is_used)))
    source = f"lifelines' {name}"
    labels = pd.Index(list(labels[is_used]))
    return Coefficients.named(part, labels, source, family=_ratio_family(name))


def _of_statsmodels(fit: Any) -> Coefficients:
    model = fit.model
    if any(word in type(fit).__name__ for word in ("Regularized", "L1")):
        raise FlowcarveError(PENALISED)
    if hasattr(model, "endog_values"):  # an ordinal or nominal GEE
        raise FlowcarveError(
            f"This model's columns hold its thresholds, or several equations. {BY_HAND}"
        )
    exog = getattr(model, "exog", None)
    first, other_count = _count_other_parameters(fit)
    is_multinomial = np.ndim(fit.params) == 2 and hasattr(model, "J")
    if np.ndim(fit.params) != 1 and not is_multinomial:
        raise FlowcarveError(f"This model has several equations. {BY_HAND}")
    if exog is None or len(fit.params) != exog.shape[1] + other_count:
        raise FlowcarveError(
            f"This model has parameters that we cannot tell from its coefficients. {BY_HAND}"
        )
    exog = np.asarray(model.data.exog, dtype=float).reshape(len(model.data.exog), -1)
    names = model.exog_names[first : first + exog.shape[1]]
    names = pd.Index(getattr(model.data.orig_exog, "columns", names))
    is_independent = independent(standardise(exog, centre=False) / np.sqrt(len(exog)), 1e-9)
    if not is_independent.all():
        raise FlowcarveError(
            f"In this fit, {names[is_independent.argmin()]!r} is collinear with other columns, so "
            "their coefficients are not defined. Fit it again without that column."
        )
    varying = np.flatnonzero(np.ptp(exog, axis=0) > 0)  # a constant column is the intercept
    whole = _whole_fit(fit)
    source = f"statsmodels' {type(model).__name__}"
    family = _ratio_family(_kind_of(model))
    if not is_multinomial:
        part = whole.part(list(first + varying))
        return Coefficients.named(
            part, names[varying], source, exog=exog[:, varying], family=family
        )
    # The parameters run through one outcome after another. The first outcome is the reference.
    outcomes = [model._ynames_map[k] for k in range(1, model.J)]
    pairs = [(j, k) for j in varying for k in range(len(outcomes))]
    part = whole.part([int(j) + k * len(names) for j, k in pairs])
    labels = pd.Index([f"{names[j]} for {outcomes[k]}" for j, k in pairs])
    source += f", in which each outcome is compared with {model._ynames_map[0]}"
    columns = tuple(str(names[j]) for j, _ in pairs)
    return Coefficients.named(part, labels, source, columns=columns, family=family)


def _whole_fit(fit: Any) -> FullFit:
    """Return the fit of a statsmodels result's parameters. One that failed is flagged."""
    model = fit.model
    if not np.isfinite(np.asarray(fit.params)).all():
        raise FlowcarveError(DIVERGED)
    if hasattr(fit, "fe_params"):
        deviance = Deviance(model, is_restricted=fit.reml)
        theta = deviance.theta_of(fit)
        notes = (SINGULAR,) if deviance.is_singular(theta) else ()
        whole = replace(deviance.full_fit(theta), noise=Noise(notes=notes))
    elif hasattr(model, "cov_struct") and fit.cov_type != "naive":
        whole = _of_gee(fit)
    else:
        whole = _as_reported(fit)
    search = getattr(fit, "mle_retvals", None) or {}
    if not search.get("converged", getattr(fit, "converged", True)):
        raise FlowcarveError(NOT_CONVERGED)
    return whole


def _as_reported(fit: Any) -> FullFit:
    """Return a statsmodels result's parameters, with its own covariance and degrees of freedom."""
    try:
        covariance = np.asarray(fit.cov_params())
    except ValueError:
        raise FlowcarveError("This fit has no covariance. Did it converge?") from None
    degrees_of_freedom = inf
    if getattr(fit, "use_t", False):
        degrees_of_freedom = float(getattr(fit, "df_resid_inference", fit.df_resid))
    is_clustered = hasattr(fit, "n_groups") and getattr(fit, "cov_type", "") == "cluster"
    if is_clustered:
        degrees_of_freedom = float(np.min(fit.n_groups) - 1)
    model = fit.model
    is_survival = hasattr(model, "status")
    return FullFit(
        np.ravel(fit.params, order="F"),
        covariance,
        lambda contrast: degrees_of_freedom,
        observations=int(np.sum(model.status)) if is_survival else len(model.data.exog),
        dispersion=float(fit.scale) if hasattr(fit, "ssr") or hasattr(fit, "deviance") else 1.0,
        is_sandwich=is_clustered,
    )


def _of_gee(fit: Any) -> FullFit:
    """Return a GEE's coefficients, with the CR3 sandwich of the least squares that it solves."""
    model = fit.model
    if model.num_group < FEWEST_CLUSTERS:
        raise FlowcarveError(f"There are {model.num_group} clusters; {FEWEST_CLUSTERS} are needed.")
    blocks = []
    for g, (means, eta) in enumerate(model.cached_means):
        working, is_correlation = model.cov_struct.covariance_matrix(means, g)
        if is_correlation:
            spreads = np.sqrt(model.family.variance(means))
            working = working * np.outer(spreads, spreads)
        columns = np.column_stack(
            [model.mean_deriv(model.exog_li[g], eta), model.endog_li[g] - means]
        )
        if model.weights is not None:
            columns *= np.sqrt(np.reshape(model.weights_li[g], (-1, 1)))
        try:
            blocks.append(linalg.solve_triangular(linalg.cholesky(working).T, columns, lower=True))
        except ValueError:  # the working covariance is not finite, or not positive definite
            raise FlowcarveError(DIVERGED) from None
    whitened = np.vstack(blocks)
    Z, residuals = whitened[:, :-1], whitened[:, -1]
    labels = np.repeat(np.arange(len(blocks)), list(map(len, blocks)))
    errors = Covariance.of_clusters(Residuals.of(Z, residuals, PLAIN), labels)
    sandwich = Sandwich(Design(Z), residuals, errors, False, len(blocks) - 1)
    return replace(
        FullFit.of_model(sandwich, len(Z), is_sandwich=True),
        estimates=np.asarray(fit.params),
        dispersion=float(fit.scale),
    )


def _kind_of(model: Any) -> str:
    """Return a name that shows what a statsmodels model's coefficients are the logarithms of."""
    if hasattr(model, "distr"):  # an ordinal model
        return "Logit" if model.distr.name == "logistic" else ""
    if not hasattr(model, "family"):
        return type(model).__name__
    link = type(model.family.link).__name__
    return type(model.family).__name__ if link == "Log" else link


def _ratio_family(name: str) -> str:
    return next((family for word, family in RATIOS.items() if word in name), "gaussian")


def _count_other_parameters(fit: Any) -> tuple[int, int]:
    """Return two counts of the parameters that are not coefficients of the predictors.

    The first counts those that come before the coefficients, and the second counts them all.
    """
    model = fit.model
    if hasattr(fit, "fe_params"):  # a mixed model, whose variances come last
        return 0, len(fit.params) - len(fit.fe_params)
    if hasattr(model, "exog_infl"):  # a zero-inflated model, which may end with a dispersion
        return model.k_inflate, model.k_extra
    if hasattr(model, "exog_precision"):  # a beta regression
        return 0, model.exog_precision.shape[1]
    if hasattr(model, "k_extra1"):  # a hurdle model, whose model of the zeros comes first
        first = len(fit.results_zero.params)
        return first, len(fit.params) - model.exog.shape[1]
    return 0, int(getattr(model, "k_extra", 0))
