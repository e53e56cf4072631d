"""The arguments of `infer`, each declared once with its default, its check and its conflicts.

The signature of `infer`, the command's flags and the config's schema repeat the names, and
tests/test_options.py holds them to this file.

An option counts as given if its value is neither its default nor one that is declared harmless.
Only the options that are given are checked.
"""

from collections.abc import Callable
from dataclasses import Field, dataclass, field, fields
from functools import cached_property, partial
from typing import Any

import numpy as np

from flowcarve.core.errors import FlowcarveError, check_among, check_between, check_whole
from flowcarve.data.limits import check_scale
from flowcarve.models import families
from flowcarve.models.families.base import Family
from flowcarve.sampling.choice import SAMPLERS

Check = Callable[[str, Any], None]  # takes an option's name and value, and raises if that is bad
# The constants below name an option, or an option with one value, as a message spells it.
RANDOM_SELECTOR = "random=True"
NOT_SCANNED = RANDOM_SELECTOR, 'method="probes"'  # these need Monte Carlo in place of a scan
# These infer from the whole selected model at once.
WHOLE_MODEL = 'method="flow"', "global_test", "mle", "joint"
# These cannot go with a sandwich, which says how estimates vary, but not how to simulate a whole
# response.
SIMULATED = "sigma", *NOT_SCANNED, *WHOLE_MODEL
TARGETS = "auto", "full", "adjusted", "selected", "marginal"


def option(
    default: Any,
    check: Check | None = None,
    not_with: tuple[str, ...] = (),
    by_family: str = "",
    harmless: Any = None,
) -> Any:
    """Return the dataclass field that declares an option.

    Args:
        default: The default value, to which no rule applies.
        check: What raises an error if the value is not allowed.
        not_with: The options that it cannot be combined with, spelt as in `Options.given`.
        by_family: If only some families take it, the name that they list in their own `options`.
        harmless: Another value to which no rule applies.
    """
    metadata = {"rules": (check, not_with, by_family), "harmless": harmless}
    return field(default=default, metadata=metadata)


def among(*allowed: str) -> Check:
    """Return a check that the value is one of these."""
    return partial(check_among, allowed=allowed)


def whole(least: int, most: int) -> Check:
    """Return a check that the value is a whole number from `least` to `most`."""
    return partial(check_whole, least=least, most=most)


def share(name: str, value: Any) -> None:
    """Raise unless the value is a number between 0 and 1."""
    check_between(name, value, 0, 1)


