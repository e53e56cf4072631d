"""Refuse the options that cannot go with a selector, or with each other in some family.

These checks come before any work. `Options` itself refuses the pairs that never go together.

Outside the Gaussian family, there are two ways to follow a selector along a line. A scan tilts the
likelihood, which only a built-in selector can see. Monte Carlo simulates whole responses, which is
not possible with a sandwich, weights, late entry or a randomised selection.

An option is named as a message spells it, such as 'method="flow"'. `options.kind` is the family's
class, whose `is_linear` is true of the Gaussian. Late entry means that the rows of a survival
response have start times.
"""

from flowcarve.analysis.options import RANDOM_SELECTOR, Options
from flowcarve.core.errors import FlowcarveError
from flowcarve.data.dataset import Dataset
from flowcarve.selection import PROCEDURES
from flowcarve.selection.base import Procedure

MOST_TILTED_NOISE = 10.0  # the largest `randomize` outside the Gaussian family
OWN_SELECTOR = "your own selector"
USE_A_BUILT_IN = 'Use a built-in selector such as "lasso-cv"'


def refuse_conflicts(procedure: Procedure, options: Options) -> None:
    """Raise if the options cannot be honoured with this selector, whatever the data."""
    # `_not_with` lists the options that this procedure refuses.
    options.check_selector(type(procedure).__name__.lower(), procedure._not_with)
    if options.impute:
        refuse_beside_estimates("impute", procedure, options)
    elif procedure._needs_estimates:
        refuse_beside_estimates(_short_name(procedure), procedure, options)
    if procedure._is_random():
        options.check_against(RANDOM_SELECTOR)
        if options.method == "direct":
            raise FlowcarveError(
                'method="direct" cannot be combined with random=True, because a random selector '
                "has no fixed boundaries for a scan to find. Leave out method, or fix the "
                "selector's seed and leave out random=True."
            )
    if not options.kind.is_linear:
        _refuse_outside_gaussian(procedure, options)
    if options.method == "flow" and options.randomize and options.scan != "auto":
        raise FlowcarveError(
            'scan cannot be combined with both randomize and method="flow". Leave out scan.'
        )


def refuse_beside_estimates(cause: str, procedure: Procedure, options: Options) -> None:
    """Raise unless the selector and the options can work from the full model's estimates alone.

    `cause` names what makes that necessary. Such an analysis has no response to simulate, and no
    rows to hold out. Nor do its estimates say what the coefficients of a smaller model are.
    """
    if not procedure._takes_estimates:
        raise FlowcarveError(
            f"{cause} cannot be combined with {_short_name(procedure)}, because terms are then "
            "selected from the full model's estimates, and not from the rows. Use stepwise, "
            'screen, lasso, or "lasso-ic", which tunes the lasso by AIC or BIC.'
        )
    target = options.target if options.target != "auto" else procedure._defaults().target
    other = options.simulating_option
    if target not in ("auto", "full"):
        other = f'target="{target}"' if options.target != "auto" else "signs"
    if other:
        raise FlowcarveError(f"{cause} cannot be combined with {other}. Leave out {other}.")


def refuse_beside_random_terms(procedure: Procedure, options: Options) -> None:
    """Raise if a mixed model cannot be fitted with this selector or these options."""
    if not options.kind.is_linear:
        raise FlowcarveError(
            f'Random terms are for a Gaussian response. With family="{options.family}", give the '
            'groups as clusters, as in clusters="site" or "+ cluster(site)".'
        )
    refuse_beside_estimates("A random term", procedure, options)
    options.check_selector("A random term", ("sigma", "robust", "clusters", "weights", "absorb"))


def _short_name(procedure: Procedure) -> str:
    """Return what a message calls the selector."""
    entry = PROCEDURES.get(type(procedure).__name__)
    return entry.short_name if entry and entry.short_name else OWN_SELECTOR


def refuse_late_entry(procedure: Procedure, dataset: Dataset, options: Options) -> None:
    """Raise if the rows have start times, and the analysis would have to simulate them."""
    if dataset.data.response.entries is None:
        return
    if other := _needs_simulation(procedure, options):
        raise FlowcarveError(f"late entry cannot be combined with {other}. {_remedy(other)}.")


def _refuse_outside_gaussian(procedure: Procedure, options: Options) -> None:
    """Raise if the options go together only for a Gaussian response."""
    if options.randomize > MOST_TILTED_NOISE:
        raise FlowcarveError(
            f"randomize goes with a value over {MOST_TILTED_NOISE:g} for a Gaussian response only. "
            "Use a smaller one."
        )
    other = _needs_simulation(procedure, options)
    prevents_simulation = {
        "clusters": options.clusters is not None,
        "robust": bool(options.robust),
        "weights": options.weights is not None,
        "randomize": bool(options.randomize),
    }
    for name, is_given in prevents_simulation.items():
        if is_given and other:
            raise _only_gaussian(name, other, options)
    cannot_scan = options.method == "flow" or procedure._is_users
    if options.scanning_option and cannot_scan and options.method != "probes":
        other = OWN_SELECTOR if procedure._is_users else 'method="flow"'
        raise _only_gaussian(options.scanning_option, other, options)


def _needs_simulation(procedure: Procedure, options: Options) -> str:
    """Return the name of what needs whole responses to be simulated, or "" if nothing does."""
    if options.simulating_option:
        return options.simulating_option
    return OWN_SELECTOR if procedure._is_users else ""


def _only_gaussian(name: str, other: str, options: Options) -> FlowcarveError:
    """Return the error that says that `name` and `other` conflict in this family."""
    return FlowcarveError(
        f'With family="{options.family}", {name} cannot be combined with {other}: they go together '
        f"for a Gaussian response only. {_remedy(other)}, or leave out {name}."
    )


def _remedy(other: str) -> str:
    """Return the advice on how to do without `other`."""
    return USE_A_BUILT_IN if other == OWN_SELECTOR else f"Leave out {other}"