def positive(name: str, value: Any) -> None:
    """Raise unless the value is a positive number of a workable size."""
    check_between(name, value, 0)
    check_scale(value, name)


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options of an analysis, checked on creation. The docstring of `infer` explains each."""

    # The positional arguments of `option` are the default, the check and `not_with`.
    family: str = option("gaussian", partial(check_among, allowed=families.NAMES))
    sigma: float | None = option(None, positive, by_family="sigma")
    intercept: bool = option(True)
    level: float = option(0.95, share)
    method: str = option("auto", among("auto", "direct", "probes", "flow"))
    seed: int = option(0, whole(-(2**64), 2**64))
    keep: Any = option(None)
    clusters: Any = option(None, not_with=SIMULATED, by_family="clusters")
    robust: bool | None = option(None, not_with=SIMULATED, by_family="robust", harmless=False)
    offset: Any = option(None, by_family="offset")
    weights: Any = option(None, by_family="weights")
    frequency_weights: Any = option(None)
    strata: Any = option(None, by_family="strata")
    # "intercept" counts as given only when it is False, so that is what `absorb` refuses.
    absorb: Any = option(None, not_with=("intercept",), by_family="absorb")
    impute: int | None = option(None, whole(2, 1_000))
    drop_missing: bool = option(False)
    missing_values: Any = option(None)
    real_values: Any = option(None)
    target: str = option("auto", among(*TARGETS), WHOLE_MODEL, harmless="selected")
    randomize: float = option(0.0, positive)
    hybrid: bool | None = option(None, harmless=False)
    global_test: bool = option(False)
    mle: bool = option(False)
    joint: bool = option(False)
    tolerance: float = option(0.02, share)
    max_probes: int | None = option(None, whole(3_000, 20_000_000))
    scan: str = option("auto", among("auto", "fine", "coarse"), NOT_SCANNED)
    sampler: str = option("auto", among(*SAMPLERS))
    recipe: str = option("auto", among("auto", "default", "light", "paper"))
    jobs: int = option(-1, whole(1, 4_096))
    progress: bool = option(True)

    def __post_init__(self) -> None:
        for name, (check, _, by_family) in self._rules.items():
            if check:
                check(name, getattr(self, name))
            if by_family in self.given:
                self.check_family_takes(by_family)
        for other in self.given:
            self.check_against(other)
        if self.scan == "coarse" and self.tolerance < Options.tolerance:
            raise FlowcarveError(
                'scan="coarse" cannot be combined with a tolerance under 0.02. Leave out one of '
                "them."
            )

    def check_family_takes(self, name: str) -> None:
        """Raise unless the family takes the option of this name."""
        if name not in self.kind.options:
            kinds = map(families.named, families.NAMES)
            takers = [kind.words.response for kind in kinds if name in kind.options]
            raise FlowcarveError(
                f"{name} is for a {' or '.join(takers)} response only. Leave it out."
            )

    def check_against(self, other: str) -> None:
        """Raise if any given option cannot be combined with `other`."""
        for name, (_, not_with, _) in self._rules.items():
            if other in not_with:
                raise _conflict(name, other)

    def check_selector(self, name: str, not_with: tuple[str, ...]) -> None:
        """Raise if any given option is in `not_with`, which the selector `name` refuses."""
        for other in self.given:
            if other in not_with:
                raise _conflict(name, other)

    @property
    def kind(self) -> type[Family]:
        """The class of the response's family."""
        return families.named(self.family)

    @property
    def whole_model_option(self) -> str:
        """The first option given that infers from the whole selected model at once, or ""."""
        return self._first_given(WHOLE_MODEL)

    @property
    def simulating_option(self) -> str:
        """The first option given that needs whole responses to be simulated, or ""."""
        return self._first_given((*NOT_SCANNED, *WHOLE_MODEL))

    @property
    def scanning_option(self) -> str:
        """The first option given that insists on a scan, or ""."""
        return self._first_given(('method="direct"', "scan"))

    def _first_given(self, names: tuple[str, ...]) -> str:
        return next((name for name in names if name in self.given), "")

    @cached_property
    def given(self) -> list[str]:
        """The names of the options that are given, followed by some options with their values.

        Those are spelt as name="value", for each text value that differs from its default.

        For example, method="flow" gives both 'method' and 'method="flow"'.
        """
        values = {declared.name: getattr(self, declared.name) for declared in self._changed}
        spelt = [f'{name}="{value}"' for name, value in values.items() if isinstance(value, str)]
        return [*self._rules, *spelt]

    @cached_property
    def _changed(self) -> list[Field[Any]]:
        """The fields whose values differ from their defaults."""
        return [
            declared
            for declared in fields(self)
            if _differs(getattr(self, declared.name), declared.default)
        ]

    @cached_property
    def _rules(self) -> dict[str, tuple[Check | None, tuple[str, ...], str]]:
        """The `check`, `not_with` and `by_family` of each option that is given."""
        return {
            declared.name: declared.metadata["rules"]
            for declared in self._changed
            if _differs(getattr(self, declared.name), declared.metadata["harmless"])
        }


def _conflict(name: str, other: str) -> FlowcarveError:
    """Return the error that says that these two cannot be combined."""
    spelt = "intercept=False" if other == "intercept" else other
    return FlowcarveError(f"{name} cannot be combined with {spelt}. Leave out one of them.")


def _differs(value: Any, default: Any) -> bool:
    """Return whether a value, which may be an array or a frame, differs from the default."""
    if isinstance(default, bool):
        return bool(value) != default
    return value is not default and not (np.isscalar(value) and value == default)
